"""The nearest codeword of every part of a vector, in one pass and in float32 alone.

A part has few components, so preparing an exact search of it costs more than the search. Here a tile of rows
is laid out once for all parts. Codewords that tie within float32's rounding may be taken for each other.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import frozen
from dvq.kernels.jit import kernel
from dvq.kernels.search.tile import aligned, fill
from dvq.kernels.simd import LANES, fma, load, minimum, splat, store, where_le


@kernel(allocates=False)
def _search_parts(
    rows: NDArray,
    gain: NDArray,
    shift: NDArray,
    words: NDArray,
    tile: NDArray,
    labels: NDArray,
    codes: NDArray,
) -> None:
    """words (m, k, w + 1), with k a multiple of 4: each negated, and then half its squared length."""
    parts, k, w = words.shape[0], words.shape[1], words.shape[2] - 1
    for start in range(0, len(rows), LANES):
        fill(rows, start, gain, shift, tile)
        for part in range(parts):
            best, label = splat(np.inf), splat(0)
            for j in range(0, k, 4):
                w0, w1, w2, w3 = words[part, j], words[part, j + 1], words[part, j + 2], words[part, j + 3]
                a0, a1, a2, a3 = splat(w0[w]), splat(w1[w]), splat(w2[w]), splat(w3[w])
                for i in range(np.uint64(w)):
                    points = load(tile, (part * w + np.int64(i)) * LANES)
                    a0, a1 = fma(points, splat(w0[i]), a0), fma(points, splat(w1[i]), a1)
                    a2, a3 = fma(points, splat(w2[i]), a2), fma(points, splat(w3[i]), a3)
                low, high = minimum(a0, a1), minimum(a2, a3)
                first, second = where_le(a0, a1, splat(0), splat(1)), where_le(a2, a3, splat(2), splat(3))
                least, place = minimum(low, high), where_le(low, high, first, second) + splat(j)
                best, label = minimum(best, least), where_le(best, least, label, place)
            store(labels, part * LANES, label)
        for lane in range(min(LANES, len(rows) - start)):
            for part in range(parts):
                codes[start + lane, part] = np.int32(labels[part, lane])


def nearest_parts(rows: NDArray, books: NDArray) -> NDArray:
    """For rows (n, m w) and codebooks (m, k, w) of up to 65,536 codewords, the codes (n, m) uint16."""
    (m, k, w), middles = books.shape, books.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)
    words = np.zeros((m, k + -k % 4, w + 1), np.float32)
    words[:, :k, :w], words[:, k:, w] = middles - books, np.inf  # float32 is finest near zero.
    words[:, :k, w] = np.square(words[:, :k, :w]).sum(axis=2) / 2
    tile, labels = aligned((m * w, LANES), np.float32), aligned((m, LANES), np.float32)
    codes = np.empty((len(rows), m), np.uint16)
    _search_parts(
        frozen(rows, np.float32), np.ones(8, np.float32), -middles.ravel(), words, tile, labels, codes
    )
    return codes
