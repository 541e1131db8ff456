"""One pass over a data set that labels each vector, and keeps no partition."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import NumberedSource
from dvq.datasets.partition import PartitionRecipe
from dvq.datasets.training_set import Source, vector_starts
from dvq.engine import Cluster, Run
from dvq.engine.arrays import DaskRows, map_rows
from dvq.engine.backends.references import Indexed
from dvq.measures import Batch, Distortion
from dvq.measures.batch import nearest_labels
from dvq.readers.base import VectorSource

Distance = Callable[[Batch, NDArray], NDArray]  # Of rows from what their labels stand for.
_Result = TypeVar("_Result")
Then = Callable[[int, "Labelled"], _Result]  # What a worker does with a partition's start and labels.


class Label(Protocol):
    """`part(start)(batch)` is the labels (n, *tail) of the partition whose recipe has that `start`."""

    @property
    def dtype(self) -> np.dtype: ...
    @property
    def tail(self) -> tuple[int, ...]: ...
    @property
    def is_ranked(self) -> bool:
        """Whether the tail lists a row's nearest cells, and not the symbols of its code."""

    def part(self, start: int) -> "Label": ...
    def __call__(self, batch: Batch) -> NDArray: ...


@dataclass(frozen=True)
class Nearest:
    """The `Label` of a plain codebook."""

    codebook: NDArray
    dtype: np.dtype = np.dtype(np.int32)  # noqa: RUF009
    tail: tuple[int, ...] = ()
    is_ranked: bool = False

    def part(self, start: int) -> "Nearest":
        return self

    def __call__(self, batch: Batch) -> NDArray:
        return nearest_labels(batch, self.codebook)


class Labelled(NamedTuple):
    """A skipped row has the label -1, and the distance NaN. The arrays are NumPy's, or else Dask's."""

    labels: Any  # (n, *tail)
    distances: Any = None  # (n,), if they were asked for; (n, *tail) of several nearest cells

    def rows(self, start: int, stop: int) -> "Labelled":
        return Labelled(*(None if each is None else each[start:stop] for each in self))


def _signed(label: Label, skips: bool) -> np.dtype:
    return np.promote_types(label.dtype, np.int8) if skips else label.dtype


def distance_tail(label: Label) -> tuple[int, ...]:
    """The shape of one row's distances."""
    return label.tail * label.is_ranked


def _labelled(
    recipe: PartitionRecipe, label: Label, distance: Distance | None, *given: NDArray
) -> tuple[Labelled, int]:
    """A partition's labels, and how many of its rows were skipped."""
    (batch, kept), dtype = recipe.read_kept(*given), _signed(label, recipe.skips)
    labels = label(batch) if len(batch.rows) else np.empty((0, *label.tail), dtype)
    tail = distance_tail(label)
    distances = distance and (distance(batch, labels) if len(labels) else np.empty((0, *tail)))
    if kept is None:
        return Labelled(labels.astype(dtype, copy=False), distances), 0
    found = Labelled(
        np.full((len(kept), *label.tail), -1, dtype), distance and np.full((len(kept), *tail), np.nan)
    )
    found.labels[kept] = labels
    if distance:
        found.distances[kept] = distances
    return found, len(kept) - len(labels)


def _label(
    recipes: Indexed[PartitionRecipe],
    label: Label,
    distance: Distance | None,
    then: Then[_Result],
    *given: NDArray,
) -> tuple[_Result, int]:
    found, missing = _labelled(recipes[0], label, distance, *given)
    return then(recipes[0].start, found), missing


def _as_they_are(start: int, found: Labelled) -> tuple[int, Labelled]:
    return start, found


@dataclass
class Labelling:
    """The pass that labels a source. Afterwards, `missing` is how many rows it skipped."""

    cluster: Cluster
    source: Source
    distortion: Distortion
    label: Label
    distance: Distance | None = None
    missing: int = 0

    @property
    def count(self) -> int:
        return int(vector_starts(self.source, self.distortion.layout)[-1])

    @property
    def dtype(self) -> np.dtype:
        return _signed(self.label, isinstance(self.source, VectorSource) and self.source.skips)

    def zeros(self, count: int) -> Labelled:
        """Room for the results of so many rows."""
        labels = np.zeros((count, *self.label.tail), self.dtype)
        return Labelled(labels, self.distance and np.zeros((count, *distance_tail(self.label))))

    def each(self, then: Callable[[PartitionRecipe], Then[_Result]]) -> Iterator[_Result]:
        """For each partition in turn, what `then(recipe)(start, labelled)` returns on a worker."""

        def arguments(recipe: PartitionRecipe) -> tuple[object, ...]:
            return self.label.part(recipe.start), self.distance, then(recipe)

        data = NumberedSource(Run("assign", self.cluster), self.source, self.distortion)
        label: Callable[..., tuple[_Result, int]] = _label
        with closing(data.each("assign", label, arguments)) as results:
            for result, missing in results:
                self.missing += missing
                yield result

    def gather(self) -> Labelled:
        """All the labels, in the driver."""
        whole = self.zeros(self.count)
        for start, found in self.each(lambda _: _as_they_are):
            for out, values in zip(whole, found, strict=True):
                if values is not None:
                    out[start : start + len(values)] = values
        return whole


def gather_labels(cluster: Cluster, source: Source, distortion: Distortion, label: Label) -> NDArray:
    """`label(batch)`, of shape (n, *tail), for all of a source."""
    return np.asarray(Labelling(cluster, source, distortion, label).gather().labels)


def _of_rows(
    distortion: Distortion, skips: bool, label: Label, distance: Distance | None, rows: NDArray
) -> NDArray:
    recipe = PartitionRecipe(None, None, distortion, 0, len(rows), 0, 0, skips)
    found, _ = _labelled(recipe, label, distance, rows)
    return found.labels if distance is None else found.distances


def lazy_labels(
    source: DaskRows, distortion: Distortion, label: Label, distance: Distance | None = None
) -> Labelled:
    """The labels of a Dask array, as Dask arrays."""
    of_rows, dtype = partial(_of_rows, distortion, source.skips, label), _signed(label, source.skips)
    labels = map_rows(partial(of_rows, None), source.array, dtype, *label.tail)
    return Labelled(
        labels,
        distance and map_rows(partial(of_rows, distance), source.array, np.float64, *distance_tail(label)),
    )
