"""Which cluster a piece of work runs on."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar

from dvq.engine.backends.cluster import Cluster, Threads, current_client, current_worker, local_cores
from dvq.engine.backends.local import start_local
from dvq.errors import InputError

MAX_WORKERS = 4096  # More threads than any machine has are a mistyped number.

# The command line sets this, so that local work can be watched too.
DASHBOARD: ContextVar[bool] = ContextVar("dashboard", default=False)
_OUTER: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


def _open(scheduler: str | None, workers: int | None, dashboard: bool, in_memory: bool) -> Cluster:
    if workers is None and (worker := current_worker()) is not None:
        from dvq.engine.backends.in_task import task_cluster

        return task_cluster(worker, scheduler, in_memory)
    client = current_client() if scheduler is None and workers is None else None
    if scheduler is None and client is None:
        return (start_local if dashboard else Threads)(workers or local_cores())
    from dvq.engine.backends import internals, remote

    if client is not None and internals.is_workers_client(client):
        return Threads(1)  # A task has started this thread, and may hold the worker's while it waits.
    return remote.ready(scheduler)


@contextmanager
def using(cluster: Cluster) -> Iterator[Cluster]:
    """Give a cluster to each `connect` inside, and close it at the end."""
    token = _OUTER.set(cluster)
    try:
        with closing(cluster):
            yield cluster
    finally:
        _OUTER.reset(token)


@contextmanager
def connect(
    scheduler: str | None = None, workers: int | None = None, dashboard: bool = True, in_memory: bool = False
) -> Iterator[Cluster]:
    """The cluster at `scheduler`, or `workers` local threads.

    With neither: that of an enclosing `connect`, else the current Dask client's, else all local cores.
    `dashboard=False` is for local work that has nothing to show on one.
    `in_memory` says that this process holds the data, which a Dask task then keeps on its own thread.
    """
    if scheduler is not None and workers is not None:
        raise InputError("give a scheduler or a number of local workers, not both")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be from 1 to {MAX_WORKERS}, not {workers}")
    if scheduler is None and workers is None and (outer := _OUTER.get()):
        yield outer
        return
    with using(_open(scheduler, workers, dashboard and DASHBOARD.get(), in_memory)) as cluster:
        yield cluster
