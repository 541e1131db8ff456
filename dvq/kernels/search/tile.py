"""The register tile: `LANES` points against four codewords at a time.

A tile is a float32 array (width, LANES) with one point in each lane, so a codeword's score needs no
sum across lanes.
"""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import LANES, Lanes, fma, load, load8_exact, minimum, narrow, splat, store, transpose8

# Lists of codewords, and their scores, have this much room past their end.
SPARE = 4


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """Zeros that start on a cache line, so that no vector load or store spans two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.zeros(size + 64, np.uint8)
    start = -block.ctypes.data % 64
    return block[start : start + size].view(dtype).reshape(shape)


@kernel(allocates=False)
def fill(rows: NDArray, start: int, gain: NDArray, shift: NDArray, tile: NDArray) -> None:
    """Write `rows[start : start + LANES] * gain + shift` into `tile`, transposed.

    rows (n, d); gain (8,), all equal; shift (d,); tile (>= d, LANES). `gain` and `shift` are float64
    for float64 rows, else float32. Lanes past the last row repeat it.
    """
    n, d = rows.shape
    if d < 8 or start + LANES > n:
        for lane in range(LANES):
            row = min(start + lane, n - 1)
            for i in range(d):
                tile[i, lane] = rows[row, i] * gain[0] + shift[i]
        return
    g = load8_exact(gain, 0)
    for lane in range(0, LANES, 8):
        for block in range(0, d, 8):
            i = min(block, d - 8)  # The last block overlaps the one before.
            at = (start + lane) * d + i
            s = load8_exact(shift, i)
            columns = transpose8(
                (
                    narrow(fma(load8_exact(rows, at), g, s)),
                    narrow(fma(load8_exact(rows, at + d), g, s)),
                    narrow(fma(load8_exact(rows, at + 2 * d), g, s)),
                    narrow(fma(load8_exact(rows, at + 3 * d), g, s)),
                    narrow(fma(load8_exact(rows, at + 4 * d), g, s)),
                    narrow(fma(load8_exact(rows, at + 5 * d), g, s)),
                    narrow(fma(load8_exact(rows, at + 6 * d), g, s)),
                    narrow(fma(load8_exact(rows, at + 7 * d), g, s)),
                )
            )
            at = i * LANES + lane
            store(tile, at, columns[0])
            store(tile, at + LANES, columns[1])
            store(tile, at + 2 * LANES, columns[2])
            store(tile, at + 3 * LANES, columns[3])
            store(tile, at + 4 * LANES, columns[4])
            store(tile, at + 5 * LANES, columns[5])
            store(tile, at + 6 * LANES, columns[6])
            store(tile, at + 7 * LANES, columns[7])


@helper
def score(
    tile: NDArray, words: NDArray, ids: NDArray, first: int, last: int, scores: NDArray, best: NDArray
) -> None:
    """For j in [first, last): scores[j] = words[ids[j], :-1] @ tile + words[ids[j], -1].

    tile (>= width, LANES); words (k, width + 1); ids (>= last + SPARE,) uint32, all valid rows of `words`;
    scores (>= last + SPARE, LANES); best (LANES,), lowered to the least score. Up to three ids past
    `last` are scored as well, and count towards `best`.
    """
    width, least = np.uint64(words.shape[1] - 1), load(best, 0)
    for j in range(first, last, 4):
        at = np.uint64(j)
        w0, w1 = words[ids[at]], words[ids[at + np.uint64(1)]]
        w2, w3 = words[ids[at + np.uint64(2)]], words[ids[at + np.uint64(3)]]
        a0, a1, a2, a3 = splat(w0[width]), splat(w1[width]), splat(w2[width]), splat(w3[width])
        for i in range(width):
            points = load(tile, np.int64(i) * LANES)
            a0 = fma(points, splat(w0[i]), a0)
            a1 = fma(points, splat(w1[i]), a1)
            a2 = fma(points, splat(w2[i]), a2)
            a3 = fma(points, splat(w3[i]), a3)
        store(scores, j * LANES, a0)
        store(scores, (j + 1) * LANES, a1)
        store(scores, (j + 2) * LANES, a2)
        store(scores, (j + 3) * LANES, a3)
        least = minimum(minimum(minimum(a0, a1), minimum(a2, a3)), least)
    store(best, 0, least)


@helper
def products(a: NDArray, b: NDArray, count: int) -> Lanes:
    """Each lane's inner product over the first `count` rows of two tiles."""
    even = odd = splat(0)
    for i in range(0, count - 1, 2):
        even = fma(load(a, i * LANES), load(b, i * LANES), even)
        odd = fma(load(a, (i + 1) * LANES), load(b, (i + 1) * LANES), odd)
    if count % 2:
        even = fma(load(a, (count - 1) * LANES), load(b, (count - 1) * LANES), even)
    return even + odd


@kernel(fastmath={"reassoc", "contract"}, allocates=False)
def write_words(codebook: NDArray, gain: float, shift: NDArray, centred: NDArray, words: NDArray) -> None:
    """Write `codebook * gain + shift` to `centred` (k, d), and lay that out for `score` in `words`.

    With words (k, d + 1), a score is (distance - |x|²) / 2. With words (k, 2 d + 1), zeroed, it is the same
    under pixel weights w, for a tile that holds w * x and then w.
    """
    k, d = codebook.shape
    for j in range(k):
        norm = 0.0
        for i in range(d):
            centred[j, i] = min(max(codebook[j, i] * gain + shift[i], -1e100), 1e100)
            norm += centred[j, i] * centred[j, i]
        # Codewords too far away for float32 come in to one sphere, where they tie and float64 decides.
        if norm > 1e30:
            for i in range(d):
                centred[j, i] *= np.sqrt(1e30 / norm)
        for i in range(d):
            words[j, i] = -centred[j, i]
        if words.shape[1] == d + 1:
            words[j, d] = min(norm, 1e30) / 2
        else:
            for i in range(d):
                words[j, d + i] = centred[j, i] * centred[j, i] / 2
