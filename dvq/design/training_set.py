"""A training set on a cluster: what every quantizer's design sees of its data."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.design.partition import Partition, PartitionRecipe, picture_spans, row_spans
from dvq.engine import Cluster, Dataset
from dvq.engine.arrays import placed
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion
from dvq.readers.base import PictureSource, VectorSource

Source = VectorSource | PictureSource


def _search(partition: Partition, codebook: NDArray) -> CellStatistics:
    return partition.cells(codebook)


def _census(partition: Partition) -> NDArray:
    count, weights = partition.weights()
    return np.array([count, count] if weights is None else [np.count_nonzero(weights), weights.sum()], float)


def _survey(partition: Partition, distortion: Distortion) -> NDArray:
    return distortion.survey(partition.batch.rows, partition.batch.weights)


@dataclass(frozen=True)
class TrainingSet:
    """Partitions of vectors in the search space of `distortion`. `count` is how many were read."""

    dataset: Dataset
    distortion: Distortion
    count: int
    weighted: bool = True

    def reduce(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of `function(partition, *arguments)`, the same bit for bit on any workers."""
        return self.dataset.reduce(function, *arguments)

    def cells(self, codebook: NDArray) -> CellStatistics:
        """The statistics of one Lloyd iteration."""
        cells: CellStatistics = self.reduce(_search, codebook)
        return cells

    def arranging(self) -> AbstractContextManager[None]:
        """Have the workers make ready for a search, while the caller leaves the set alone."""
        return self.dataset.meanwhile(Partition.arrange)

    def constrain(self, codebook: NDArray) -> NDArray:
        """The allowed codewords nearest to these centroids."""
        return self.distortion.constrain(codebook)

    @property
    def vector_bytes(self) -> int:
        """About what one vector takes, with its weights."""
        return sum(recipe.nbytes for recipe in self.dataset.recipes) // self.count

    @cached_property
    def census(self) -> tuple[int, float]:
        """How many vectors have any weight, and the sum of the weights."""
        count, weight = self.reduce(_census) if self.weighted else (self.count, self.count)
        return int(count), float(weight)


def vector_starts(source: Source, layout: Layout | None) -> NDArray:
    """The number of each picture's first vector, and last the count of all vectors."""
    if isinstance(source, VectorSource):
        return np.array([0, source.shape[0]])
    assert layout is not None
    grids = -(-source.shapes[:, :2] // (layout.height, layout.width))
    return np.concatenate([[0], np.cumsum(grids.prod(axis=1))])


def _bytes_a_vector(source: Source, distortion: Distortion) -> int:
    """About what a worker keeps: the vector and its weights, its place, its label and its sketch."""
    if distortion.is_plain:
        size = distortion.width * (1 if source.dtype == np.uint8 else max(source.dtype.itemsize, 4))
    else:
        few: Batch = PartitionRecipe(
            source, None, distortion, 0, 1, 0, 0
        ).read()  # A bad W(x) is refused here, early.
        size = sum(array[0].nbytes for array in few[:4] if array is not None)  # type: ignore[union-attr]
    return size + 8 + 72 * (distortion.width >= 32)


def recipes_of(
    cluster: Cluster, source: Source, distortion: Distortion, weights: VectorSource | None = None
) -> tuple[list[PartitionRecipe], list[Any]]:
    """The recipes of a source's partitions, and their inputs if the cluster holds the data already."""
    cluster.require(source.locations)
    starts, width = vector_starts(source, distortion.layout), distortion.width
    pictures = isinstance(source, PictureSource)
    size = _bytes_a_vector(source, distortion)
    values = max(width, size // 32)  # A matrix for each vector makes smaller partitions.
    spans = picture_spans(starts, values) if pictures else row_spans(int(starts[-1]), values)
    source, inputs = placed(source, cluster, spans)
    shares = []
    for first, last in spans:
        start, stop = (int(starts[first]), int(starts[last])) if pictures else (first, last)
        parts = None if inputs else source.part(first, last), weights and weights.part(first, last)
        shares.append(
            PartitionRecipe(
                *parts, distortion, first, last, start, (stop - start) * (size + 8 * bool(weights))
            )
        )
    return shares, inputs


@contextmanager
def training_set(
    cluster: Cluster, source: Source, distortion: Distortion, weights: VectorSource | None = None
) -> Iterator[TrainingSet]:
    """Have the workers read and keep a source. The set's `distortion` is fitted to the data."""
    if distortion.needs_survey:
        plain = Distortion.parse(None, distortion.width, distortion.layout)
        with training_set(cluster, source, plain, weights) as signal:
            distortion = distortion.fitted(signal.reduce(_survey, distortion))
    count = int(vector_starts(source, distortion.layout)[-1])
    with Dataset(cluster, *recipes_of(cluster, source, distortion, weights)) as dataset:
        yield TrainingSet(dataset, distortion, count, weights is not None or not distortion.is_plain)
