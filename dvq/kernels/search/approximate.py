"""The approximate search: 8-bit rows against a list of 8-bit codewords.

Rows come in *groups*, each round a centre. Rows and codewords are taken relative to that centre, scaled to
one length, and rounded. The search is exact for those rounded vectors, which lie within a few per cent of
their distance from the centre. Codewords lie across the lanes, so rows keep their natural layout.

`screen.py` multiplies bytes too, but must prove its bounds, and so rounds float32 tiles again in each search;
here rows are rounded once, and kept in a quarter of the memory.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.quads import LENGTH, ROUNDER, ZERO, ZEROS, add_quads, cancelling, low_bytes, quad_sums
from dvq.kernels.search.tile import aligned
from dvq.kernels.simd import (
    LANES,
    Lanes,
    bits_le,
    fma,
    largest,
    load,
    load8,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    splat8,
    store,
    total,
    transpose8,
    where_le,
)

MAX_WIDTH = 8192  # Beyond this, vectors of the greatest length have too few bits in each component.
CHUNK = 48  # So many rows meet a tile of codewords while it is in the first cache.
_MARGIN = 0.75  # About three deviations of the rounding in a difference of scores, in units times distance.
_COUNTING = np.arange(8, dtype=float32)


def padded(d: int) -> int:
    """How many bytes a rounded vector takes."""
    return d + -d % 32


class ByteRows(NamedTuple):
    """Vector i is about its group's centre plus `units[i] * values[i]`."""

    quads: NDArray  # (n, padded(d) / 4) float32: four signed bytes in each, the `values`
    units: NDArray  # (n,) float32
    norms: NDArray  # (n,) float32: half the squared length of `units[i] * values[i]`
    starts: NDArray  # (n,) float32: the bits that cancel the codewords' zero in `add_quads`

    @classmethod
    def empty(cls, n: int, d: int) -> "ByteRows":
        return cls(np.empty((n, padded(d) // 4), float32), *(np.empty(n, float32) for _ in range(3)))


class Scratch(NamedTuple):
    """Working memory for lists of up to m codewords. `search_rows` leaves its results in the last three."""

    gap: NDArray  # (padded(d),) float32
    quads: NDArray  # (8, that / 4) float32
    tiles: NDArray  # (m / LANES, that / 4, LANES) float32: four bytes in each
    units: NDArray  # (m,) float32, negated
    norms: NDArray  # (m,) float32
    lanes: NDArray  # (CHUNK, 3, LANES) float32: each lane's best score, its second, and the best one's tile
    # The same memory. Where LLVM sees that, it writes only the lanes that change, which AMD does slowly.
    new_lanes: NDArray
    ranks: NDArray  # (CHUNK,) int32: the place of the nearest codeword on the list
    nearest: NDArray  # (CHUNK,) float32: its squared distance
    second: NDArray  # (CHUNK,) float32: that of the next

    @classmethod
    def of(cls, d: int, m: int) -> "Scratch":
        d, m = padded(d), m + -m % LANES
        shapes = (m // LANES, d // 4, LANES), (2, m), (CHUNK, 3, LANES), (6, d // 2)
        tiles, (units, norms), lanes, rest = (aligned(shape, float32) for shape in shapes)
        results = [np.zeros(CHUNK, kind) for kind in (int32, float32, float32)]
        gap, quads = rest[:2].reshape(d), rest[2:].reshape(8, d // 4)
        return cls(gap, quads, tiles, units, norms, lanes, lanes, *results)


@helper
def without_overlap(values: Lanes, seen: int) -> Lanes:
    """Eight values with zeros for the first `seen`: a vector's last eight may overlap those before."""
    return where_le(splat8(seen), load8(_COUNTING, 0), values, splat8(0))


@helper
def _subtract(rows: NDArray, row: int, centre: NDArray, gap: NDArray) -> tuple[float, float]:
    """Write `rows[row] - centre` to `gap`. Returns its squared length, and its largest component's size."""
    d, even, odd, high, low = len(centre), splat8(0), splat8(0), splat8(0), splat8(0)
    for i in range(0, d - 15, 16):
        a, b = (
            load8(rows, row * d + i) - load8(centre, i),
            load8(rows, row * d + i + 8) - load8(centre, i + 8),
        )
        store(gap, i, a)
        store(gap, i + 8, b)
        even, odd = fma(a, a, even), fma(b, b, odd)
        high, low = maximum(high, maximum(a, b)), minimum(low, minimum(a, b))
    for i in range(d & ~15, d * (d >= 8), 8):
        at = min(i, d - 8)
        a = load8(rows, row * d + at) - load8(centre, at)
        store(gap, at, a)
        even, high, low = fma(without_overlap(a, i - at), a, even), maximum(high, a), minimum(low, a)
    squares, peak = total(even + odd), largest(maximum(high, splat8(0) - low))
    for j in range(uint64(d * (d < 8))):
        gap[j] = float32(rows[row, j]) - centre[j]
        squares, peak = squares + gap[j] * gap[j], max(peak, abs(gap[j]))
    return squares, peak


@helper
def _round(
    rows: NDArray, row: int, centre: NDArray, gap: NDArray, limit: int, zero: int, out: NDArray, at: int
) -> tuple[np.floating, np.floating]:
    """Write `rows[row] - centre` to `out[at]` in whole units from `zero`.

    Returns the unit, and half the squared length. `gap` is scratch, zero beyond the centre's width.
    """
    squares, peak = _subtract(rows, row, centre, gap)
    length = float32(LENGTH) - np.sqrt(float32(len(centre))) / float32(2)  # Rounding may add the rest.
    unit = max(np.sqrt(squares) / length, peak / float32(limit), float32(1e-30))
    factor, rounder, even, odd = splat8(float32(1) / unit), splat8(ROUNDER + zero), splat8(0), splat8(0)
    for i in range(0, len(gap), 32):
        a, b = fma(load8(gap, i), factor, rounder), fma(load8(gap, i + 8), factor, rounder)
        c, e = fma(load8(gap, i + 16), factor, rounder), fma(load8(gap, i + 24), factor, rounder)
        store(out, (at * len(gap) + i) >> 2, low_bytes((a, b, c, e)))
        a, b, c, e = a - rounder, b - rounder, c - rounder, e - rounder
        even, odd = even + fma(a, a, b * b), odd + fma(c, c, e * e)
    return unit, total(even + odd) * unit * unit / float32(2)


@kernel(allocates=False)
def round_rows(
    rows: NDArray, picks: NDArray, centres: NDArray, groups: NDArray, gap: NDArray, out: ByteRows
) -> None:
    """Write `rows[picks]`, each relative to its float32 centre `centres[groups]`, to `out`."""
    quads, zeros = out.quads, splat8(ZEROS)
    for at in range(len(picks)):
        out.units[at], out.norms[at] = _round(rows, picks[at], centres[groups[at]], gap, 127, 0, quads, at)
        sums = splat8(0)
        for i in range(0, quads.shape[1], 8):
            sums = add_quads(zeros, load8(quads, at * quads.shape[1] + i), sums)
        out.starts[at] = cancelling(sums)


@kernel(allocates=False)
def round_list(codebook: NDArray, listed: NDArray, centre: NDArray, s: Scratch) -> None:
    """Lay out the codewords `codebook[listed]`, float32, relative to a centre, for `search_rows`."""
    width, quads = s.tiles.shape[1], s.quads
    for first in range(0, len(listed), 8):
        for j in range(first, min(first + 8, len(listed))):
            unit, s.norms[j] = _round(
                codebook, np.int64(listed[j]), centre, s.gap, ZERO - 1, ZERO, quads, j - first
            )
            s.units[j] = -unit
        for i in range(0, width, 8):
            columns = transpose8(
                (
                    load8(quads, i),
                    load8(quads, i + width),
                    load8(quads, i + 2 * width),
                    load8(quads, i + 3 * width),
                    load8(quads, i + 4 * width),
                    load8(quads, i + 5 * width),
                    load8(quads, i + 6 * width),
                    load8(quads, i + 7 * width),
                )
            )
            for column in range(8):
                store(s.tiles, (first // LANES * width + i + column) * LANES + first % LANES, columns[column])
    for j in range(len(listed), len(listed) + -len(listed) % LANES):
        s.units[j], s.norms[j] = 0, np.inf


@helper
def _keep_best_two(s: Scratch, at: int, tile: int, unit: float, sums: Lanes) -> None:
    """Keep each lane's two best scores for one row."""
    score = fma(quad_sums(sums) * splat(unit), load(s.units, tile * LANES), load(s.norms, tile * LANES))
    at *= 3 * LANES
    best = load(s.lanes, at)
    second, tiles = load(s.lanes, at + LANES), load(s.lanes, at + 2 * LANES)
    store(s.new_lanes, at, minimum(best, score))
    store(s.new_lanes, at + LANES, minimum(second, maximum(best, score)))
    store(s.new_lanes, at + 2 * LANES, where_le(best, score, tiles, splat(tile)))


@kernel(allocates=False)
def search_rows(rows: ByteRows, first: int, count: int, m: int, s: Scratch) -> None:
    """Search a list of m codewords for count <= CHUNK rows from `first` on. The first wins a tie."""
    quads, starts, last = rows.quads, rows.starts, first + count - 1
    for at in range(0, 3 * (count + -count % 3), 3):
        store(s.lanes, at * LANES, splat(np.inf))
        store(s.lanes, (at + 1) * LANES, splat(np.inf))
        store(s.lanes, (at + 2) * LANES, splat(0))
    for tile in range(-(-m // LANES)):
        base = tile * s.tiles.shape[1] * LANES
        for at in range(0, count, 3):  # Three rows leave registers for the products.
            r0, r1, r2 = (
                uint64(first + at),
                uint64(min(first + at + 1, last)),
                uint64(min(first + at + 2, last)),
            )
            a0, a1, a2 = splat(starts[r0]), splat(starts[r1]), splat(starts[r2])
            for i in range(uint64(quads.shape[1])):
                words = load(s.tiles, base + np.int64(i) * LANES)
                a0 = add_quads(words, splat(quads[r0, i]), a0)
                a1 = add_quads(words, splat(quads[r1, i]), a1)
                a2 = add_quads(words, splat(quads[r2, i]), a2)
            _keep_best_two(s, at, tile, rows.units[r0], a0)
            _keep_best_two(s, at + 1, tile, rows.units[r1], a1)
            _keep_best_two(s, at + 2, tile, rows.units[r2], a2)
    for at in range(count):
        scores = load(s.lanes, 3 * at * LANES)
        best = smallest(scores)
        first_tile = smallest(
            where_le(scores, splat(best), load(s.lanes, (3 * at + 2) * LANES), splat(np.inf))
        )
        tied = bits_le(scores, splat(best))
        lane = lowest_bit(tied & bits_le(load(s.lanes, (3 * at + 2) * LANES), splat(first_tile)) | 1 << LANES)
        second = smallest(where_le(scores, splat(best), load(s.lanes, (3 * at + 1) * LANES), scores))
        norm = rows.norms[first + at]
        s.ranks[at], s.nearest[at] = int(first_tile) * LANES + lane, 2 * max(best + norm, 0)
        s.second[at] = 2 * max((best if tied & (tied - 1) else second) + norm, 0)


@helper
def exact_distance(rows: NDArray, row: int, codebook: NDArray, word: int) -> float:
    """Squared, in float32, and added in the same order on every processor."""
    d, even, odd = rows.shape[1], splat8(0), splat8(0)
    for i in range(0, d - 15, 16):
        a = load8(rows, row * d + i) - load8(codebook, word * d + i)
        b = load8(rows, row * d + i + 8) - load8(codebook, word * d + i + 8)
        even, odd = fma(a, a, even), fma(b, b, odd)
    for i in range(d & ~15, d * (d >= 8), 8):
        at = min(i, d - 8)
        a = load8(rows, row * d + at) - load8(codebook, word * d + at)
        even = fma(without_overlap(a, i - at), a, even)
    squares = total(even + odd)
    for j in range(uint64(d * (d < 8))):
        gap = float32(rows[row, j]) - codebook[word, j]
        squares += gap * gap
    return squares


@helper
def rounding_margin(row_unit: float, s: Scratch, at: int, rank: int, d: int) -> float:
    """By how much rounding may have misjudged a row's best score, that of the codeword at `rank`."""
    unit = row_unit - s.units[rank]
    return _MARGIN * unit * np.sqrt(2 * s.nearest[at] + d * unit * unit)


@helper
def decide(
    rows: NDArray, row: int, codebook: NDArray, listed: NDArray, s: Scratch, at: int, margin: float
) -> int:
    """The rank that float32 chooses among the scores within `margin` of the best."""
    scores, rank = load(s.lanes, 3 * at * LANES), 0
    least: float | float32 = float32(np.inf)
    limit = splat(smallest(scores) + margin)
    lanes, crowded = bits_le(scores, limit), bits_le(load(s.lanes, (3 * at + 1) * LANES), limit)
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        first, step = np.int64(s.lanes[at, 2, lane]) * LANES + lane, len(listed)
        if crowded >> lane & 1:  # The place of a lane's second score is not known, so all are tried.
            first, step = lane, LANES
        for place in range(first, len(listed), step):
            distance = exact_distance(rows, row, codebook, np.int64(listed[place]))
            if distance < least:
                least, rank = distance, place
    return rank


@kernel(allocates=False)
def label_rows(
    rounded: ByteRows, centre: NDArray, codebook: NDArray, counting: NDArray, rows: NDArray, s: Scratch,
    labels: NDArray, distances: NDArray,
) -> None:  # fmt: skip
    """Write the `labels` of rows that are `rounded` round one centre; and `distances`, if they have rows.

    `counting` is 0, 1, ... k - 1. Where rounding leaves the choice in doubt, float32 decides.
    """
    round_list(codebook, counting, centre, s)
    for first in range(0, len(rows), CHUNK):
        count = min(CHUNK, len(rows) - first)
        search_rows(rounded, first, count, len(counting), s)
        for at in range(count):
            row, word = first + at, int(s.ranks[at])
            if not 0 <= word < len(counting):  # The row overflows float32.
                word = 0
            margin = rounding_margin(rounded.units[row], s, at, word, rows.shape[1])
            if s.second[at] - s.nearest[at] <= 2 * margin:
                word = decide(rows, row, codebook, counting, s, at, margin)
            labels[row] = word
            if len(distances):
                distances[row] = exact_distance(rows, row, codebook, word)
