"""Linear maps of rows, for the distortion measures.

Sums are float64, in a fixed order and without BLAS, so a row's result is the same in any batch.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import kernel


@kernel
def shift_means(rows: NDArray, channels: int, factor: float) -> None:
    """Add to each sample of `rows` (n, d) `factor` times the mean of its channel in that row."""
    pixels = rows.shape[1] // channels
    for row in rows:
        for channel in range(channels):
            total = 0.0
            for i in range(pixels):
                total += row[np.uint64(i * channels + channel)]
            for i in range(pixels):
                row[np.uint64(i * channels + channel)] += total * factor / pixels


@kernel
def multiply(rows: NDArray, matrix: NDArray) -> None:
    """Replace `rows` (n, d) by `rows @ matrix` (d, d)."""
    d = len(matrix)
    sums = np.empty(d)
    for row in rows:
        sums[:] = 0
        for i in range(0, d - 3, 4):
            a, b, c, e = row[i], row[i + 1], row[i + 2], row[i + 3]
            for j in range(d):
                sums[j] += (a * matrix[i, j] + b * matrix[i + 1, j]) + (
                    c * matrix[i + 2, j] + e * matrix[i + 3, j]
                )
        for i in range(d & ~3, d):
            for j in range(d):
                sums[j] += row[i] * matrix[i, j]
        for j in range(d):
            row[j] = sums[j]
