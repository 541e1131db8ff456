"""The statistics of a codebook's cells: all that a worker sends back from a search."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.search.tile import aligned
from dvq.kernels.sums.tally import COLUMNS, Sums


@dataclass(frozen=True)
class CellStatistics:
    """The statistics of a codebook's k cells. Those of two sets of vectors add with `+`."""

    count: NDArray  # (k,) vectors of non-zero weight
    mass: NDArray  # (k, 1), or (k, d) under pixel weights: the sum of weights
    residual_sums: NDArray  # (k, d) the weighted sum of vector - codeword
    error: NDArray  # (k,) the weighted sum of squared distances
    far_error: NDArray  # (k,) the largest term of that sum, and
    far: NDArray  # (k, d) the vector that gave it
    # (k, d, d) under a matrix W for each vector: the weighted sum of W. Residuals are then multiplied by W.
    matrix: NDArray | None = None

    def __add__(self, other: "CellStatistics") -> "CellStatistics":
        return CellStatistics(
            self.count + other.count,
            self.mass + other.mass,
            self.residual_sums + other.residual_sums,
            self.error + other.error,
            np.maximum(self.far_error, other.far_error),
            np.where((other.far_error > self.far_error)[:, None], other.far, self.far),
            None if self.matrix is None else self.matrix + other.matrix,
        )

    def __sizeof__(self) -> int:
        return sum(getattr(array, "nbytes", 0) for array in vars(self).values())

    @property
    def width(self) -> int:
        return int(self.far.shape[1])

    def centroids(self, codebook: NDArray) -> NDArray:
        """The best codeword for each cell of `codebook`. An empty cell keeps its own."""
        if self.matrix is None:
            return codebook + self.residual_sums / np.where(self.mass > 0, self.mass, 1)
        used, result = self.mass[:, 0] > 0, np.array(codebook, np.float64)
        result[used] += np.linalg.solve(self.matrix[used], self.residual_sums[used, :, None])[:, :, 0]
        return result


def empty_sums(k: int, d: int, by_pixel: bool) -> Sums:
    """What `tally` adds to."""
    return Sums(np.zeros((k, COLUMNS)), aligned((k, d)), aligned((k * by_pixel, d)))


def summed(sums: Sums, rows: NDArray) -> CellStatistics:
    """The cells, once `rows` have been tallied."""
    count, mass, error, far_error, far_row = sums.totals.T.copy()
    far = rows[far_row.astype(np.intp)] if len(rows) else np.zeros(sums.residual_sums.shape, rows.dtype)
    mass = sums.pixel_mass if len(sums.pixel_mass) else mass[:, None]
    return CellStatistics(count.astype(np.int64), mass, sums.residual_sums, error, far_error, far)
