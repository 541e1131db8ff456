"""A Dask cluster: the user's, or one started in this process so that there is a dashboard."""

import logging
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from distributed import Client, Future, LocalCluster, as_completed

from dvq.data.locations import redact
from dvq.engine.cluster import Cluster, Tasks, local_cores
from dvq.errors import InputError

CONNECT_SECONDS = 10
# Dask starts to spill at 0.6 of a worker's memory.
_MEMORY_SHARE = 0.55


class _Bound:
    """A call with its plain arguments, which Dask would otherwise search through for keys and futures."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.slots = [at for at, argument in enumerate(arguments) if isinstance(argument, Future)]
        self.arguments = [None if at in self.slots else argument for at, argument in enumerate(arguments)]


def _call(bound: _Bound, results: list[Any]) -> Any:
    filled = dict(zip(bound.slots, results, strict=True))
    return bound.function(*(filled.get(at, argument) for at, argument in enumerate(bound.arguments)))


class DaskCluster(Cluster):
    """The workers of a Dask client. `owned` holds what `close` ends."""

    most_per_task = 8

    def __init__(
        self, client: Client, owned: ExitStack | None = None, local_threads: int | None = None
    ) -> None:
        self.client, self._owned = client, owned or ExitStack()
        self.local_threads = local_threads or local_cores()
        self.dashboard = client.dashboard_link

    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def spare_memory(self) -> int:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [
            (worker["memory_limit"] or 1 << 32, worker["metrics"].get("memory", 0)) for worker in workers
        ]
        return int(sum(max(0, _MEMORY_SHARE * limit - used) for limit, used in limits))

    def submit(self, function: Callable[..., Any], tasks: Tasks, name: str | None = None) -> list[Any]:
        name = (name or getattr(function, "__name__", "task")).strip("_").replace("_", "-")
        token = uuid.uuid4().hex
        with warnings.catch_warnings():
            # An array in memory travels in its task on purpose: scattered data would die with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures: list[Future] = self.client.map(
                _call,
                [_Bound(function, arguments) for arguments in tasks],
                [[argument for argument in arguments if isinstance(argument, Future)] for arguments in tasks],
                key=[(f"dvq-{name}-{token}", index) for index in range(len(tasks))],
            )
        return futures

    def gather(self, futures: list[Any]) -> list[Any]:
        return list(self.client.gather(futures))

    def each(self, function: Callable[..., Any], tasks: Tasks) -> Iterator[tuple[int, Any]]:
        futures = self.submit(function, tasks)
        try:
            for future, result in as_completed(futures, with_results=True):
                yield future.key[1], result
        finally:
            for future in futures:
                future.release()

    def close(self) -> None:
        self._owned.close()


def start_local(threads: int) -> DaskCluster:
    """One worker with `threads` threads in this process, and a dashboard that listens on loopback only."""
    with ExitStack() as owned, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=threads,
            processes=False,
            dashboard_address="127.0.0.1:8787",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        client = owned.enter_context(Client(owned.enter_context(cluster), set_as_default=False))
        return DaskCluster(client, owned.pop_all(), threads)


def reach(scheduler: str) -> DaskCluster:
    """The cluster of a running scheduler."""
    owned = ExitStack()
    try:
        client = owned.enter_context(Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {redact(scheduler)}: {redact(str(error))}"
        ) from None
    return DaskCluster(client, owned)
