"""The search under a full weight matrix for each vector.

(x − y)ᵀ W (x − y) is an inner product of (W x, W) with (−2 y, y yᵀ), plus a term without y. So the register
tile scores it as it does any other, and float64 decides among the codewords that rounding leaves close.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.arrange import add_scaled, dot
from dvq.kernels.search.prune import rounding
from dvq.kernels.search.tile import SPARE, fill, score
from dvq.kernels.simd import LANES, bits_le, load, lowest_bit, minimum, splat
from dvq.kernels.sums.cells import CellStatistics


class MatrixStatistics(NamedTuple):
    """`CellStatistics`, whose centroid is (Σ W)⁻¹ Σ W x."""

    count: NDArray  # type: ignore[assignment]
    mass: NDArray  # (k, 1) the mean diagonal of `matrix`
    residual_sums: NDArray  # (k, d) the weighted sum of W (vector - codeword)
    error: NDArray
    far_error: NDArray
    far: NDArray
    matrix: NDArray  # (k, d, d) the weighted sum of W

    def __add__(self, other: "MatrixStatistics") -> "MatrixStatistics":  # type: ignore[override]
        return MatrixStatistics(
            *(CellStatistics(*self[:6]) + CellStatistics(*other[:6])), self.matrix + other.matrix
        )

    def centroids(self, codebook: NDArray) -> NDArray:
        """The best codeword for each cell of `codebook`. An empty cell keeps its own."""
        used, result = self.mass[:, 0] > 0, np.array(codebook, np.float64)
        result[used] += np.linalg.solve(self.matrix[used], self.residual_sums[used, :, None])[:, :, 0]
        return result


@kernel(_nrt=False)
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
def _distance(x: NDArray, matrix: NDArray, y: NDArray, gap: NDArray) -> float:
    result = 0.0
    for i in range(len(x)):
        gap[i] = x[i] - y[i]
    for i in range(len(x)):
        result += gap[i] * dot(matrix[i], gap)
    return result


@kernel
def _search(
    rows: NDArray, matrices: NDArray, features: NDArray, row_margins: NDArray, codebook: NDArray,
    words: NDArray, margins: NDArray, ids: NDArray, labels: NDArray, distances: NDArray,
) -> None:  # fmt: skip
    """Write `labels` (n,), and lower `distances` (n,) from infinity. The lowest index wins a tie.

    A codeword's true score lies between its float32 score and that plus its margin, give or take half the
    row's margin. `row_margins` fills whole tiles.
    """
    (n, width), k = features.shape, len(codebook)
    tile, scores = np.empty((width, LANES), np.float32), np.empty((k + SPARE, LANES), np.float32)
    gain, shift, gap = np.ones(8, np.float32), np.zeros(width, np.float32), np.empty(rows.shape[1])
    for start in range(0, n, LANES):
        fill(features, start, gain, shift, tile)
        score(tile, words, ids, np.int64(0), k, scores, scores[k + SPARE - 1])
        limit = splat(np.inf)
        for word in range(k):
            limit = minimum(limit, load(scores, word * LANES) + splat(margins[word]))
        limit += load(row_margins, start)
        for word in range(k):
            close = bits_le(load(scores, word * LANES), limit) & ((1 << min(n - start, LANES)) - 1)
            while close:
                row = start + lowest_bit(close)
                close &= close - 1
                exact = _distance(rows[row], matrices[row], codebook[word], gap)
                if exact < distances[row]:
                    labels[row], distances[row] = word, exact


@kernel
def _tally(
    rows: NDArray, weights: NDArray, matrices: NDArray, codebook: NDArray, labels: NDArray, errors: NDArray,
    residual_sums: NDArray, sums: NDArray, far_error: NDArray, far: NDArray,
) -> None:  # fmt: skip
    """Add each row to its cell's `residual_sums` (k, d) and `sums` (k, d, d), and keep each cell's worst row."""
    for row in range(len(rows)):
        word, weight = labels[row], weights[row]
        for i in range(rows.shape[1]):
            add_scaled(sums[word, i], weight, matrices[row, i])
            add_scaled(residual_sums[word], weight * (rows[row, i] - codebook[word, i]), matrices[row, i])
        if errors[row] > far_error[word]:
            far_error[word] = errors[row]
            for i in range(rows.shape[1]):
                far[word, i] = rows[row, i]


def _own(array: Any) -> NDArray:
    """The one kind of array that these kernels are compiled for."""
    return np.require(array, np.float64, ["C", "A", "W", "E"])


class MatrixVectors:
    """`Vectors`, whose distance is weight * (x − y)ᵀ W (x − y), for positive definite W (n, d, d)."""

    def __init__(self, rows: NDArray, weights: NDArray | None, matrices: NDArray) -> None:
        n, d = rows.shape
        self._rows, self._matrices = _own(rows), _own(matrices)
        self._weights = np.ones(n) if weights is None else _own(weights)
        self._centre = np.median(self._rows[:: n // 512 + 1], axis=0) if n else np.zeros(d)
        centred = self._rows - self._centre
        self._unit = max(float(np.abs(centred).max(initial=0)), 1e-280) / 2**20
        centred /= self._unit
        self._features = np.empty((n, d * (d + 3) // 2), np.float32)
        _write_features(centred, self._matrices, self._features)
        self._features.flags.writeable = False
        # With a trace of 1, a score's terms add up to at most |x|² / 2 + |y|² in size.
        self._rounding = 2 * float(rounding.py_func(self._features.shape[1]))
        margins = self._rounding * np.einsum("nd,nd->n", centred, centred) + 1e-25
        self._margins = np.pad(margins, (0, -n % LANES)).astype(np.float32)
        self._labels = np.zeros(n, np.int32)
        self.work = 0

    def __len__(self) -> int:
        return len(self._rows)

    def labels(self, codebook: NDArray) -> NDArray:
        return self.nearest(codebook)[0]

    def last_labels(self) -> NDArray:
        return self._labels.copy()

    def nearest(self, codebook: NDArray) -> tuple[NDArray, NDArray]:
        codebook, k = _own(codebook), len(codebook)
        if codebook.shape[1] != self._rows.shape[1] or not k:
            raise ValueError(f"a codebook of shape {codebook.shape} does not fit rows {self._rows.shape}")
        ids, distances = np.minimum(np.arange(k + SPARE, dtype=np.uint32), k - 1), np.full(len(self), np.inf)
        points = self._rows, self._matrices, self._features, self._margins
        _search(*points, codebook, *self._words(codebook), ids, self._labels, distances)
        self.work = k * len(self)
        return self.last_labels(), distances

    def cells(self, codebook: NDArray) -> MatrixStatistics:
        (labels, distances), (k, d) = self.nearest(codebook), codebook.shape
        errors = distances * self._weights
        residual_sums, sums, far_error, far = (
            np.zeros((k, d)),
            np.zeros((k, d, d)),
            np.zeros(k),
            np.zeros((k, d)),
        )
        points = self._rows, self._weights, self._matrices
        _tally(*points, _own(codebook), labels, errors, residual_sums, sums, far_error, far)
        count, mass = np.bincount(labels[self._weights > 0], minlength=k), sums.trace(0, 1, 2)[:, None] / d
        return MatrixStatistics(
            count, mass, residual_sums, np.bincount(labels, errors, k) * 1.0, far_error, far, sums
        )

    def take(self, picks: NDArray | slice = slice(None)) -> tuple[NDArray, NDArray, None, NDArray]:
        """The rows, weights, no pixel weights, and matrices at `picks`."""
        return self._rows[picks], self._weights[picks], None, self._matrices[picks]

    def weights(self) -> NDArray:
        return self._weights.copy()

    def _words(self, codebook: NDArray) -> tuple[NDArray, NDArray]:
        """The codewords as `score` takes them, and their margins."""
        centred = codebook - self._centre
        # A codeword too far away for float32 is left to float64, by a margin that holds every score.
        far = np.abs(centred).max(axis=1) / 1e12 > self._unit
        centred = np.where(far[:, None], 0, centred) / self._unit
        slack = np.where(far, 1e37, self._rounding * np.einsum("kd,kd->k", centred, centred))
        i, j = np.tril_indices(centred.shape[1])
        words = np.c_[-centred, centred[:, i] * centred[:, j] / (1 + (i == j)), -slack]
        return np.ascontiguousarray(words, np.float32), (2 * slack).astype(np.float32)
