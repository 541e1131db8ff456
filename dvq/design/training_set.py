"""A training set on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.design.dataset import Dataset
from dvq.design.partition import Partition, PartitionRecipe, picture_spans, row_spans
from dvq.engine import Cluster, Partitions
from dvq.engine.arrays import placed
from dvq.engine.shuffle import Cut, Join, shuffled
from dvq.measures import Distortion
from dvq.readers.base import PictureSource, VectorSource

Source = VectorSource | PictureSource


def _survey(partition: Partition, distortion: Distortion) -> NDArray:
    return distortion.survey(partition.batch.rows, partition.batch.weights)


class TrainingSet(Dataset):
    """The partitions that a cluster's workers hold."""

    def __init__(self, partitions: Partitions, distortion: Distortion, count: int, weighted: bool) -> None:
        self.partitions, self.distortion, self.count, self.weighted = partitions, distortion, count, weighted
        self.vector_bytes = sum(recipe.nbytes for recipe in partitions.recipes) // count
        self.local_threads = partitions.cluster.local_threads

    def reduce(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.partitions.reduce(function, *arguments)

    def shuffled(self, cut: Cut, join: Join, count: int) -> AbstractContextManager[Partitions]:
        return shuffled(self.partitions, cut, join, count)

    def arranging(self) -> AbstractContextManager[None]:
        return self.partitions.meanwhile(Partition.arrange)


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
        # A bad W(x) is refused here, early.
        few = PartitionRecipe(source, None, distortion, 0, 1, 0, 0).read()
        size = sum(array[0].nbytes for array in few.arrays if array is not None)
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
    recipes = []
    for first, last in spans:
        start, stop = (int(starts[first]), int(starts[last])) if pictures else (first, last)
        parts = None if inputs else source.part(first, last), weights and weights.part(first, last)
        recipes.append(
            PartitionRecipe(
                *parts, distortion, first, last, start, (stop - start) * (size + 8 * bool(weights))
            )
        )
    return recipes, inputs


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
    with Partitions(cluster, *recipes_of(cluster, source, distortion, weights)) as partitions:
        yield TrainingSet(partitions, distortion, count, weights is not None or not distortion.is_plain)
