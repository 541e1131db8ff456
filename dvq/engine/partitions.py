"""Partitions that the workers read and keep, and the map and reduce over them that every design uses."""

import itertools
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Generic, Protocol, Self, TypeVar, TypeVarTuple

from numpy.typing import NDArray

from dvq.engine.backends.cluster import LARGE_BYTES, Cluster, FutureOr, task_name
from dvq.engine.backends.references import Indexed, by_reference
from dvq.engine.blas import one_blas_thread
from dvq.engine.reduction import Node, Sum, combine, merge, total
from dvq.engine.summing import FAN_IN, summed

_Partition = TypeVar("_Partition", covariant=True)
_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")
_Call = tuple[Callable[..., Sum], tuple[object, ...]]  # A pass's function, and what follows the partition.

_SURELY_FITS = 1 << 28  # On any worker, so that nobody is asked how much memory is free.
_BULKY = 1 << 24  # A pass with such sums is freed before the next, though that may delay a message.
_REPLAN_SECONDS = 2.0  # Counting the workers costs a round trip, as much as a small pass.
_WORTH_REGROUPING = 1.25  # Regrouping reads the data again, so it needs this many times the threads.
TASK_SECONDS = 0.002  # What a task costs the scheduler and the driver, which serve one at a time.
MANY_TASKS = 4096  # In one pass. They keep the scheduler busy for ten seconds, so tasks then grow instead.
_PARTITION_SECONDS = 0.05  # A guess at one partition's pass, until one has been timed.
# At `useful_threads`, half of a pass is overhead. An elastic cluster is asked for half as many: a fifth is.
_THRIFT = 2
_MOST_GROWTH = 4  # At one time, for memory's sake: a full worker makes the need seem boundless.


class Recipe(Protocol[_Partition]):
    """How a worker makes one partition. It is small to pickle, and `load` gives the same each time."""

    @property
    def nbytes(self) -> int:
        """About how much memory the loaded partition takes."""

    @property
    def load(self) -> Callable[..., _Partition]:
        """The method that makes the partition. It is given its input, if the dataset has inputs."""


class _Bundle:
    """The consecutive partitions of one task. Those that are not kept are read again for each pass."""

    def __init__(
        self, first: int, recipes: Indexed[Recipe[object]], keep: Sequence[bool], *inputs: NDArray
    ) -> None:
        self._first, self._recipes, self._keep, self._inputs = first, recipes, keep, inputs
        self._loaded: dict[int, object] = {}
        self._lock = threading.Lock()  # A cancelled task may still be running when the next one starts.

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # When Dask moves or spills a bundle, no data travels: it is read again where it is needed.
        return _Bundle, (self._first, self._recipes, self._keep, *self._inputs)

    def __sizeof__(self) -> int:
        # Dask brings the smaller of a task's arguments to the larger, so a bundle must not seem light.
        if self._inputs:
            return sum(max(self._recipes[at].nbytes, sys.getsizeof(x)) for at, x in enumerate(self._inputs))
        return sum(self._recipes[at].nbytes for at, keep in enumerate(self._keep) if keep)

    def _partition(self, at: int) -> object:
        if at in self._loaded:
            return self._loaded[at]
        partition = self._recipes[at].load(*self._inputs[at : at + 1])
        if self._keep[at]:
            self._loaded[at] = partition
        return partition

    def apply(self, call: _Call[Sum]) -> list[Node[Sum]]:
        function, arguments = call
        with self._lock, one_blas_thread():
            places = range(len(self._keep))
            return merge(
                Node(self._first + at, 1, function(self._partition(at), *arguments)) for at in places
            )


def useful_threads(work: float) -> int:
    """The number of threads that ends a pass of `work` seconds soonest. More only keep the scheduler busy."""
    return math.ceil(math.sqrt(work / TASK_SECONDS))


def _listed(function: Callable[..., _T], partition: object, arguments: tuple[object, ...]) -> list[_T]:
    return [function(partition, *arguments)]


class Partitions(Generic[_Partition]):
    """Partitions on a cluster. They depend on the data alone; only their grouping follows the workers.

    `inputs` are futures, one for each recipe, for data that the cluster holds already.
    """

    def __init__(
        self,
        cluster: Cluster,
        recipes: Sequence[Recipe[_Partition]],
        inputs: Sequence[FutureOr[NDArray]] = (),
    ) -> None:
        self.cluster, self.recipes, self.inputs = cluster, recipes, inputs
        self._groups: list[Indexed[Recipe[_Partition]]] = []
        self._bundles: Sequence[FutureOr[_Bundle]] = []
        self._results: Sequence[object] = []  # The last pass's futures.
        self._sum_bytes: dict[str, int] = {}  # On the network, by the name of a pass.
        self._requested = self._needed = 0  # Threads: asked of the cluster, and needed for their memory.
        self._threads, self._planned, self._kept_bytes = 0, 0.0, 0.0
        self._work = len(recipes) * _PARTITION_SECONDS  # Of one pass on one thread: a guess, until measured.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._request(0)
        self._bundles, self._groups, self._results, self._threads = [], [], [], 0

    @one_blas_thread()
    def reduce(
        self,
        function: Callable[[_Partition, *_Arguments], Sum],
        *arguments: *_Arguments,
        name: str | None = None,
    ) -> Sum:
        """The sum, by `+`, of `function(partition, *arguments)`. It is the same, bit for bit, on any workers.

        `function` may keep working state in its partition, but its result must not depend on that state.
        """
        planned, began = self._plan(), time.monotonic()
        nodes = self._pass((function, arguments), name or task_name(function))
        seconds = time.monotonic() - began
        if not planned:  # The first pass also reads the data.
            self._work = max(self._work, (seconds - len(self._bundles) * TASK_SECONDS) * self._threads)
        return total(nodes)

    def _pass(self, call: _Call[Sum], name: str) -> list[Node[Sum]]:
        """One pass, as a task for each bundle and a tree of tasks that add."""
        cluster, bundles = self.cluster, self._bundles
        model_bytes = cluster.network_bytes(call)
        # Until a pass has shown its sum, that is taken to be as large as its model.
        sum_bytes = self._sum_bytes.get(name, model_bytes)
        if sum_bytes > _BULKY:
            self._results = []
        model = cluster.broadcast(call)[0] if model_bytes * len(bundles) > LARGE_BYTES else call
        # Results in the driver's own memory are added after every few.
        wave = FAN_IN * self._threads if cluster.in_process else len(bundles)
        nodes: list[Node[Sum]] = []
        apply: Callable[..., list[Node[Sum]]] = _Bundle.apply
        for at in range(0, len(bundles), wave):
            tasks = [(bundle, model) for bundle in bundles[at : at + wave]]
            more, gathered = summed(cluster, cluster.submit(apply, tasks, name), sum_bytes)
            # Dask holds back a message that closely follows another, so the last pass is released only now.
            self._results = gathered if cluster.in_process else [model, *gathered]
            nodes = combine(nodes, more)
        self._sum_bytes[name] = cluster.network_bytes(nodes[0])
        return nodes

    def map(self, function: Callable[[_Partition, *_Arguments], _T], *arguments: *_Arguments) -> list[_T]:
        """`function(partition, *arguments)` for each partition, in order."""
        return list(self.reduce(partial(_listed, function), arguments, name=task_name(function)))

    @contextmanager
    def preparing(self, prepare: Callable[[_Partition], None]) -> Iterator[None]:
        """Have the workers `prepare` a small set's partitions, while the caller leaves the set alone.

        A large set is not prepared: an interruption would wait too long, and partitions may not be kept.
        """
        with ThreadPoolExecutor(1) as pool:
            small = sum(recipe.nbytes for recipe in self.recipes) < _SURELY_FITS
            work = [pool.submit(self.map, prepare)] if small else []
            yield
            for each in work:
                each.result()

    def _request(self, threads: int) -> None:
        if threads != self._requested:
            self.cluster.request_threads(f"partitions-{id(self)}", threads)
        self._requested = threads

    def _plan(self) -> bool:
        """Group the partitions into tasks, and again once more threads are there and worth using."""
        if self._threads and time.monotonic() < self._planned + _REPLAN_SECONDS:
            return False
        cluster, count, size = self.cluster, len(self.recipes), sum(recipe.nbytes for recipe in self.recipes)
        self._planned, present = time.monotonic(), cluster.threads()
        self._threads = min(self._threads, present)  # So that a lost worker's successor counts as growth.
        worth = min(count, math.ceil(useful_threads(self._work) / _THRIFT))
        if min(present, count) < _WORTH_REGROUPING * self._threads:
            self._request(max(worth, self._needed))
            return False
        room = math.inf if size < _SURELY_FITS else cluster.spare_memory() + self._kept_bytes + 1
        needed = math.ceil(present * size / room)
        self._needed = min(needed, count, _MOST_GROWTH * present)
        self._request(max(worth, self._needed))
        threads = min(present, count, max(needed, useful_threads(self._work)))
        if threads < _WORTH_REGROUPING * self._threads:
            return False
        share = min(1.0, room / size) if size else 1.0
        keep = [int((at + 1) * share) > int(at * share) for at in range(count)]
        # Streaming makes long tasks, and there small ones cost little and share the load better.
        streams = share < 1 or cluster.most_per_task == 1
        waves = math.ceil(count / threads / cluster.most_per_task) if streams else 1
        waves = waves if cluster.in_process else min(waves, max(MANY_TASKS // threads, 1))
        tasks = min(count, threads * waves)
        spans = list(itertools.pairwise(count * task // tasks for task in range(tasks + 1)))
        self._groups = [by_reference(cluster, self.recipes[a:b]) for a, b in spans]
        groups = zip(spans, self._groups, strict=True)
        self._bundles = cluster.submit(
            _Bundle, [(a, group, keep[a:b], *self.inputs[a:b]) for (a, b), group in groups], "partitions"
        )
        self._threads, self._kept_bytes = threads, share * size
        return True
