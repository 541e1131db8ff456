"""Vectors of length 1."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import fma, load8d, splat8d, total

_SAFE = 1e-280, 1e280  # A sum of squares beyond these may have vanished or overflowed in part.


@helper
def _squares(rows: NDArray, at: int, scale: float) -> float:
    d, sums = rows.shape[1], splat8d(0)
    for i in range(0, d - 7, 8):
        values = load8d(rows, at * d + i) * splat8d(scale)
        sums = fma(values, values, sums)
    squares = total(sums)
    for i in range(d & ~7, d):
        squares += (rows[at, i] * scale) ** 2
    return squares


@kernel(allocates=False)
def normalize(rows: NDArray) -> None:
    """Scale each of `rows` (n, d) to length 1. A row of zeros becomes the direction of (1, ..., 1)."""
    for at in range(len(rows)):
        row, scale = rows[at], 1.0
        squares = _squares(rows, at, scale)
        if not _SAFE[0] < squares < _SAFE[1]:
            largest = 0.0
            for value in row:
                largest = max(largest, abs(value))
            if largest == 0:
                row[:], largest = 1, 1.0
            scale = 1 / max(largest, 1e-300)
            squares = _squares(rows, at, scale)
        shrink = 1 / np.sqrt(squares)
        for i in range(np.uint64(len(row))):
            row[i] = row[i] * scale * shrink
