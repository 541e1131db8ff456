"""Where tasks run. `Threads` needs no Dask; `dask_cluster` has the other kind."""

import math
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, TypeVar

from dvq.engine.backends.scratch import Host, PartTask, Produced, Producer, ScratchLost, produced
from dvq.types import Json

if TYPE_CHECKING:
    from distributed import Client, Worker

_T = TypeVar("_T")
_Summary = TypeVar("_Summary")
_Result = TypeVar("_Result", covariant=True)
Tasks = Sequence[tuple[object, ...]]  # The arguments of each.
_CGROUP_LIMITS = "memory.max", "memory.high", "memory/memory.limit_in_bytes"
LARGE_BYTES = 1 << 20  # 8 ms at 1 Gbit/s: about a round trip through the scheduler.
# Raises `Cancelled` once the job is. The driver's own work calls it too, since it waits for no worker.
CHECK: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


class Cancelled(Exception):
    """The job was cancelled."""

    def __str__(self) -> str:
        return "the job was cancelled"


class ClusterLost(ConnectionError):
    """The scheduler has gone, or the workers keep dying."""


class _Future(Protocol[_Result]):
    """Dask's, without the second that it takes to import."""

    def result(self) -> _Result: ...


# What stands for a result among a task's arguments: a future, or on threads the result itself.
FutureOr: TypeAlias = _Future[_T] | _T


class Member(NamedTuple):
    """A worker."""

    address: str  # Empty for the driver's own threads.
    threads: int
    memory: int  # Its limit, in bytes.


def memory_limit() -> int:
    """The machine's memory, or its container's. Dask knows that too, but takes a second to import."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError), open(f"/sys/fs/cgroup/{path}", encoding="ascii") as limit:
            limits.append(int(limit.read()))
    return int(min(limits))


def task_name(function: Callable[..., object]) -> str:
    """What Dask's dashboard calls its tasks."""
    return getattr(function, "__name__", "task")


def _same(value: _T) -> _T:
    return value


class Cluster(ABC):
    """Runs `function(*arguments)` for many tuples of arguments. Any task may run twice."""

    dashboard: str | None = None
    has_board: bool = False  # Whether there is a scheduler, for `call_board`.
    local_threads: int = 1  # How many threads the driver may use for work on a sample.
    in_process: bool = True  # Whether the workers share the driver's memory.
    most_per_task: int = 1  # How many partitions one task should take, at most.

    @abstractmethod
    def threads(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def spare_memory(self) -> int:
        """How many bytes of partitions the workers can keep."""

    @abstractmethod
    def submit(
        self, function: Callable[..., _T], tasks: Tasks, name: str | None = None
    ) -> Sequence[FutureOr[_T]]:
        """Start the tasks, and return their futures. A future among the arguments stands for its result."""

    @abstractmethod
    def gather(self, futures: Sequence[FutureOr[_T]]) -> list[_T]:
        """The results of futures, in order."""

    @abstractmethod
    def each(self, function: Callable[..., _T], tasks: Tasks) -> Generator[tuple[int, _T], None, None]:
        """Each task's index and result, as it ends."""

    @abstractmethod
    def members(self) -> list[Member]:
        """The workers. While there are none, this waits."""

    @abstractmethod
    def produce(
        self,
        function: Producer[_T, _Summary],
        tasks: Tasks,
        name: str,
        workers: Sequence[str] | None = None,
        seconds: float = math.inf,
    ) -> Generator[tuple[int, Produced[_T, _Summary]], None, None]:
        """`each`, for a function that returns parts to keep on its worker, and a summary for the driver.

        `workers` says where each task must run. `seconds` is about what a task takes: quick ones may be run
        together, and are then kept until all are let go. `ScratchLost` is raised as soon as one of those
        workers goes, or a part that a task names, or one that has been yielded.
        """

    def run_on_holders(self, function: Callable[..., _T], tasks: Sequence[PartTask]) -> list[_T]:
        """`function(value, *arguments)` for each task `(part, *arguments)`, in the process that keeps it.

        It waits for no other task, and still works after `abort`.
        """
        return [function(task[0].read(), *task[1:]) for task in tasks]

    def survivors(self, lost: ScratchLost) -> set[str]:
        """The workers whose scratch data has outlived a loss."""
        return {member.address for member in self.members()} - {lost.place}

    def broadcast(self, *models: _T) -> Sequence[FutureOr[_T]]:
        """A future of each model, which then travels once to each worker and not with each task."""
        same: Callable[[_T], _T] = _same
        return self.submit(same, [(model,) for model in models], "model")

    def own_memory(self) -> int:
        """How many bytes of partitions the driver can keep."""
        import psutil

        room = min(psutil.virtual_memory().available, memory_limit() - psutil.Process().memory_info().rss)
        return int(room / 2)

    def network_bytes(self, value: object) -> int:
        """How many bytes a value takes on the network, if it must cross one."""
        return 0

    def gather_direct(self, futures: Sequence[FutureOr[_T]]) -> list[_T]:
        """`gather`, for large results: where it can be done, they bypass the scheduler."""
        return self.gather(futures)

    def request_threads(self, purpose: str, threads: int) -> bool:
        """Ask for so many threads, until 0 are asked for. Returns whether the cluster is known to adapt."""
        return False

    def require(self, locations: Iterable[str]) -> None:  # noqa: B027
        """Refuse locations that the workers cannot see."""

    def call_board(self, verb: str, **arguments: object) -> Json:
        """The answer of the scheduler's board of jobs, or None if there is none: see `dashboard.messages`."""
        return None

    def abort(self) -> None:  # noqa: B027
        """From another thread: make those who wait for tasks raise `Cancelled`."""

    def close(self) -> None:  # noqa: B027
        """End what was started for this cluster."""


def current_client() -> "Client | None":
    """The Dask client that the caller has set up, or None. Dask is not imported to find that out."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_client  # This waits, if another thread is still importing it.

    try:
        return get_client()
    except ValueError:
        return None


def current_worker() -> "Worker | None":
    """The Dask worker whose task this is, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def local_cores() -> int:
    """How many cores this process may use."""
    from joblib import cpu_count  # It knows of affinity and of containers' quotas.

    return int(cpu_count()) if (os.cpu_count() or 1) > 1 else 1


class Threads(Cluster):
    """Threads of this process. Kernels release the GIL, so they run in parallel."""

    def __init__(self, count: int) -> None:
        self.local_threads = count
        self._pool = ThreadPoolExecutor(count, "dvq", CHECK.set, (CHECK.get(),))

    def threads(self) -> int:
        return self.local_threads

    def spare_memory(self) -> int:
        return self.own_memory()

    def submit(self, function: Callable[..., _T], tasks: Tasks, name: str | None = None) -> list[_T]:
        CHECK.get()()
        # Results stand for themselves. A lone task is not worth waking a thread for.
        if len(tasks) == 1 or self.local_threads == 1:
            return [function(*arguments) for arguments in tasks]
        results: dict[int, _T] = {}
        queue, stop = enumerate(tasks), threading.Event()

        def work() -> None:
            try:
                for index, arguments in queue:
                    results[index] = function(*arguments)
                    if stop.is_set():
                        break
            finally:
                stop.set()

        helpers = [self._pool.submit(work) for _ in range(min(self.local_threads, len(tasks)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return [results[index] for index in range(len(tasks))]

    def gather(self, futures: Sequence[Any]) -> list[_T]:
        return list(futures)

    def each(self, function: Callable[..., _T], tasks: Tasks) -> Generator[tuple[int, _T], None, None]:
        futures = {self._pool.submit(function, *arguments): index for index, arguments in enumerate(tasks)}
        try:
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            # Running tasks are waited for: they may be writing to a draft that is about to be removed.
            for future in [future for future in futures if not future.cancel()]:
                future.exception()

    def members(self) -> list[Member]:
        return [Member("", self.local_threads, memory_limit())]

    def produce(
        self,
        function: Producer[_T, _Summary],
        tasks: Tasks,
        name: str,
        workers: Sequence[str] | None = None,
        seconds: float = math.inf,
    ) -> Generator[tuple[int, Produced[_T, _Summary]], None, None]:
        import psutil

        host = Host("", psutil.Process().memory_info().rss + self.own_memory(), None)
        return self.each(partial(produced, host, function), tasks)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
