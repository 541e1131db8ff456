"""A training set on a cluster."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition, PartitionRecipe, picture_spans, row_spans
from dvq.engine import Cluster, FutureOr, Partitions
from dvq.engine.arrays import persist_if_fits, rereads
from dvq.engine.grouping import GroupedRows, Rows
from dvq.engine.reduction import Sum
from dvq.errors import DvqWarning, InputError
from dvq.measures import Distortion
from dvq.measures.distortion import Surveys
from dvq.readers.base import PictureSource, VectorSource

Source = VectorSource | PictureSource
_MANY_REREADS = 4  # Of each chunk in a pass. Beyond this the user is told, as ingesting would soon repay.


def _survey(partition: Partition, distortion: Distortion) -> Surveys:
    return distortion.survey(partition.batch.rows, partition.batch.weights)


class TrainingSet(Dataset):
    """The partitions that a cluster's workers hold."""

    def __init__(
        self, partitions: Partitions[Partition], distortion: Distortion, count: int, weighted: bool
    ) -> None:
        self.partitions, self.distortion, self.count, self.weighted = partitions, distortion, count, weighted
        self.vector_bytes = sum(recipe.nbytes for recipe in partitions.recipes) // count
        self.cluster, self.local_threads = partitions.cluster, partitions.cluster.local_threads

    def reduce(self, function: Callable[..., Sum], *arguments: object) -> Sum:
        return self.partitions.reduce(function, *arguments)

    def grouped(self, rows_of: Callable[[Partition], Rows], firsts: NDArray, nbytes: int) -> GroupedRows:
        return GroupedRows(self.partitions, rows_of, firsts, nbytes)

    def arranging(self) -> AbstractContextManager[None]:
        return self.partitions.preparing(Partition.arrange)


def vector_starts(source: Source, layout: Layout | None) -> NDArray:
    """The number of each picture's first vector, and last the count of all vectors."""
    if isinstance(source, VectorSource):
        return np.array([0, source.shape[0]])
    assert layout is not None
    grids = -(-source.shapes[:, :2] // (layout.height, layout.width))
    return np.concatenate([[0], np.cumsum(grids.prod(axis=1))])


def _skips(source: Source) -> bool:
    return isinstance(source, VectorSource) and source.skips


def _length(partition: Partition) -> int:
    return partition.weights()[0]


class VectorForm(NamedTuple):
    """A source's vectors, as its measure makes them."""

    nbytes: int  # About what a worker keeps: the vector and its weights, its place, its label and its sketch.
    is_euclidean: bool


def form_of(source: Source, distortion: Distortion, weights: VectorSource | None) -> VectorForm:
    """It reads one row or picture at most."""
    beside = 8 + 72 * (distortion.width >= 32)
    if distortion.is_plain:
        size = distortion.width * (1 if source.dtype == np.uint8 else max(source.dtype.itemsize, 4))
        return VectorForm(size + beside, True)
    if distortion.needs_survey:  # What is learned from the data changes no vector's form.
        known = tuple(measure for measure in distortion.measures if not measure.needs_survey)
        distortion = replace(distortion, measures=known)
    # A bad W(x) is refused here, early. No other measure needs a real row, which may be dear to read.
    if isinstance(source, VectorSource) and "function" not in distortion.names:
        few = distortion.vectors(np.ones((1, distortion.width), source.dtype))
    else:
        few = PartitionRecipe(source, weights, distortion, 0, 1, 0, 0, _skips(source)).read()
    size = sum(array.itemsize * math.prod(array.shape[1:]) for array in few.arrays if array is not None)
    return VectorForm(size + beside, few.pixel_weights is None and few.matrices is None)


def recipes_of(
    cluster: Cluster, source: Source, distortion: Distortion, weights: VectorSource | None = None
) -> tuple[list[PartitionRecipe], Sequence[FutureOr[NDArray]]]:
    """The recipes of a source's partitions, and their inputs if the cluster holds the data already."""
    cluster.require(source.locations)
    starts, width = vector_starts(source, distortion.layout), distortion.width
    pictures = isinstance(source, PictureSource)
    size, skips = form_of(source, distortion, weights).nbytes, _skips(source)
    values = max(width, size // 32)  # A matrix for each vector makes smaller partitions.
    spans = picture_spans(starts, values) if pictures else row_spans(int(starts[-1]), values)
    source, inputs = persist_if_fits(source, cluster, spans)
    if not inputs and (times := rereads(source, spans)) > _MANY_REREADS:
        message = (
            "the cube is too large to hold, and its chunks lie across the cells, "
            f"so each is decoded {times} times "
            "a pass; `dvq ingest` it once, or rechunk it with the features whole"
        )
        warnings.warn(message, DvqWarning, stacklevel=2)
    recipes = []
    for first, last in spans:
        start, stop = (int(starts[first]), int(starts[last])) if pictures else (first, last)
        parts = None if inputs else source.part(first, last), weights and weights.part(first, last)
        recipes.append(
            PartitionRecipe(
                *parts, distortion, first, last, start, (stop - start) * (size + 8 * bool(weights)), skips
            )
        )
    return recipes, inputs


@contextmanager
def training_set(
    cluster: Cluster, source: Source, distortion: Distortion, weights: VectorSource | None = None
) -> Iterator[TrainingSet]:
    """Have the workers read and keep a source.

    The set's `distortion` is fitted to the data, and its `count` is without the rows that were skipped.
    """
    if distortion.needs_survey:
        plain = Distortion.parse(None, distortion.width, distortion.layout)
        with training_set(cluster, source, plain, weights) as signal:
            distortion = distortion.fitted(signal.reduce(_survey, distortion))
    count = int(vector_starts(source, distortion.layout)[-1])
    with Partitions(cluster, *recipes_of(cluster, source, distortion, weights)) as partitions:
        if _skips(source) and not (count := partitions.reduce(_length)):
            raise InputError(
                "every vector has a missing value. If one column or time step is missing throughout, "
                "leave it out"
            )
        training = TrainingSet(partitions, distortion, count, weights is not None or not distortion.is_plain)
        training.is_euclidean = form_of(source, distortion, weights).is_euclidean
        yield training
