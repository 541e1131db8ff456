"""Tasks on the workers of a Dask client."""

from __future__ import annotations

import itertools
import json
import math
import operator
import sys
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

from dask.typing import Key
from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError
from numpy.typing import NDArray

import dvq
from dvq.engine.backends import internals
from dvq.engine.backends.calls import or_loss, sealed, task_keys
from dvq.engine.backends.cluster import (
    LARGE_BYTES,
    Cancelled,
    Cluster,
    ClusterLost,
    FutureOr,
    Member,
    Tasks,
    local_cores,
    task_name,
)
from dvq.engine.backends.holders import Holders, Needs, cancel_unfinished
from dvq.engine.backends.peers import POLL_SECONDS, produced_on_worker, run_on_parts
from dvq.engine.backends.scratch import PartTask, Produced, Producer, ScratchLost, pickled_parts
from dvq.engine.backends.versions import wrong_dvq
from dvq.engine.backends.visibility import check_visible
from dvq.engine.dashboard.install import PLUGIN, BoardSource
from dvq.storage.locations import redact
from dvq.types import Json

_T = TypeVar("_T")
_Summary = TypeVar("_Summary")
# Dask starts to spill at 0.6 of a worker's memory.
MEMORY_SHARE = 0.55
_UNLIMITED_BYTES = 1 << 32  # What a worker with no limit is taken to have.
_DRAIN_SECONDS = 5  # For cancelled tasks to end. A user who has pressed Ctrl-C waits no longer.
RUN_SECONDS = 3.0  # Of tasks that go to Dask as one. Each costs the driver and the scheduler some 5 ms.
_DIRECT_SECONDS = 3  # For a worker to answer this process, which a firewall may keep it from.


class DaskCluster(Cluster):
    """The workers of a Dask client. `owned` holds what `close` ends."""

    most_per_task = 8
    has_board = True

    def __init__(
        self, client: Client, owned: ExitStack | None = None, local_threads: int | None = None
    ) -> None:
        self.client, self.owned = client, owned or ExitStack()
        self.local_threads = local_threads or local_cores()
        self.address: str = client.scheduler.address
        self.in_process = self.address.startswith("inproc://")
        link = client.dashboard_link
        self.dashboard = redact(f"{link.removesuffix('/status')}/dvq") if link else None
        self._awaited: Sequence[object] = []
        self._aborted = self._board_is_up = False
        self._requested: dict[str, int] = {}
        self._threads_of: dict[str, int] = {}  # By worker, when `members` last asked.
        self._name, self._holders = uuid.uuid4().hex, Holders(client)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._aborted:
                raise Cancelled from None
            if isinstance(error, KilledWorker):
                raise ClusterLost(
                    f"{error.allowed_failures + 1} workers died in one task: they may need more memory"
                ) from None
            if isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == "dvq":
                raise wrong_dvq("a worker", None, dvq.__version__) from None
            if self.client.status != "running" or isinstance(error, CommClosedError | CancelledError):
                raise ClusterLost(f"lost the Dask scheduler at {redact(self.address)}") from None
            raise

    def workers(self) -> dict[str, int]:
        """Each worker's address, and its threads."""
        with self._explained():
            return dict(self.client.nthreads())

    def threads(self) -> int:
        return max(1, sum(self.workers().values()))

    def request_threads(self, purpose: str, threads: int) -> bool:
        if self.in_process or not (threads or purpose in self._requested):
            return False
        self._requested = {
            key: count for key, count in (self._requested | {purpose: threads}).items() if count
        }
        # The work itself finds out if the scheduler has gone. An older dvq's board lacks the verb.
        with suppress(ClusterLost, KeyError):
            return bool(
                self.call_board("want", name=self._name, threads=max(self._requested.values(), default=0))
            )
        return False

    def spare_memory(self) -> int:
        with self._explained():
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [
            (worker["memory_limit"] or _UNLIMITED_BYTES, worker["metrics"].get("memory", 0))
            for worker in workers
        ]
        return int(sum(max(0, MEMORY_SHARE * limit - used) for limit, used in limits))

    def submit(self, function: Callable[..., _T], tasks: Tasks, name: str | None = None) -> list[Future[_T]]:
        return self.start(function, tasks, task_keys(name or task_name(function), len(tasks)))

    def start(
        self,
        function: Callable[..., _T],
        tasks: Tasks,
        keys: Sequence[Key],
        needs: Needs | None = None,
        worker: str | None = None,
        priority: int = 0,
    ) -> list[Future[_T]]:
        """`submit`, with the tasks' keys given. The parts that the tasks name join `needs`."""
        arrays: dict[int, NDArray] = {}
        with pickled_parts() as parts:
            calls = [sealed(function, arguments, arrays) for arguments in tasks]
        if needs:
            needs.parts += parts
        futures = [
            [argument for argument in arguments if isinstance(argument, Future)] for arguments in tasks
        ]
        with self._explained(), ExitStack() as stack:
            self._holders.check(list(parts))
            if sum(array.nbytes for array in arrays.values()) > LARGE_BYTES:
                # An array in memory travels in its task on purpose: scattered data would die with its worker.
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "Sending large graph")
            return list(
                self.client.map(
                    operator.call,
                    calls,
                    futures,
                    key=list(keys),
                    workers=worker and [worker],
                    priority=priority,
                )
            )

    def network_bytes(self, value: object) -> int:
        if self.in_process:
            return 0
        pickled, buffers = internals.pickled(value)
        return len(pickled) + sum(buffer.nbytes for buffer in buffers)

    @cached_property
    def _reaches_workers(self) -> bool:
        """Whether the workers answer this process. Through a tunnel or a gateway, only the scheduler does."""
        if self.client.direct_to_workers is not None:
            return bool(self.client.direct_to_workers)
        return all(internals.answers(self.client, x, _DIRECT_SECONDS) for x in list(self.workers())[:1])

    def gather_direct(self, futures: Sequence[FutureOr[_T]]) -> list[_T]:
        with self._awaiting(futures):
            return list(self.client.gather(futures, direct=self._reaches_workers))

    @contextmanager
    def _awaiting(self, futures: Sequence[object]) -> Iterator[None]:
        self._awaited = futures
        try:
            with self._explained():
                if self._aborted:  # It came between two waits.
                    raise Cancelled
                yield
        finally:
            self._awaited = []

    def gather(self, futures: Sequence[FutureOr[_T]]) -> list[_T]:
        with self._awaiting(futures):
            return list(self.client.gather(futures))

    def _as_completed(
        self, futures: Sequence[Future[_T | ScratchLost]], needs: Needs
    ) -> Generator[tuple[int, _T], None, None]:
        with self._holders.watching(needs, futures), self._awaiting(futures):
            for future, result in as_completed(futures, self.client.loop, with_results=True):
                if isinstance(result, CancelledError | ScratchLost):
                    raise result
                if needs.lost:
                    raise needs.lost
                yield future.key[1], result

    def each(self, function: Callable[..., _T], tasks: Tasks) -> Generator[tuple[int, _T], None, None]:
        keys, needs = task_keys(task_name(function), len(tasks)), Needs()
        futures = self.start(partial(or_loss, function), tasks, keys, needs)
        try:
            with closing(self._as_completed(futures, needs)) as ended:
                for at, result in ended:
                    futures[at].release()  # Its worker need not keep the result until the last task ends.
                    yield at, result
        except BaseException:
            with suppress(Exception):
                self._drain(futures, keys[0][0])
            raise

    def members(self) -> list[Member]:
        while True:
            with self._awaiting([]):
                workers = self.client.scheduler_info(n_workers=-1)["workers"]
            self._threads_of = {address: worker["nthreads"] for address, worker in workers.items()}
            if workers:
                return [
                    Member(address, worker["nthreads"], worker["memory_limit"] or sys.maxsize)
                    for address, worker in sorted(workers.items())
                ]
            time.sleep(POLL_SECONDS)

    def produce(
        self,
        function: Producer[_T, _Summary],
        tasks: Tasks,
        name: str,
        workers: Sequence[str] | None = None,
        seconds: float = math.inf,
    ) -> Generator[tuple[int, Produced[_T, _Summary]], None, None]:
        runs = self._runs(workers, seconds) if workers else [[at] for at in range(len(tasks))]
        keys, needs = task_keys(name, len(runs)), Needs(workers=set(workers or ()))
        futures: list[Future[list[Produced[_T, _Summary]] | ScratchLost]] = []
        try:
            for worker, own in itertools.groupby(
                enumerate(runs), lambda run: workers[run[1][0]] if workers else None
            ):
                numbers = [number for number, _ in own]
                # Only an argument at the top of a task can be a future.
                calls = [
                    (function, [len(tasks[at]) for at in runs[x]], *(y for at in runs[x] for y in tasks[at]))
                    for x in numbers
                ]
                futures += self.start(
                    partial(or_loss, produced_on_worker),
                    calls,
                    [keys[x] for x in numbers],
                    needs,
                    worker,
                )
            with closing(self._as_completed(futures, needs)) as ended:
                for number, outcomes in ended:
                    yield from zip(
                        runs[number], self._anchored(outcomes, futures[number], needs), strict=True
                    )
        except BaseException:
            with suppress(Exception):
                if self.client.status == "running":
                    cancel_unfinished(self.client, futures)
            raise

    def _anchored(
        self, outcomes: list[Produced[_T, _Summary]], future: Future, needs: Needs
    ) -> list[Produced[_T, _Summary]]:
        """A task's outcomes, whose data now lasts while the driver holds them."""
        if not any(outcome.kept.name for outcome in outcomes):
            future.release()
            return outcomes
        outcomes = [outcome._replace(kept=replace(outcome.kept, anchor=future)) for outcome in outcomes]
        self._holders.add(future, outcomes[0].kept.place)
        needs.parts.append(outcomes[0].kept)
        return outcomes

    def _runs(self, workers: Sequence[str], seconds: float) -> list[list[int]]:
        """The tasks that go together, by worker. Each thread still gets some, and no run is long."""
        places, runs = defaultdict(list), []
        for at, worker in enumerate(workers):
            places[worker].append(at)
        for worker, own in places.items():
            count = max(
                self._threads_of.get(worker, len(own)), min(len(own) * seconds / RUN_SECONDS, len(own))
            )
            count = min(math.ceil(count), len(own))
            runs += [own[first::count] for first in range(count)]
        return runs

    def run_on_holders(self, function: Callable[..., _T], tasks: Sequence[PartTask]) -> list[_T]:
        if self.in_process:
            return super().run_on_holders(function, tasks)
        calls = defaultdict(list)
        for task in tasks:
            calls[task[0].place].append(task)
        with self._explained():
            if gone := calls.keys() - self.workers().keys():
                raise ScratchLost.with_worker(min(gone))
            answers = self.client.run(
                run_on_parts, function, dict(calls), workers=[*calls], on_error="return"
            )
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                raise ScratchLost(f"the worker {worker} does not answer", worker)
            if isinstance(answer, Exception):
                raise answer
        results = {worker: iter(answer) for worker, answer in answers.items()}
        return [next(results[task[0].place]) for task in tasks]

    def _drain(self, futures: list[Future], group: str) -> None:
        """Cancel tasks, and wait for those that run: they may write to a draft that is about to go."""
        if self.client.status != "running":
            return
        self.client.cancel(futures)
        deadline = time.monotonic() + _DRAIN_SECONDS
        while time.monotonic() < deadline:
            time.sleep(0.1)
            if not any(self.client.run(internals.is_running, group, on_error="ignore").values()):
                return

    def abort(self) -> None:
        self._aborted = True
        with suppress(Cancelled), self._explained():
            self.client.cancel(list(self._awaited))

    def require(self, locations: Iterable[str]) -> None:
        if not self.in_process:
            with self._explained():
                check_visible(self.client, locations)

    def call_board(self, verb: str, **arguments: object) -> Json:
        client = self.client
        request = json.dumps({"verb": verb, "client": client.id} | arguments)
        try:
            if client.status != "running":
                raise CommClosedError
            if not self._board_is_up:
                client.register_plugin(BoardSource(), name=PLUGIN)
                self._board_is_up = True
            return json.loads(internals.call_scheduler(client, "dvq", request))
        except (OSError, CancelledError, AttributeError, RuntimeError):  # A client may close at any moment.
            self._board_is_up = False
            raise ClusterLost(f"lost the Dask scheduler at {redact(self.address)}") from None

    def put_up_board(self) -> None:
        """Add the page at /dvq to the scheduler's dashboard, if it is not there yet."""
        self.call_board("jobs", id="")

    def close(self) -> None:
        for purpose in list(self._requested):
            self.request_threads(purpose, 0)
        self.owned.close()
