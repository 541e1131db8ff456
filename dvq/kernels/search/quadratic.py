"""What the search needs under a full weight matrix for each vector.

(x − y)ᵀ W (x − y) is an inner product of (W x, W) with (−2 y, y yᵀ), plus a term without y. So the register
tile scores it as it does any other, and float64 decides among the codewords that rounding leaves close.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import frozen
from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.arrange import dot
from dvq.kernels.search.prune import rounding
from dvq.kernels.simd import LANES


@kernel(allocates=False)
def _write_features(centred: NDArray, matrices: NDArray, features: NDArray) -> None:
    """Write each row's W x and the lower triangle of W, over the trace of W: no choice depends on that."""
    n, d = centred.shape
    for row in range(n):
        trace, at = 0.0, d
        for i in range(d):
            trace += matrices[row, i, i]
        for i in range(d):
            features[row, i] = dot(matrices[row, i], centred[row]) / trace
            for j in range(i + 1):
                features[row, at] = matrices[row, i, j] / trace
                at += 1


@helper
def matrix_distance(x: NDArray, matrix: NDArray, y: NDArray, gap: NDArray) -> float:
    result = 0.0
    for i in range(len(x)):
        gap[i] = x[i] - y[i]
    for i in range(len(x)):
        result += gap[i] * dot(matrix[i], gap)
    return result


class Quadratic(NamedTuple):
    """Rows, as the search takes them under positive definite matrices."""

    matrices: NDArray  # (n, d, d) float64
    features: NDArray  # (n, d (d + 3) / 2) float32: what a tile holds
    margins: NDArray  # float32, for whole tiles: twice what a row adds to a score's rounding
    centre: NDArray  # (d,) and
    unit: float  # of the rows in `features`
    gap: NDArray  # (d,) scratch

    @classmethod
    def of(cls, rows: NDArray, matrices: NDArray) -> "Quadratic":
        (n, d), matrices = rows.shape, frozen(matrices, np.float64)
        centre = np.median(rows[:: n // 512 + 1], axis=0) if n else np.zeros(d)
        unit = max(float(np.abs(centred := rows - centre).max(initial=0)), 1e-280) / 2**20
        centred /= unit
        _write_features(centred, matrices, features := np.empty((n, d * (d + 3) // 2), np.float32))
        margins = np.pad(_rounding(d) * np.einsum("nd,nd->n", centred, centred) + 1e-25, (0, -n % LANES))
        return cls(
            matrices, frozen(features, np.float32), margins.astype(np.float32), centre, unit, np.empty(d)
        )

    def words(self, codebook: NDArray) -> tuple[NDArray, NDArray]:
        """The codewords as `score` takes them, and how far above that each true score may lie."""
        centred = codebook - self.centre
        # A codeword too far away for float32 is left to float64, by a margin that holds every score.
        far = np.abs(centred).max(axis=1) / 1e12 > self.unit
        centred = np.where(far[:, None], 0, centred) / self.unit
        slack = np.where(far, 1e37, _rounding(len(self.centre)) * np.einsum("kd,kd->k", centred, centred))
        i, j = np.tril_indices(centred.shape[1])
        words = np.c_[-centred, centred[:, i] * centred[:, j] / (1 + (i == j)), -slack]
        return np.ascontiguousarray(words, np.float32), (2 * slack).astype(np.float32)


def _rounding(d: int) -> float:
    # With a trace of 1, a score's terms add up to at most |x|² / 2 + |y|² in size.
    return 2 * float(rounding.py_func(d * (d + 3) // 2))
