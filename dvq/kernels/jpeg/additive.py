"""Additive vector decoding, and the sums from which its code vectors are solved.

A block addresses one *entry* in each of `CODEBOOKS` codebooks: 63 by its AC indices, and four by how far the
DC index of each neighbour lies from its own. Entry ``codebook * levels + min(|index|, levels) - 1`` is
weighted by the index's sign times its quantizer step. Index 0 addresses nothing.

A code vector is stored as span × span squares of 8×8, centred on its block.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.dct import load_block, store_block
from dvq.kernels.simd import bits_le, fma, load8, lowest_bit, splat8, store

CODEBOOKS = 67
_MOST = CODEBOOKS + 64
_NEIGHBOURS = ((-1, 0), (0, -1), (0, 1), (1, 0))


@helper
def _list_entries(
    indices: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    row: int,
    column: int,
    levels: int,
    neighbours: bool,
    basis: bool,
    entries: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Write one block's entries and their weights, and return their number.

    With `basis`, what the entries leave of each coefficient follows as entry ``CODEBOOKS * levels + k``.
    """
    rows, columns, _ = indices.shape
    at, scale, count, used = 64 * (row * columns + column), scales[row, column], 0, 0
    for k in range(0, 64, 8):
        values = load8(indices, at + k)
        used |= bits_le(splat8(1), values * values) << k
    used &= ~1
    while used:
        k = lowest_bit(used)
        used &= used - 1
        index = np.int64(indices[row, column, k])
        size = abs(index)
        weight = np.float32((index >> 63) | 1) * steps[k] * scale
        entries[count], weights[count] = (k - 1) * levels + min(size, levels) - 1, weight
        entries[count + 1], weights[count + 1] = CODEBOOKS * levels + k, weight * np.float32(size - levels)
        count += 1 + int(basis & (size > levels))
    dc = np.int64(indices[row, column, 0])
    for side in range(4 * neighbours):
        down, across = _NEIGHBOURS[side]
        rise = indices[min(max(row + down, 0), rows - 1), min(max(column + across, 0), columns - 1), 0] - dc
        entries[count] = (63 + side) * levels + min(abs(rise), levels) - 1
        weights[count] = np.float32((rise >> 63) | 1) * steps[0]
        count += rise != 0
    entries[count], weights[count] = CODEBOOKS * levels, np.float32(dc) * steps[0]
    return count + basis


@kernel
def add_vectors(
    indices: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    vectors: np.ndarray,
    neighbours: bool,
    level: float,
    plane: np.ndarray,
) -> None:
    """Write `level` plus the sum of all blocks' code vectors into `plane`, float32 (8 * rows, 8 * columns).

    `indices` is int16 (rows, columns, 64), `steps` float32 (64,), and `scales` float32 (rows, columns), which
    multiplies the AC steps. `vectors` is float32 (CODEBOOKS * levels + 64, span, span, 64): the entries, each
    with its share of the inverse DCT, and then the DCT basis.
    """
    rows, columns, _ = indices.shape
    levels, span = (len(vectors) - 64) // CODEBOOKS, vectors.shape[1]
    lap, stride = 4 * (span - 1), 8 * (columns + span)
    entries, weights = np.empty(_MOST + 1, np.int64), np.empty(_MOST + 1, np.float32)
    # A ring of strips, each eight rows high. A strip is complete when the last block row has lapped it.
    ring = np.zeros((span, 8, stride), np.float32)
    for row in range(rows + span - 1):
        for column in range(columns if row < rows else 0):
            count = _list_entries(
                indices, steps, scales, row, column, levels, neighbours, True, entries, weights
            )
            for down in range(span):
                for across in range(span):
                    to = 8 * (np.uint32(row + down) % np.uint32(span) * stride + column + across)
                    a, b, c, d, e, f, g, h = load_block(ring, to, stride)
                    for i in range(count):
                        w = splat8(weights[i])
                        v = load_block(vectors, 64 * ((entries[i] * span + down) * span + across), 8)
                        a, b, c, d = fma(w, v[0], a), fma(w, v[1], b), fma(w, v[2], c), fma(w, v[3], d)
                        e, f, g, h = fma(w, v[4], e), fma(w, v[5], f), fma(w, v[6], g), fma(w, v[7], h)
                    store_block(ring, to, stride, (a, b, c, d, e, f, g, h))
        for line in range(8):
            y, source = 8 * row + line - lap, (row % span * 8 + line) * stride
            if 0 <= y < 8 * rows:
                for x in range(0, 8 * columns, 8):
                    store(plane, 8 * y * columns + x, load8(ring, source + lap + x) + splat8(level))
            for x in range(0, stride, 8):
                store(ring, source + x, splat8(0))


@kernel
def sum_equations(
    indices: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    neighbours: bool,
    error: np.ndarray,
    importance: float,
    pairs: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add one plane, times `importance`, to the normal equations of the code vectors.

    `error` is what the inverse DCT leaves, float32, with 4 * (span - 1) zeros around it. `moments`, float64
    (entries, 8 * span, 8 * span), sums the error under each entry. `pairs`, float64 (offsets, entries,
    entries), sums the weights of an entry times those in the block (down, across) from it, at offset
    ``down * (2 * span - 1) + across``; the negative offsets are their transposes.
    """
    rows, columns, _ = indices.shape
    levels, size = len(moments) // CODEBOOKS, moments.shape[1]
    span = size // 8
    entries = np.empty((span, columns, _MOST + 1), np.int64)
    weights = np.empty((span, columns, _MOST + 1), np.float32)
    counts = np.zeros((span, columns), np.int64)
    patch = np.empty(size * size, np.float64)
    flat = moments.reshape(len(moments), size * size)
    # Upwards, so that the rows below a block are already listed.
    for row in range(rows - 1, -1, -1):
        slot = row % span
        for column in range(columns):
            own, own_weights = entries[slot, column], weights[slot, column]
            counts[slot, column] = _list_entries(
                indices, steps, scales, row, column, levels, neighbours, False, own, own_weights
            )
        for column in range(columns):
            for y in range(size):
                for x in range(size):
                    patch[y * size + x] = error[8 * row + y, 8 * column + x]
            for i in range(counts[slot, column]):
                entry, weight = entries[slot, column, i], importance * weights[slot, column, i]
                for p in range(size * size):
                    flat[entry, p] += weight * patch[p]
                for down in range(span):
                    below = (row + down) % span
                    for other in range(max(column - span + 1, 0) if down else column, column + span):
                        offset = down * (2 * span - 1) + other - column
                        for j in range(counts[below, other] if other < columns else 0):
                            pairs[offset, entry, entries[below, other, j]] += (
                                weight * weights[below, other, j]
                            )
