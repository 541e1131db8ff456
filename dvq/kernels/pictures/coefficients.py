"""The transform coder's sums, predictions and contexts."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel

SIZES, CONTEXTS = 21, 32
QUIET = np.float32(1 / 64)  # The magnitude that the lowest context stands for.


@kernel
def add_moments(rows: NDArray, weights: NDArray, moments: NDArray) -> None:
    """Add the weighted outer product of each (row, 1) to `moments` (d + 1, d + 1), in its lower triangle."""
    n, d = rows.shape
    x, w = np.ones((4, d + 1)), np.zeros(4)
    for start in range(0, n, 4):
        for i in range(4):
            row = min(start + i, n - 1)
            w[i] = weights[row] if start + i < n else 0.0
            for j in range(d):
                x[i, j] = rows[row, j]
        for i in range(d + 1):
            a, b, c, e = w[0] * x[0, i], w[1] * x[1, i], w[2] * x[2, i], w[3] * x[3, i]
            for j in range(i + 1):
                moments[i, j] += (a * x[0, j] + b * x[1, j]) + (c * x[2, j] + e * x[3, j])


@kernel
def predict(plane: NDArray, sign: int) -> None:
    """Replace the values of `plane` (h, w) by what their neighbours fail to predict (-1), or undo that (1).

    The prediction is the median of left, above, and left + above - corner.
    """
    h, w = plane.shape
    for down in range(h):
        for across in range(w):
            y, x = (down, across) if sign > 0 else (h - 1 - down, w - 1 - across)
            if x and y:
                left, above = plane[y, x - 1], plane[y - 1, x]
                guess = min(max(left + above - plane[y - 1, x - 1], min(left, above)), max(left, above))
                plane[y, x] += sign * guess
            elif x or y:
                plane[y, x] += sign * plane[max(y - 1, 0), max(x - 1, 0)]


@helper
def _bits(value: np.float32) -> np.int32:
    return np.float32(value).view(np.int32)


@kernel(allocates=False)
def advance(plane: NDArray, recent: NDArray, contexts: NDArray, counts: NDArray) -> None:
    """Add the bit lengths in `plane` (h, w) to `counts` (CONTEXTS, SIZES), and write the next `contexts`.

    `recent` (h + 2, w + 2), float32, is each block's running mean magnitude, within a border. A context
    counts the half octaves from QUIET to that mean, blended with the neighbours'. Files depend on these
    exact float32 operations.
    """
    (h, w), keep, take = plane.shape, np.float32(0.75), np.float32(0.25)
    for y in range(h):
        for x in range(w):
            size = max(int(_bits(np.float32(abs(plane[y, x]))) >> 23) - 126, 0)
            counts[contexts[y, x], np.uint64(min(size, SIZES - 1))] += 1
        here = recent[y + 1]
        for x in range(w):
            here[x + 1] = here[x + 1] * keep + (np.float32(abs(plane[y, x])) + QUIET) * take
    for y in range(h):
        above, here, below = recent[y], recent[y + 1], recent[y + 2]
        for x in range(w):
            around = (above[x + 1] + below[x + 1]) + (here[x] + here[x + 2])
            expected = here[x + 1] * keep + around * np.float32(0.0625)
            contexts[y, x] = min((_bits(expected) >> 22) - (_bits(QUIET) >> 22), CONTEXTS - 1)
