"""The sums of one mini-batch, for the cells that it touches.

They are float32 sums of rounded rows, with the moments that choose splits; `tally.py` has the exact ones.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.approximate import CHUNK, ByteRows, Scratch, round_list, search_rows, without_overlap
from dvq.kernels.simd import Lanes, fma, load8, splat8, store, total

# The columns of `TouchedCells.totals`. All but the first are weighted. A cell's *utility* is what the error
# would rise by without its codeword. The last two are moments of the residuals along the cell's axis.
COUNT, MASS, ERROR, UTILITY, SQUARES, CUBES, COLUMNS = range(7)
RANK_BINS = 16


class Groups(NamedTuple):
    """Rounded vectors, sorted by their g groups."""

    rows: ByteRows
    values: NDArray  # `rows.quads`, seen as int8
    weights: NDArray  # (n,) float32
    centres: NDArray  # (g, d) float32
    bounds: NDArray  # (g + 1,) int64: each group's first row


class Draw(NamedTuple):
    """The rows that a mini-batch takes from each of g groups, and the codewords that they may choose."""

    firsts: NDArray  # (g,) int64: counted from the group's start; the rows wrap round at its end
    counts: NDArray  # (g,) int64
    scales: NDArray  # (g,) float32: what the group's weights are multiplied by
    lists: NDArray  # int32: group i has the codewords `lists[ends[i] : ends[i + 1]]`
    ends: NDArray  # (g + 1,) int64


class TouchedCells(NamedTuple):
    """Sums for t cells of a codebook."""

    cells: NDArray  # (t,) int32, all different
    totals: NDArray  # (t, COLUMNS) float64
    residuals: NDArray  # (t, d) float32: the weighted sum of r = vector - centroid
    spreads: NDArray  # (t, d) float32, or (0, d): that of (r · axis) r, a step of the power iteration


@helper
def _residual(data: Groups, row: int, group: int, means: NDArray, cell: int, at: int, gap: NDArray) -> Lanes:
    """Eight components of a row less its cell's centroid. They are also written to `gap`."""
    d = means.shape[1]
    offset = load8(data.centres, group * d + at) - load8(means, cell * d + at)
    values = fma(splat8(data.rows.units[row]), load8(data.values, row * data.values.shape[1] + at), offset)
    store(gap, at, values)
    return values


@helper
def _add_row(
    data: Groups, row: int, group: int, means: NDArray, cell: int, weight: float, gap: NDArray, out: NDArray,
    place: int,
) -> float:  # fmt: skip
    """Write a row's residual to `gap`, and add it to `out[place]`. Returns its squared length."""
    d, even, odd, weights = means.shape[1], splat8(0), splat8(0), splat8(weight)
    for i in range(0, d - 15, 16):
        a, b = (
            _residual(data, row, group, means, cell, i, gap),
            _residual(data, row, group, means, cell, i + 8, gap),
        )
        even, odd = fma(a, a, even), fma(b, b, odd)
        store(out, place * d + i, fma(weights, a, load8(out, place * d + i)))
        store(out, place * d + i + 8, fma(weights, b, load8(out, place * d + i + 8)))
    for i in range(d & ~15, d * (d >= 8), 8):
        at = min(i, d - 8)
        a = without_overlap(_residual(data, row, group, means, cell, at, gap), i - at)
        even = fma(a, a, even)
        store(out, place * d + at, fma(weights, a, load8(out, place * d + at)))
    squares = total(even + odd)
    for j in range(uint64(d * (d < 8))):
        gap[j] = data.rows.units[row] * float32(data.values[row, j]) + (
            data.centres[group, j] - means[cell, j]
        )
        out[place, j] += weight * gap[j]
        squares += gap[j] * gap[j]
    return squares


@helper
def _dot(vector: NDArray, rows: NDArray, row: int) -> float:
    """`vector · rows[row]`, added in the same order on every processor."""
    d, even, odd = rows.shape[1], splat8(0), splat8(0)
    for i in range(0, d - 15, 16):
        even = fma(load8(vector, i), load8(rows, row * d + i), even)
        odd = fma(load8(vector, i + 8), load8(rows, row * d + i + 8), odd)
    for i in range(d & ~15, d * (d >= 8), 8):
        at = min(i, d - 8)
        even = fma(without_overlap(load8(vector, at), i - at), load8(rows, row * d + at), even)
    result = total(even + odd)
    for j in range(uint64(d * (d < 8))):
        result += vector[j] * rows[row, j]
    return result


@helper
def _add_scaled(out: NDArray, place: int, factor: float, vector: NDArray) -> None:
    d, factors = out.shape[1], splat8(factor)
    for i in range(0, d - 7, 8):
        store(out, place * d + i, fma(factors, load8(vector, i), load8(out, place * d + i)))
    if d > 8 and d & 7:
        last = without_overlap(load8(vector, d - 8), -d & 7)
        store(out, place * d + d - 8, fma(factors, last, load8(out, place * d + d - 8)))
    for j in range(d * (d < 8)):
        out[place, j] += factor * vector[j]


@helper
def _clear(rows: NDArray, row: int) -> None:
    for j in range(uint64(rows.shape[1])):
        rows[row, j] = 0


@kernel(allocates=False)
def sum_batch(
    data: Groups, draw: Draw, codebook: NDArray, means: NDArray, axes: NDArray, s: Scratch, places: NDArray,
    out: TouchedCells, by_rank: NDArray,
) -> int:  # fmt: skip
    """Search rows in `codebook`, write their sums to `out`, and return how many cells they touched.

    codebook, means, axes (k, d) float32: the codewords, the centroids, and each cell's axis, of any length.
    With no axes, `out` needs no spreads. places (k,) int32 comes in as -1, and gets each cell's row in `out`.
    by_rank (g, RANK_BINS): each row's utility is added, by where on its group's list its codeword is.
    """
    touched, totals = 0, out.totals
    for group in range(len(draw.counts)):
        at, left, size = draw.firsts[group], draw.counts[group], data.bounds[group + 1] - data.bounds[group]
        listed = draw.lists[draw.ends[group] : draw.ends[group + 1]]
        if left:
            round_list(codebook, listed, data.centres[group], s)
        while left:
            first, count = data.bounds[group] + at, min(CHUNK, left, size - at)
            at, left = (at + count) % size, left - count
            search_rows(data.rows, first, count, len(listed), s)
            for i in range(count):
                row, cell = first + i, np.int64(listed[s.ranks[i]])
                if places[cell] < 0:
                    places[cell], out.cells[touched] = touched, cell
                    _clear(totals, touched)
                    _clear(out.residuals, touched)
                    if len(axes):
                        _clear(out.spreads, touched)
                    touched += 1
                place, weight = np.int64(places[cell]), data.weights[row] * draw.scales[group]
                squares = _add_row(data, row, group, means, cell, weight, s.gap, out.residuals, place)
                # A lone codeword has no second, and is as useful as can be.
                utility = np.float64(weight) * min(s.second[i] - s.nearest[i], 1e30)
                totals[place, COUNT] += draw.scales[group]
                totals[place, MASS] += weight
                totals[place, ERROR] += np.float64(weight) * squares
                totals[place, UTILITY] += utility
                by_rank[group, s.ranks[i] * RANK_BINS // len(listed)] += utility
                if len(axes):
                    along = np.float64(_dot(s.gap, axes, cell))
                    totals[place, SQUARES] += weight * along * along
                    totals[place, CUBES] += weight * along * along * along
                    _add_scaled(out.spreads, place, float32(weight * along), s.gap)
    return touched


@kernel(allocates=False)
def add_rows(out: NDArray, places: NDArray, rows: NDArray, factors: NDArray, first: int, last: int) -> None:
    """`out[places] += factors[places, None] * rows` in float32, for the places from `first` up to `last`."""
    for row in range(len(rows)):
        place = np.int64(places[row])
        if first <= place < last:
            _add_scaled(out, place, factors[place], rows[row])


@kernel(fastmath={"reassoc", "contract"}, allocates=False)
def normalize_axes(axes: NDArray, before: NDArray, lengths: NDArray, first: int, last: int) -> None:
    """Scale `axes[first:last]` to length 1, and write their `lengths`. One of none is as it was `before`."""
    for cell in range(first, last):
        axis, old, squares = axes[cell], before[cell], 0.0
        for j in range(uint64(len(axis))):
            squares += np.float64(axis[j]) * axis[j]
        lengths[cell] = np.sqrt(squares)
        factor = float32(1 / lengths[cell])
        for j in range(uint64(len(axis))):
            axis[j] = axis[j] * factor if squares > 1e-70 else old[j]
