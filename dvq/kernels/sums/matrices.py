"""The statistics of cells under a full weight matrix for each vector."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import kernel
from dvq.kernels.search.arrange import add_scaled
from dvq.kernels.sums.cells import CellStatistics


@kernel
def _tally(
    rows: NDArray, weights: NDArray, matrices: NDArray, codebook: NDArray, labels: NDArray, errors: NDArray,
    residual_sums: NDArray, sums: NDArray, far_error: NDArray, far: NDArray,
) -> None:  # fmt: skip
    """Add each row to its cell's `residual_sums` (k, d) and `sums` (k, d, d); keep each cell's worst row."""
    for row in range(len(rows)):
        word, weight = labels[row], weights[row]
        for i in range(rows.shape[1]):
            add_scaled(sums[word, i], weight, matrices[row, i])
            add_scaled(residual_sums[word], weight * (rows[row, i] - codebook[word, i]), matrices[row, i])
        if errors[row] > far_error[word]:
            far_error[word] = errors[row]
            for i in range(rows.shape[1]):
                far[word, i] = rows[row, i]


def matrix_cells(
    rows: NDArray, weights: NDArray, matrices: NDArray, codebook: NDArray, labels: NDArray, distances: NDArray
) -> CellStatistics:
    """The statistics of rows that lie at these distances from the codewords of their labels."""
    (k, d), errors = codebook.shape, distances * weights
    residual_sums, sums, far_error, far = (np.zeros(shape) for shape in ((k, d), (k, d, d), k, (k, d)))
    _tally(rows, weights, matrices, codebook, labels, errors, residual_sums, sums, far_error, far)
    count, mass = np.bincount(labels[weights > 0], minlength=k), sums.trace(0, 1, 2)[:, None] / d
    return CellStatistics(
        count, mass, residual_sums, np.bincount(labels, errors, k) * 1.0, far_error, far, sums
    )
