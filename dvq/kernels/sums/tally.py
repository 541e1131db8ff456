"""The float64 half of the search: exact distances, and each cell's sums."""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import fma, load8d, splat8d, store, total

# The columns of `Sums.totals`.
COUNT, MASS, ERROR, FAR_ERROR, FAR_ROW, COLUMNS = range(6)


class Sums(NamedTuple):
    """What the search adds to, for each of k cells, in float64. With no rows, it adds nothing."""

    totals: NDArray  # (k, COLUMNS)
    residual_sums: NDArray  # (k, d): the weighted sum of vector - codeword
    pixel_mass: NDArray  # (k, d) under pixel weights: the sum of weights


@helper
def distance(rows: NDArray, pixel_weights: NDArray, row: int, codebook: NDArray, word: int) -> float:
    """The squared distance from a row to a codeword. `pixel_weights` may have no rows."""
    d, by_pixel = codebook.shape[1], len(pixel_weights) > 0
    squares = splat8d(0)
    for i in range(0, d - 7, 8):
        gap = load8d(rows, row * d + i) - load8d(codebook, word * d + i)
        squares = fma(gap * load8d(pixel_weights, row * d + i) if by_pixel else gap, gap, squares)
    result = total(squares)
    for i in range(d & ~7, d):
        weight = pixel_weights[row, i] if by_pixel else 1.0
        result += weight * (rows[row, i] - codebook[word, i]) ** 2
    return result


@kernel(allocates=False)
def tally(
    rows: NDArray, weights: NDArray, pixel_weights: NDArray, start: int, stop: int, labels: NDArray,
    codebook: NDArray, sums: Sums,
) -> None:  # fmt: skip
    """Add rows [start, stop) to the `sums` of their `labels`. Either kind of weight may have no rows.

    Sums are of vector - codeword, which stay small and exact however far from zero the data lies.
    """
    d, first, last = codebook.shape[1], uint64(start), uint64(stop)
    for row in range(first, last):
        weight, word = weights[row] if len(weights) else 1.0, np.uint32(labels[row])
        if len(pixel_weights) == 0 and d % 8 == 0:
            error = _tally_eights(rows, row, weight, codebook, word, sums.residual_sums, d)
        else:
            error = _tally_any(rows[row], pixel_weights, row, weight, codebook[word], word, sums)
        _add_totals(sums.totals, word, row, weight, error)


@helper
def _add_totals(totals: NDArray, word: int, row: int, weight: float, error: float) -> None:
    totals[word, COUNT] += weight > 0
    totals[word, MASS] += weight
    totals[word, ERROR] += error
    if error > totals[word, FAR_ERROR]:
        totals[word, FAR_ERROR], totals[word, FAR_ROW] = error, row


@helper
def _tally_eights(
    rows: NDArray, row: int, weight: float, codebook: NDArray, word: int, residual_sums: NDArray, d: int
) -> float:  # fmt: skip
    """Add one vector whose width `d` is a multiple of eight; return its weighted error."""
    x, c, squares = np.int64(row) * d, np.int64(word) * d, splat8d(0)
    for i in range(d >> 3):
        gap = load8d(rows, x + 8 * i) - load8d(codebook, c + 8 * i)
        squares = fma(gap, gap, squares)
        store(residual_sums, c + 8 * i, fma(gap, splat8d(weight), load8d(residual_sums, c + 8 * i)))
    return weight * total(squares)


@helper
def _tally_any(
    x: NDArray, pixel_weights: NDArray, row: int, weight: float, c: NDArray, word: int, sums: Sums
) -> float:
    """Add one vector of any width, with or without pixel weights; return its weighted error."""
    d, by_pixel, residual_sums = len(x), len(pixel_weights) > 0, sums.residual_sums[word]
    squares = splat8d(0)
    for i in range(0, d - 7, 8):
        w, gap = splat8d(weight), load8d(x, i) - load8d(c, i)
        if by_pixel:
            w *= load8d(pixel_weights[row], i)
            store(sums.pixel_mass[word], i, load8d(sums.pixel_mass[word], i) + w)
        squares = fma(gap * w, gap, squares)
        store(residual_sums, i, fma(gap, w, load8d(residual_sums, i)))
    error = total(squares)
    for j in range(uint64(d & ~7), uint64(d)):
        one_weight, one_gap = weight, x[j] - c[j]
        if by_pixel:
            one_weight *= pixel_weights[row, j]
            sums.pixel_mass[word, j] += one_weight
        error += one_weight * one_gap * one_gap
        residual_sums[j] += one_weight * one_gap
    return error
