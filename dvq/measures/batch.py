"""Vectors in the search space, with their weights."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.kernels.forms import compact, frozen
from dvq.kernels.search.vectors import Vectors
from dvq.kernels.sums.cells import CellStatistics, empty_sums, summed
from dvq.kernels.sums.tally import tally

# With fewer codewords or rows, arranging vectors for a single search costs more than pruning saves.
_PRUNED_WORDS, _PRUNED_ROWS = 192, 2048


class Batch(NamedTuple):
    """Rows z = A f(x), on which a measure is a weighted squared distance."""

    rows: NDArray  # (n, d)
    weights: NDArray | None = None  # (n,)
    pixel_weights: NDArray | None = None  # (n, d)
    matrices: NDArray | None = None  # (n, d, d); never together with pixel weights
    grids: tuple[tuple[int, int], ...] = ()  # The rows and columns of blocks of each picture in `rows`.

    @classmethod
    def join(cls, batches: Iterable["Batch"]) -> "Batch":
        """One batch with the rows of all. There must be at least one."""
        parts = list(batches)
        if len(parts) == 1:
            return parts[0]
        grids = tuple(grid for part in parts for grid in part.grids)
        parts = [part for part in parts if len(part.rows)] or parts[:1]
        if any(part.weights is not None for part in parts):
            parts = [p._replace(weights=np.ones(len(p.rows))) if p.weights is None else p for p in parts]
        weights, by_pixel, matrices = map(_joined, zip(*(part.arrays[1:] for part in parts), strict=True))
        return cls(np.concatenate([part.rows for part in parts]), weights, by_pixel, matrices, grids)

    @property
    def arrays(self) -> tuple[NDArray | None, ...]:
        """The rows and each kind of weight."""
        return self[:4]

    def take(self, picks: NDArray | slice) -> "Batch":
        """Some of the rows, with their weights."""
        pick = (lambda a: a[picks]) if isinstance(picks, slice) else (lambda a: a.take(picks, axis=0))
        weights, by_pixel, matrices = (None if array is None else pick(array) for array in self.arrays[1:])
        return Batch(pick(self.rows), weights, by_pixel, matrices)

    def columns(self, start: int, stop: int) -> "Batch":
        """Some of the components. They must not be coupled to the others by matrices."""
        self.require_diagonal()
        weights = None if self.pixel_weights is None else self.pixel_weights[:, start:stop]
        return self._replace(rows=self.rows[:, start:stop], pixel_weights=weights)

    def require_diagonal(self) -> None:
        if self.matrices is not None:
            raise InputError("a weight function that gives full matrices needs the memoryless scheme")

    def vectors(self, *, prune: bool = True) -> Vectors:
        """These rows, ready to search."""
        return Vectors(self.rows, self.weights, self.pixel_weights, self.matrices, prune=prune)

    def cells(self, labels: NDArray, codebook: NDArray) -> CellStatistics:
        """The statistics of the rows under these labels, whether or not their codewords are the nearest."""
        (k, d), by_pixel, rows = codebook.shape, self.pixel_weights is not None, compact(self.rows)
        weights = frozen(np.zeros(0) if self.weights is None else self.weights, np.float64)
        pixel_weights = frozen(np.zeros((0, d)) if self.pixel_weights is None else self.pixel_weights, "f4")
        sums = empty_sums(k, d, by_pixel)
        tally(rows, weights, pixel_weights, 0, len(rows), labels.astype("f4"), frozen(codebook, "f8"), sums)
        return summed(sums, rows)


def _joined(weights: Sequence[NDArray | None]) -> NDArray | None:
    given = [each for each in weights if each is not None]
    assert len(given) in (0, len(weights))
    return np.concatenate(given) if given else None


def for_one_search(batch: Batch, k: int) -> Vectors:
    """A batch, made ready to be searched once among k codewords."""
    return batch.vectors(prune=k >= _PRUNED_WORDS and len(batch.rows) >= _PRUNED_ROWS)


def nearest_labels(batch: Batch, codebook: NDArray) -> NDArray:
    """The nearest codeword of each vector, (n,) int32."""
    return for_one_search(batch, len(codebook)).labels(codebook)
