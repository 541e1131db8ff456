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


def write_rounded(rows: NDArray, picks: NDArray, centres: NDArray, groups: NDArray, out: ByteRows) -> None:
    """Round the `narrowed` rows at `picks`, each relative to its centre `centres[groups]`."""
    gap = np.zeros(padded(rows.shape[1]), np.float32)
    round_rows(rows, frozen(picks, np.int64), frozen(centres, np.float32), frozen(groups, np.int32), gap, out)


class RoundedVectors:
    """Vectors (n, d), each rounded relative to the centre of its group. By default there is one group."""

    def __init__(self, rows: NDArray, centres: NDArray, groups: NDArray | None = None) -> None:
        self._rows, self._centres = narrowed(rows), frozen(centres, np.float32)
        groups = np.zeros(len(rows), np.int32) if groups is None else groups
        self._picks = frozen(np.argsort(groups.astype(np.uint16), kind="stable"), np.int64)
        self._bounds = groups[self._picks].searchsorted(np.arange(len(centres) + 1))
        rounded = ByteRows.empty(*rows.shape)
        write_rounded(self._rows, self._picks, centres, groups[self._picks], rounded)
        self._rounded = all_frozen(rounded)

    def labels(self, codebook: NDArray, lists: NDArray | None = None) -> NDArray:
        """For each vector, nearly always the nearest codeword on its group's list, (n,) int32."""
        return self._search(codebook, lists, np.zeros(0, np.float32))

    def nearest(self, codebook: NDArray) -> tuple[NDArray, NDArray]:
        """The labels among all codewords, and the float32 distances to them."""
        distances = np.empty(len(self._rows), np.float32)
        return self._search(codebook, None, distances), distances

    def _search(self, codebook: NDArray, lists: NDArray | None, distances: NDArray) -> NDArray:
        (n, d), words = self._rows.shape, frozen(codebook, np.float32)
        if lists is None:
            lists = np.broadcast_to(np.arange(len(words)), (len(self._centres), len(words)))
        labels, scratch, lists = np.empty(n, np.int32), Scratch.of(d, lists.shape[1]), frozen(lists, np.int32)
        given = self._rounded, self._bounds, self._centres, lists, words, self._rows, self._picks
        label_rows(*given, scratch, labels, distances)
        return labels
