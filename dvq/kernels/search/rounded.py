"""A set of vectors, made ready for the approximate search."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import all_frozen, frozen
from dvq.kernels.search.approximate import ByteRows, Scratch, label_rows, padded, round_rows

MAX_DISTANCE = 1e24  # Squared. Sums of greater ones may overflow float32.


def middle_of(vectors: NDArray) -> NDArray:
    """A point among them, where float32 and rounding are finest. One far vector would take a mean away."""
    return np.asarray(np.partition(vectors, len(vectors) // 2, axis=0)[len(vectors) // 2])


def narrowed(rows: NDArray) -> NDArray:
    """The rows in one of the two number types that the approximate search reads."""
    with np.errstate(over="ignore"):
        return frozen(rows, np.uint8 if rows.dtype == np.uint8 else np.float32)


def write_rounded(rows: NDArray, centres: NDArray, groups: NDArray, out: ByteRows) -> None:
    """Round `narrowed` rows, each relative to its centre `centres[groups]`."""
    every, gap = frozen(np.arange(len(rows)), np.int64), np.zeros(padded(rows.shape[1]), np.float32)
    round_rows(rows, every, frozen(centres, np.float32), frozen(groups, np.int32), gap, out)


class RoundedVectors:
    """Vectors (n, d), rounded relative to a `middle` (d,)."""

    def __init__(self, rows: NDArray, middle: NDArray) -> None:
        self._rows, self._middle, rounded = (
            narrowed(rows),
            frozen(middle, np.float32),
            ByteRows.empty(*rows.shape),
        )
        write_rounded(self._rows, middle[None], np.zeros(len(rows), np.int32), rounded)
        self._rounded = all_frozen(rounded)

    def labels(self, codebook: NDArray) -> NDArray:
        """For each vector, nearly always the nearest codeword, (n,) int32."""
        return self._search(codebook, np.zeros(0, np.float32))

    def nearest(self, codebook: NDArray) -> tuple[NDArray, NDArray]:
        """The labels, and the float32 distances to them."""
        distances = np.empty(len(self._rows), np.float32)
        return self._search(codebook, distances), distances

    def _search(self, codebook: NDArray, distances: NDArray) -> NDArray:
        (n, d), k = self._rows.shape, len(codebook)
        words, counting, labels = (
            frozen(codebook, np.float32),
            frozen(np.arange(k), np.int32),
            np.empty(n, np.int32),
        )
        label_rows(
            self._rounded, self._middle, words, counting, self._rows, Scratch.of(d, k), labels, distances
        )
        return labels
