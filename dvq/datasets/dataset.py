"""What a design sees of its data: partitions of vectors that can be summed over, and views of them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.partition import Partition
from dvq.engine import Cluster
from dvq.engine.grouping import GroupedRows, Rows
from dvq.engine.reduction import Sum
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion

_Result = TypeVar("_Result")
_Derive = Callable[[Partition], Partition]
Transform = Callable[[Batch], Batch]


class Dataset(ABC):
    """Weighted vectors in the search space of `distortion`, on a cluster or in memory."""

    cluster: Cluster  # Where its partitions are.
    distortion: Distortion
    count: int  # Vectors, of any weight.
    vector_bytes: int  # About what one takes, with its weights.
    local_threads: int  # How many threads the driver may use for work on a sample.
    weighted: bool = True  # False if every weight is known to be 1.
    is_euclidean: bool = True  # False if each vector's components are known to have weights of their own.

    @abstractmethod
    def reduce(self, function: Callable[..., Sum], *arguments: object) -> Sum:
        """The sum, by `+`, of `function(partition, *arguments)`: the same bit for bit on any workers."""

    @abstractmethod
    def grouped(self, rows_of: Callable[[Partition], Rows], firsts: NDArray, nbytes: int) -> GroupedRows:
        """What `rows_of` makes of the partitions, grouped by cell on the workers. See `GroupedRows`."""

    def streamed(self) -> "Dataset":
        """The same vectors, which the workers read for each pass and do not keep."""
        return _Mapped(self, Partition.transient, self.distortion, self.weighted)

    def total(self, function: Callable[[Batch], Sum]) -> Sum:
        """The sum of `function` over the batches."""
        return self.reduce(_of_batch, function)

    def cells(self, codebook: NDArray) -> CellStatistics:
        """The statistics of one Lloyd iteration."""
        return self.reduce(_search, codebook)

    def constrain(self, codebook: NDArray) -> NDArray:
        """The allowed codewords nearest to these centroids."""
        return self.distortion.constrain(codebook)

    def arranging(self) -> AbstractContextManager[None]:
        """Have the workers make ready for a search, while the caller leaves the set alone."""
        return nullcontext()

    @cached_property
    def census(self) -> tuple[int, float]:
        """How many vectors have any weight, and the sum of the weights."""
        count, weight = self.reduce(_census) if self.weighted else (self.count, self.count)
        return int(count), float(weight)

    def view(self, transform: Transform, width: int | None = None) -> "Dataset":
        """Each batch, transformed: to its residuals, say, or a rotation, or the rows of one cell.

        Workers keep the partitions of the view that was used last. Its codewords are not constrained.
        """
        of = partial(Partition.view, name=os.urandom(8).hex(), transform=transform)
        return _Mapped(self, of, Distortion((), width or self.distortion.width), weighted=True)

    def columns(self, start: int, stop: int) -> "Dataset":
        """A view of some components."""
        return self.view(partial(Batch.columns, start=start, stop=stop), stop - start)


class _Mapped(Dataset):
    """Each of its partitions is made from one of its parent's."""

    def __init__(self, parent: Dataset, of: _Derive, distortion: Distortion, weighted: bool) -> None:
        self._parent, self._of, self.distortion, self.weighted = parent, of, distortion, weighted
        self.count, self.vector_bytes = parent.count, parent.vector_bytes
        self.cluster, self.local_threads = parent.cluster, parent.local_threads

    def reduce(self, function: Callable[..., Sum], *arguments: object) -> Sum:
        return self._parent.reduce(_of_view, self._of, function, *arguments)

    def grouped(self, rows_of: Callable[[Partition], Rows], firsts: NDArray, nbytes: int) -> GroupedRows:
        return self._parent.grouped(partial(_of_view, of=self._of, function=rows_of), firsts, nbytes)


def _search(partition: Partition, codebook: NDArray) -> CellStatistics:
    return partition.cells(codebook)


def _of_batch(partition: Partition, function: Callable[[Batch], Sum]) -> Sum:
    return function(partition.batch)


def _of_view(
    partition: Partition, of: _Derive, function: Callable[..., _Result], *arguments: object
) -> _Result:
    return function(of(partition), *arguments)


def _census(partition: Partition) -> NDArray:
    count, weights = partition.weights()
    return np.array([count, count] if weights is None else [np.count_nonzero(weights), weights.sum()], float)
