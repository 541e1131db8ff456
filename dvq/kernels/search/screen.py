"""Exact pruning of a long list: scores in 8-bit integers rule out all but the nearest few codewords.

Points and codewords are rounded, which moves each by its *residual*. An inner product is then wrong by at
most each one's residual times the other's length. That is kept as one product of two *margins*: the
codeword's length, and the point's residual plus the usual share of its length. Sums are taken in *blocks* of
components, so that a wide vector is rounded as finely as a narrow one.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.quads import LENGTH, ROUNDER, ZERO, ZEROS, add_quads, cancelling, quad, quad_sums
from dvq.kernels.simd import LANES, Lanes, fma, load, load8, maximum, splat, splat8, sqrt, store

_BLOCK = 64  # Quads. Ending a block costs as much as two more of them.
# Each half of a lane adds up half of a block, whose length rounding may raise by so much.
_LENGTH = LENGTH - np.sqrt(2 * _BLOCK) / 2 - 0.1
_TINY = 1e-15  # The least unit.
_SAFER = 1e-3  # Of a length, added to its residual. It covers float32's rounding of lengths and products.
UNIT, MARGIN, HALF_NORM = range(3)
QUADS = 2  # The first row of those in a rounded tile.


class QuadWords(NamedTuple):
    """A codebook as `screen` takes it. With no rows, nothing is screened."""

    quads: NDArray  # (k, ceil(d / 32) * 8) float32: four signed bytes in each
    starts: NDArray  # (k, blocks) float32: the bits that cancel the points' zero in `add_quads`
    facts: NDArray  # (k, 3) float32: the unit, the margin, and half the squared norm

    @classmethod
    def of(cls, words: NDArray) -> "QuadWords":
        """From words (k, d + 1) as `score` takes them."""
        k, width = len(words), -(-(words.shape[1] - 1) // 32) * 8
        made = cls(*(np.zeros((k, size), float32) for size in (width, -(-width // _BLOCK), 3)))
        if k:
            _write_quads(words, made, made.quads.view(np.int8))
        return made


@helper
def _usual_share(d: int) -> float:
    """A residual over its vector's length, and a tenth more. Where it is greater, the margin makes up."""
    return 1.1 * np.sqrt(min(d, 4 * _BLOCK) / 24) / _LENGTH + _SAFER


@kernel(fastmath={"reassoc", "contract"}, allocates=False)
def _write_quads(words: NDArray, out: QuadWords, values: NDArray) -> None:
    d, width = words.shape[1] - 1, out.quads.shape[1]
    for j in range(len(words)):
        word, own, unit = words[j], values[j], float32(_TINY)
        for first in range(0, d, 4 * _BLOCK):
            low = high = peak = float32(0)
            for i in range(uint64(first), uint64(min(first + 4 * _BLOCK, d))):
                square = word[i] * word[i]
                low += float32(0) if i & uint64(2) else square
                high += square if i & uint64(2) else float32(0)
            for i in range(uint64(first), uint64(min(first + 4 * _BLOCK, d))):
                peak = abs(word[i]) if abs(word[i]) > peak else peak
            unit = max(unit, max(np.sqrt(max(low, high)) / float32(_LENGTH), peak / float32(127)))
        factor, missed = float32(1) / unit, float32(0)
        for i in range(uint64(d)):
            value = np.rint(word[i] * factor)
            own[i] = np.int32(value)
            missed += (word[i] * factor - value) * (word[i] * factor - value)
        for block in range(out.starts.shape[1]):
            sums = splat8(0)
            for i in range(block * _BLOCK, min((block + 1) * _BLOCK, width), 8):
                sums = add_quads(splat8(ZEROS), load8(out.quads, j * width + i), sums)
            out.starts[j, block] = cancelling(sums)
        size, facts = np.sqrt(2 * word[d]) + unit, out.facts[j]
        residual = unit * np.sqrt(missed) + _SAFER * size
        facts[UNIT], facts[MARGIN], facts[HALF_NORM] = unit, max(size, residual / _usual_share(d)), word[d]


@helper
def _four(tile: NDArray, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The components of one quad, which are zero beyond the tile's."""
    i, d, zero = 4 * at, len(tile), splat(0)
    b = load(tile, (i + 1) * LANES) if i + 1 < d else zero
    c = load(tile, (i + 2) * LANES) if i + 2 < d else zero
    return load(tile, i * LANES), b, c, load(tile, (i + 3) * LANES) if i + 3 < d else zero


@kernel(allocates=False)
def round_tile(tile: NDArray, out: NDArray) -> None:
    """Write a tile (d, LANES) to `out` (QUADS + ceil(d / 4), LANES): its units, margins and quads."""
    width, zero, unit, norm = len(out) - QUADS, splat(0), splat(_TINY), splat(0)
    for first in range(0, width, _BLOCK):
        low = high = peak = zero
        for at in range(first, min(first + _BLOCK, width)):
            a, b, c, d = _four(tile, at)
            a, b, c, d = a * a, b * b, c * c, d * d
            low, high, peak = (
                low + (a + b),
                high + (c + d),
                maximum(peak, maximum(maximum(a, b), maximum(c, d))),
            )
        most = maximum(maximum(low, high) * splat(_LENGTH**-2), peak * splat((ZERO - 1.0) ** -2))
        unit, norm = maximum(unit, sqrt(most)), norm + low + high
    factor, rounder, missed = splat(1) / unit, splat(ROUNDER + ZERO), zero
    for at in range(width):
        a, b, c, d = _four(tile, at)
        a, b, c, d = a * factor, b * factor, c * factor, d * factor
        e, f, g, h = a + rounder, b + rounder, c + rounder, d + rounder
        store(out, (QUADS + at) * LANES, quad(e, f, g, h))
        a, b, c, d = a - (e - rounder), b - (f - rounder), c - (g - rounder), d - (h - rounder)
        missed = missed + (fma(a, a, b * b) + fma(c, c, d * d))
    size = sqrt(norm) + unit
    residual = fma(sqrt(missed), unit, size * splat(_SAFER))
    store(out, UNIT * LANES, unit)
    store(out, MARGIN * LANES, fma(size + residual, splat(_usual_share(len(tile))), residual))


@helper
def _lower_bound(sums: Lanes, points: NDArray, facts: NDArray) -> Lanes:
    lowered = fma(load(points, MARGIN * LANES), splat(-facts[MARGIN]), splat(facts[HALF_NORM]))
    return fma(sums * splat(facts[UNIT]), load(points, UNIT * LANES), lowered)


@helper
def upper_bound(lower: Lanes, points: NDArray, words: QuadWords, word: int) -> Lanes:
    """On a codeword's score, given what `screen` wrote."""
    return fma(load(points, MARGIN * LANES), splat(2 * words.facts[word, MARGIN]), lower)


@kernel(allocates=False)
def screen(points: NDArray, words: QuadWords, ids: NDArray, first: int, last: int, scores: NDArray) -> None:
    """As `score`, for a rounded tile, but `scores` get lower bounds."""
    width, quads, starts, facts = len(points) - QUADS, words.quads, words.starts, words.facts
    for j in range(first, last, 3):  # Three codewords leave registers for the products.
        w0, w1, w2 = ids[uint64(j)], ids[uint64(j + 1)], ids[uint64(j + 2)]
        for block in range(0, width, _BLOCK):
            at = uint64(block) // uint64(_BLOCK)
            a0, a1, a2 = splat(starts[w0, at]), splat(starts[w1, at]), splat(starts[w2, at])
            for i in range(uint64(block), uint64(min(block + _BLOCK, width))):
                rounded = load(points, (QUADS + np.int64(i)) * LANES)
                a0 = add_quads(rounded, splat(quads[w0, i]), a0)
                a1 = add_quads(rounded, splat(quads[w1, i]), a1)
                a2 = add_quads(rounded, splat(quads[w2, i]), a2)
            a0, a1, a2 = quad_sums(a0), quad_sums(a1), quad_sums(a2)
            if block:
                a0, a1 = a0 + load(scores, j * LANES), a1 + load(scores, (j + 1) * LANES)
                a2 = a2 + load(scores, (j + 2) * LANES)
            if block + _BLOCK >= width:
                a0, a1 = _lower_bound(a0, points, facts[w0]), _lower_bound(a1, points, facts[w1])
                a2 = _lower_bound(a2, points, facts[w2])
            store(scores, j * LANES, a0)
            store(scores, (j + 1) * LANES, a1)
            store(scores, (j + 2) * LANES, a2)
