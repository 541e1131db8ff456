"""Exact pruning of a long list: scores in 16-bit integers rule out all but the nearest few codewords.

Each point and each codeword is scaled to the length `_LENGTH` and rounded. That moves it by at most
sqrt(d) / 2, which bounds the error of an inner product.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.pairs import add_products, as_floats, pair
from dvq.kernels.simd import LANES, fma, load, maximum, minimum, splat, sqrt, store

_LENGTH = 32000  # No component passes 16 bits, and no inner product 32.
_TINY = 1e-20  # A shorter vector is scaled as if this were its squared norm.


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def write_pairs(words: NDArray, pairs: NDArray, integers: NDArray) -> None:
    """Lay out words (k, d + 1) in pairs (k, ceil(d / 2) + 2): integers, their unit, and half the norm.

    `integers` is `pairs`, zeroed and seen as int16.
    """
    d, width = words.shape[1] - 1, pairs.shape[1] - 2
    for j in range(len(words)):
        unit = np.float32(np.sqrt(max(2 * words[j, d], _TINY)) / _LENGTH)
        factor = np.float32(1) / unit
        for i in range(d):
            integers[j, i] = np.int32(np.rint(words[j, i] * factor))
        pairs[j, width], pairs[j, width + 1] = unit, words[j, d]


@helper
def _bracket(sums: Any, units: Any, error: Any, word: NDArray, scores: NDArray, j: int) -> Any:
    """Write a lower bound on a codeword's score to scores[j], and return an upper bound."""
    unit, half_norm = units * splat(word[np.uint64(len(word) - 2)]), splat(word[np.uint64(len(word) - 1)])
    store(scores, j * LANES, fma(as_floats(sums) - error, unit, half_norm))
    return fma(as_floats(sums) + error, unit, half_norm)


@kernel(_nrt=False)
def screen(
    tile: NDArray, norm: NDArray, paired: NDArray, pairs: NDArray, ids: NDArray, first: int, last: int,
    scores: NDArray, best: NDArray,
) -> None:  # fmt: skip
    """As `score`, but `scores` get lower bounds, and `best` is lowered to the least upper bound.

    tile (d, LANES); norm (LANES,): its squared norms; paired (ceil(d / 2), LANES) is scratch.
    """
    d, width = len(tile), np.uint64(pairs.shape[1] - 2)
    units = sqrt(maximum(load(norm, 0), splat(_TINY))) * splat(1 / _LENGTH)
    factors = splat(1) / units
    for i in range(0, d, 2):
        second = load(tile, (i + 1) * LANES) if i + 1 < d else splat(0)
        store(paired, (i >> 1) * LANES, pair(load(tile, i * LANES) * factors, second * factors))
    # The surplus over _LENGTH covers float32's rounding of lengths and products.
    error, least = splat(1.02 * _LENGTH * np.sqrt(d) + d), load(best, 0)
    for j in range(first, last, 3):  # Three codewords leave registers for the products.
        at = np.uint64(j)
        w0, w1, w2 = pairs[ids[at]], pairs[ids[at + np.uint64(1)]], pairs[ids[at + np.uint64(2)]]
        a0 = a1 = a2 = splat(0)
        for i in range(width):
            points = load(paired, np.int64(i) * LANES)
            a0 = add_products(points, splat(w0[i]), a0)
            a1 = add_products(points, splat(w1[i]), a1)
            a2 = add_products(points, splat(w2[i]), a2)
        least = minimum(_bracket(a0, units, error, w0, scores, j), least)
        least = minimum(_bracket(a1, units, error, w1, scores, j + 1), least)
        least = minimum(_bracket(a2, units, error, w2, scores, j + 2), least)
    store(best, 0, least)
