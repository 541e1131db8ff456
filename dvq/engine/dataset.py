"""Partitions that the workers read and keep, and the map and reduce over them that every design uses."""

import threading
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Protocol, Self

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

    def load(self) -> Any: ...


class _Bundle:
    """The consecutive partitions of one task. Those that are not kept are read again for each pass."""

    def __init__(self, first: int, recipes: Sequence[Recipe], keep: Sequence[bool]) -> None:
        self._first, self._recipes, self._keep = first, recipes, keep
        self._loaded: dict[int, Any] = {}
        self._lock = threading.Lock()  # A cancelled task may still be running when the next one starts.

    def __reduce__(self) -> tuple[Any, ...]:
        # When Dask moves or spills a bundle, no data travels: it is read again where it is needed.
        return _Bundle, (self._first, self._recipes, self._keep)

    def __sizeof__(self) -> int:
        return sum(recipe.nbytes for recipe, keep in zip(self._recipes, self._keep, strict=True) if keep)

    def _partition(self, at: int) -> Any:
        if at in self._loaded:
            return self._loaded[at]
        partition = self._recipes[at].load()
        if self._keep[at]:
            self._loaded[at] = partition
        return partition

    def apply(self, call: tuple[Callable[..., Any], tuple[Any, ...]]) -> list[Node]:
        function, arguments = call
        with self._lock:
            places = range(len(self._recipes))
            return merge(
                Node(self._first + at, 1, function(self._partition(at), *arguments)) for at in places
            )


def _same(value: Any) -> Any:
    return value


def _listed(partition: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [function(partition, *arguments)]


class Dataset:
    """Partitions on a cluster. They depend on the data alone; only their grouping into tasks follows the workers."""

    def __init__(self, cluster: Cluster, recipes: Sequence[Recipe]) -> None:
        self.cluster, self.recipes = cluster, recipes
        self._bundles: list[Any] = []
        self._threads, self._planned, self._kept_bytes = 0, 0.0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bundles, self._threads = [], 0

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
        spans = pairwise(count * task // tasks for task in range(tasks + 1))
        self._bundles = self.cluster.submit(
            _Bundle, [(a, self.recipes[a:b], keep[a:b]) for a, b in spans], "partitions"
        )
        self._threads, self._kept_bytes = threads, share * size
