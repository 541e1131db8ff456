"""Partitions that the workers read and keep, and the map and reduce over them that every design uses."""

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self
from weakref import WeakValueDictionary

from dvq.engine.cluster import Cluster
from dvq.engine.tree import Node, combine, merge, total

FAN_IN = 8
_SURELY_FITS = 1 << 28
_REPLAN_SECONDS = 2.0


class Recipe(Protocol):
    """How a worker makes one partition. It is small to pickle, and `load` gives the same each time."""

    @property
    def nbytes(self) -> int:
        """About how much memory the loaded partition takes."""

    def load(self, *given: Any) -> Any:
        """The partition. `given` is its input, if the dataset has inputs."""


class _Lent:
    """Recipes for workers in this very process, which pickle as a name, so that no array is copied."""

    _all: ClassVar["WeakValueDictionary[int, _Lent]"] = WeakValueDictionary()
    _numbers = itertools.count()

    def __init__(self, recipes: Sequence[Recipe]) -> None:
        self._recipes, self._number = recipes, next(self._numbers)
        self._all[self._number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _borrowed, (self._number,)

    def __getitem__(self, at: int) -> Recipe:
        return self._recipes[at]


def _borrowed(number: int) -> _Lent | None:
    return _Lent._all.get(number)  # None only for a task whose dataset has been closed.


def lent(cluster: Cluster, recipes: Sequence[Recipe]) -> Any:
    """Recipes to index in a task. The caller keeps the result for as long as tasks may use it."""
    return _Lent(recipes) if cluster.in_process else recipes


class _Bundle:
    """The consecutive partitions of one task. Those that are not kept are read again for each pass."""

    def __init__(self, first: int, recipes: Any, keep: Sequence[bool], *inputs: Any) -> None:
        self._first, self._recipes, self._keep, self._inputs = first, recipes, keep, inputs
        self._loaded: dict[int, Any] = {}
        self._lock = threading.Lock()  # A cancelled task may still be running when the next one starts.

    def __reduce__(self) -> tuple[Any, ...]:
        # When Dask moves or spills a bundle, no data travels: it is read again where it is needed.
        return _Bundle, (self._first, self._recipes, self._keep, *self._inputs)

    def __sizeof__(self) -> int:
        return sum(self._recipes[at].nbytes for at, keep in enumerate(self._keep) if keep or self._inputs)

    def _partition(self, at: int) -> Any:
        if at in self._loaded:
            return self._loaded[at]
        partition = self._recipes[at].load(*self._inputs[at : at + 1])
        if self._keep[at]:
            self._loaded[at] = partition
        return partition

    def apply(self, call: tuple[Callable[..., Any], tuple[Any, ...]]) -> list[Node]:
        function, arguments = call
        with self._lock:
            places = range(len(self._keep))
            return merge(
                Node(self._first + at, 1, function(self._partition(at), *arguments)) for at in places
            )


def _same(value: Any) -> Any:
    return value


def _listed(partition: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [function(partition, *arguments)]


class Dataset:
    """Partitions on a cluster. They depend on the data alone; only their grouping follows the workers.

    `inputs` are futures, one for each recipe, for data that the cluster holds already.
    """

    def __init__(self, cluster: Cluster, recipes: Sequence[Recipe], inputs: Sequence[Any] = ()) -> None:
        self.cluster, self.recipes, self._inputs = cluster, recipes, inputs
        self._groups: list[Any] = []
        self._bundles: list[Any] = []
        self._threads, self._planned, self._kept_bytes = 0, 0.0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bundles, self._groups, self._threads = [], [], 0

    def reduce(self, function: Callable[..., Any], *arguments: Any, name: str | None = None) -> Any:
        """The sum, by `+`, of `function(partition, *arguments)`. It is the same, bit for bit, on any workers.

        `function` may keep working state in its partition, but its result must not depend on that state.
        """
        self._plan()
        cluster, call = self.cluster, (function, arguments)
        if len(self._bundles) > FAN_IN:  # Workers then pass the model to each other.
            (call,) = cluster.submit(_same, [(call,)], "model")
        name = name or getattr(function, "__name__", None)
        # Local results take the driver's own memory, so only a few are made before they are added.
        wave = len(self._bundles) if cluster.most_per_task > 1 else FAN_IN * self._threads
        nodes: list[Node] = []
        for at in range(0, len(self._bundles), wave):
            level = cluster.submit(
                _Bundle.apply, [(bundle, call) for bundle in self._bundles[at : at + wave]], name
            )
            while len(level) > FAN_IN:
                level = cluster.submit(
                    combine, [tuple(level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
                )
            nodes = combine(nodes, *cluster.gather(level))
        return total(nodes)

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(partition, *arguments)` for each partition, in order."""
        return list(self.reduce(_listed, function, *arguments, name=getattr(function, "__name__", None)))

    def _plan(self) -> None:
        """Group the partitions into about one task a thread, and again when the cluster has grown."""
        if self._threads and time.monotonic() < self._planned + _REPLAN_SECONDS:
            return
        self._planned, count = time.monotonic(), len(self.recipes)
        threads = min(self.cluster.threads(), count)
        if threads < 1.25 * self._threads:
            return
        size = sum(recipe.nbytes for recipe in self.recipes)
        share = (
            1.0 if size < _SURELY_FITS else min(1.0, (self.cluster.spare_memory() + self._kept_bytes) / size)
        )
        keep = [int((at + 1) * share) > int(at * share) for at in range(count)]
        tasks = min(count, threads * -(-count // (threads * self.cluster.most_per_task)))
        spans = list(itertools.pairwise(count * task // tasks for task in range(tasks + 1)))
        self._groups = [lent(self.cluster, self.recipes[a:b]) for a, b in spans]
        groups = zip(spans, self._groups, strict=True)
        self._bundles = self.cluster.submit(
            _Bundle, [(a, group, keep[a:b], *self._inputs[a:b]) for (a, b), group in groups], "partitions"
        )
        self._threads, self._kept_bytes = threads, share * size
