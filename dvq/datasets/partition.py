"""A worker's part of a training set, and how a set is cut into partitions."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.kernels.search.vectors import Vectors
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion
from dvq.readers.base import ArraySource, PictureSource, VectorSource, check_values, missing_rows, unusable

MOST_VALUES = 1 << 23  # In a partition: 32 MB of float32, so that a worker's threads can each hold a few.
_LEAST_VALUES = 1 << 19  # Fewer are not worth a task.
_MAX_WEIGHT = 1e100  # Times a squared distance, and summed, it still fits float64.


class Partition:
    """Vectors in the search space: as a `batch` in their own order, or arranged for the search.

    `start` is the number of the first in the whole set.
    """

    def __init__(self, read: Callable[[], Batch], start: int) -> None:
        self._read, self.start = read, start
        self._batch: Batch | None = None
        self._vectors: Vectors | None = None
        self._weighted = False
        self._searched: NDArray | None = None
        self._view: tuple[str, Partition] | None = None
        self.grids: tuple[tuple[int, int], ...] = ()  # Known once the partition has been read.

    @property
    def batch(self) -> Batch:
        if self._batch is None:
            self._batch = self._read()
            self.grids, self._weighted = self._batch.grids, self._batch.weights is not None
        return self._batch

    @property
    def _ready(self) -> Vectors:
        if self._vectors is None:
            # The batch is dropped to halve the memory. Whoever needs it again has it read again.
            self._vectors, self._batch = self.batch.vectors(), None
        return self._vectors

    def view(self, name: str, transform: Callable[[Batch], Batch]) -> "Partition":
        """These vectors, transformed. The last view is kept, under its name."""
        if self._view is None or self._view[0] != name:
            self._view = name, Partition(partial(_transformed, weakref.proxy(self), transform), self.start)
        return self._view[1]

    def transient(self) -> "Partition":
        """These vectors for one use. What is read for it is not kept."""
        return (
            self
            if self._batch is not None or self._vectors is not None
            else Partition(self._read, self.start)
        )

    def arrange(self) -> None:
        """Do now what the first search would."""
        _ = self._ready

    def cells(self, codebook: NDArray, prices: NDArray | None = None) -> CellStatistics:
        """The statistics of one Lloyd iteration."""
        self._searched = None
        cells, self._searched = self._ready.cells(codebook, prices), codebook if prices is None else None
        return cells

    def nearest(self, codebook: NDArray) -> tuple[NDArray, NDArray]:
        """Each vector's nearest codeword, and its distance."""
        self._searched = None
        return self._ready.nearest(codebook)

    def labels(self, codebook: NDArray) -> NDArray:
        """Each vector's nearest codeword, with no new search if `cells` has just found it."""
        if self._searched is not None and np.array_equal(self._searched, codebook):
            return self._ready.last_labels()
        self._searched = None
        return self._ready.labels(codebook)

    def weights(self) -> tuple[int, NDArray | None]:
        """How many vectors there are, and the weight of each unless all are 1."""
        if self._vectors is not None:
            return len(self._vectors), self._vectors.weights() if self._weighted else None
        return len(self.batch.rows), self.batch.weights

    def take(self, picks: NDArray) -> Batch:
        """Some of the vectors."""
        if self._vectors is not None:
            return Batch(*self._vectors.take(picks))
        return self.batch.take(picks)


def _transformed(parent: Partition, transform: Callable[[Batch], Batch]) -> Batch:
    return transform(parent.batch)


@dataclass(frozen=True)
class PartitionRecipe:
    """The recipe of one partition: rows, or whole pictures, from `first` up to `last`."""

    source: VectorSource | PictureSource | None  # None when the rows come as an input.
    weights: VectorSource | None
    distortion: Distortion
    first: int
    last: int
    start: int
    nbytes: int
    skips: bool = False  # Whether rows with NaN are left out.

    def load(self, *given: NDArray) -> Partition:
        return Partition(partial(self.read, *given), self.start)

    def read(self, rows: NDArray | None = None) -> Batch:
        return self.read_kept(rows)[0]

    def read_kept(self, rows: NDArray | None = None) -> tuple[Batch, NDArray | None]:
        """The batch, and which of the source's rows it holds; None if all."""
        source = self.source
        if isinstance(source, PictureSource):
            return Batch.join(self._picture(source.read(at)) for at in range(self.first, self.last)), None
        if source is None:
            source = ArraySource(np.asarray(rows), self.first, self.last)
        rows = source.read(self.first, self.last)
        kept = None if not self.skips or (missing := missing_rows(rows)) is None else ~missing
        rows, weights = rows if kept is None else rows[kept], self._weights(kept)
        if not len(rows):  # A user's function need not take an empty array.
            some = self.distortion.vectors(
                np.ones((1, rows.shape[1]), rows.dtype), None if weights is None else np.ones(1)
            )
            return some.take(slice(0)), kept
        if weights is not None and (void := unusable(rows) & (weights == 0)).any():
            rows = np.where(void[:, None], rows.dtype.type(0), rows)
        check_values(rows, source, self.first, kept)
        return self.distortion.vectors(rows, weights), kept

    def _picture(self, pixels: NDArray) -> Batch:
        assert self.distortion.layout is not None
        shape = (*pixels.shape[:2], self.distortion.layout.channels)
        return self.distortion.picture(np.broadcast_to(pixels, shape))  # Grey pictures join a colour set.

    def _weights(self, kept: NDArray | None) -> NDArray | None:
        if self.weights is None:
            return None
        weights = self.weights.read(self.first, self.last)[:, 0].astype(np.float64)
        valid = (weights >= 0) & (weights <= _MAX_WEIGHT)
        if not (valid := valid if kept is None else valid | ~kept).all():  # An area may be masked too.
            row = int(valid.argmin())
            raise InputError(
                f"the weight of row {self.first + row} is {weights[row]:g}; "
                f"weights must be from 0 to {_MAX_WEIGHT:g}"
            )
        return weights if kept is None else weights[kept]


def _partition_count(values: int) -> int:
    """A power of two, which spreads evenly over most machines: eight where the data allows, or more."""
    # Each partition prepares the codebook anew, and a small one prunes less: eight pay only on a large set.
    wanted = 8 if values >= 32 * _LEAST_VALUES else min(4, values // _LEAST_VALUES)
    count = max(-(-values // MOST_VALUES), wanted, 1)
    return 1 << (count - 1).bit_length() if count <= 16 else count


def row_spans(count: int, width: int) -> list[tuple[int, int]]:
    """The rows of each partition. They depend on the shape alone, so that sums do too."""
    parts = min(_partition_count(count * width), count)
    if parts <= 16:
        return list(pairwise(count * part // parts for part in range(parts + 1)))
    step = 1 << (MOST_VALUES // width).bit_length() - 1  # A power of two, as the chunks of a store are.
    return list(pairwise([*range(0, count, step), count]))


def picture_spans(starts: NDArray, width: int) -> list[tuple[int, int]]:
    """The pictures of each partition, given the first vector of each picture and then the count of all."""
    parts = _partition_count(int(starts[-1]) * width)
    cuts = np.searchsorted(starts, np.linspace(0, starts[-1], parts + 1)[:-1])
    return list(pairwise(np.unique([*cuts, len(starts) - 1]).tolist()))
