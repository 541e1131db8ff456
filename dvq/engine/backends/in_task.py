"""dvq inside a Dask task, as under `client.map` or joblib.

A task that waits for others must secede from its worker's pool, or they may never get a thread. But the
worker then starts its next task, which would secede too, until all of them were running. So only as many
tasks as the worker has threads use the cluster at once, and each of the rest computes on its own thread.
"""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from weakref import WeakKeyDictionary

import dask
import psutil
from dask.core import flatten
from dask.task_spec import DataNode
from dask.typing import DaskCollection, Graph, Key
from distributed import Future, Worker, get_client, get_worker, rejoin, secede, wait

from dvq.engine.backends import remote
from dvq.engine.backends.cluster import Cluster, Threads
from dvq.engine.backends.dask_cluster import MEMORY_SHARE

_REPLY_SECONDS = 2  # For the scheduler to say that a result exists. If it has not, that may need this thread.
_PERMITS: WeakKeyDictionary[Worker, threading.Semaphore] = WeakKeyDictionary()  # To secede, by worker.
_PERMITS_LOCK = threading.Lock()


def worker_memory(worker: Worker) -> float:
    """How many more bytes a worker can keep before Dask spills."""
    limit = worker.memory_manager.memory_limit or math.inf
    return float(MEMORY_SHARE * limit - psutil.Process().memory_info().rss)


class _OwnThread(Threads):
    """The thread of a task, with one thread's share of its worker's memory."""

    def __init__(self, worker: Worker) -> None:
        super().__init__(1)
        self._worker = worker

    def own_memory(self) -> int:
        room = min(super().own_memory(), worker_memory(self._worker))
        return int(max(0, room) / self._worker.state.nthreads)


@contextmanager
def seceded() -> Iterator[None]:
    """Leave this task's thread to other tasks, and take it back at the end."""
    with ExitStack() as stack:
        try:
            secede()
            stack.callback(rejoin)
        except (KeyError, AttributeError):  # It has seceded already, or this is no thread of the pool.
            pass
        yield


@contextmanager
def _permit(worker: Worker) -> Iterator[bool]:
    """Whether this task may use the cluster now. If so, it has seceded."""
    with _PERMITS_LOCK:
        permits = _PERMITS.setdefault(worker, threading.Semaphore(worker.state.nthreads))
    with ExitStack() as stack:
        if granted := permits.acquire(blocking=False):
            stack.callback(permits.release)
            stack.enter_context(seceded())
        yield granted


def task_cluster(worker: Worker, scheduler: str | None, in_memory: bool) -> Cluster:
    """Where a task of `worker` computes. The result is the same in either place."""
    if scheduler is None and in_memory:
        return _OwnThread(worker)  # Sending the data out would only add to the work.
    with ExitStack() as stack:
        cluster = stack.enter_context(closing(remote.ready(scheduler)))
        # Another cluster has no need of this thread.
        if worker.address in cluster.workers() and not cluster.owned.enter_context(_permit(worker)):
            return _OwnThread(worker)
        stack.pop_all()
        return cluster


def task_scheduler(graph: Graph | DaskCollection, keys: Sequence[Key] | Key, **_: object) -> object:
    """A `scheduler` for Dask's `compute`, which would by itself secede in every task."""
    with _permit(get_worker()) as granted:
        if granted:
            return get_client().get(graph, keys)
    tasks = graph if isinstance(graph, Mapping) else graph.__dask_graph__()
    tasks = {key: task for key, task in dict(tasks).items() if not isinstance(task, Future)}
    needed = set(flatten([keys])).union(*(getattr(task, "dependencies", ()) for task in tasks.values()))
    return dask.get(tasks | _fetched([key for key in needed if key not in tasks]), keys)


def _fetched(keys: list[Key]) -> dict[Key, DataNode]:
    """Results that the cluster holds, or is computing."""
    if not keys:
        return {}
    client = get_client()
    # A collection's own futures came here without a client, and would never hear of their results.
    futures = client.get({key: Future(key) for key in keys}, keys, sync=False)
    try:
        wait(futures, _REPLY_SECONDS)
    except TimeoutError:
        with seceded():
            wait(futures)
    return {key: DataNode(key, value) for key, value in zip(keys, client.gather(futures), strict=True)}
