"""The shrink stage: a learned gain for each DCT coefficient of blocks that straddle the file's grid.

Blocks start in row y at the columns ``starts[y % size]`` modulo their size, which is ``len(starts)``, or
nowhere if that is negative: each start makes one shifted grid. A gain is a polynomial in how small the
coefficient, its neighbours in frequency and its whole block are beside the noise.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, Terms, forward, monomials, polynomial
from dvq.kernels.jpeg.sizes import add_inverse, analyse
from dvq.kernels.simd import WIDTH, Lanes, fma, load8, minimum, splat8, store
from dvq.kernels.wide import aligned_floats, load_as, load_wide, repeated, splat_as


@helper
def measure_block(block: np.ndarray, size: int, sharpness: np.ndarray, energy: np.ndarray) -> Lanes:
    """Take the mean out of a block's DCT, and write its `energy`, (size + 2, size + 2, 8), rim mirrored.

    Returns how calm the block is, from 0 to 1.
    """
    store(block, 0, splat8(0))
    total, pitch = splat8(1), 8 * size + 16
    for row in range(size):
        to, part = pitch * (row + 1) + 8, splat8(0)
        for i in range(0, 8 * size, 8):
            value = load8(block, 8 * size * row + i) * load8(sharpness, 8 * size * row + i)
            store(energy, to + i, value * value)
            part += minimum(value * value, splat8(0.2))
        total += part
        store(energy, to - 8, load8(energy, to + 8))
        store(energy, to + 8 * size, load8(energy, to + 8 * size - 16))
    for i in range(0, pitch, 8):
        store(energy, i, load8(energy, 2 * pitch + i))
        store(energy, (size + 1) * pitch + i, load8(energy, (size - 1) * pitch + i))
    return splat8(1) / total


@helper
def evidence(energy: np.ndarray, size: int, row: int, column: int, like: Lanes) -> tuple[Lanes, Lanes]:
    """From 0 to 1: how small a coefficient is, and how small its neighbours in frequency are.

    They are those of as many coefficients as `like` holds.
    """
    pitch, one = 8 * size + 16, splat_as(like, 1)
    at = pitch * (row + 1) + 8 * column + 8
    up, down = at - pitch, at + pitch
    sides = _beside(energy, at, like) + (load_as(like, energy, up) + load_as(like, energy, down))
    corners = _beside(energy, up, like) + _beside(energy, down, like)
    small = one / fma(load_as(like, energy, at), splat_as(like, 8), one)
    alone = one / fma(sides, splat_as(like, 1.4), fma(corners, splat_as(like, 0.7), one))
    return small, alone


@helper
def _beside(energy: np.ndarray, at: int, like: Lanes) -> Lanes:
    return load_as(like, energy, at - 8) + load_as(like, energy, at + 8)


@helper
def _four(table: np.ndarray, at: int) -> Terms:
    first = load_wide(table, at), load_wide(table, at + WIDTH)
    return *first, load_wide(table, at + 2 * WIDTH), load_wide(table, at + 3 * WIDTH)


@helper
def _scale_block(
    block: np.ndarray, size: int, sharpness: np.ndarray, energy: np.ndarray, table: np.ndarray
) -> None:
    """`table` has `TERMS` registers of weights for each register of `block`."""
    calm = repeated(measure_block(block, size, sharpness, energy))
    for row in range(size):
        for column in range(0, size, WIDTH // 8):
            at = 8 * (size * row + column)
            small, alone = evidence(energy, size, row, column, calm)
            first = TERMS * at
            w = *_four(table, first), *_four(table, first + 4 * WIDTH), *_four(table, first + 8 * WIDTH)
            store(block, at, polynomial(small, alone, calm, w) * load_wide(block, at))


@kernel
def shrink(
    stack: np.ndarray, sharpness: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add the stage's correction of `stack` to `out`.

    `sharpness`, float32 (size², 8), is the reciprocal of each frequency's noise; `weights` is (size², TERMS).
    """
    height, width, _ = stack.shape
    stride, size = 8 * width, len(starts)
    block, energy, table = aligned_floats(256 * 8), aligned_floats(324 * 8), aligned_floats(8 * weights.size)
    for k in range(size * size):
        for i in range(TERMS):
            store(table, (8 * k // WIDTH * TERMS + i) * WIDTH + 8 * k % WIDTH, splat8(weights[k, i]))
    for y in range(height - size + 1):
        for x in range(starts[y % size], width - size + 1 if starts[y % size] >= 0 else -1, size):
            at = y * stride + 8 * x
            analyse(stack, at, stride, block, size)
            if size == 8:  # as a constant, so that the loops of the usual size are unrolled
                _scale_block(block, 8, sharpness, energy, table)
            else:
                _scale_block(block, size, sharpness, energy, table)
            add_inverse(block, size, out, at, stride)


@kernel
def shrink_features(
    stack: np.ndarray,
    sharpness: np.ndarray,
    starts: np.ndarray,
    basis: np.ndarray,
    groups: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add what each weight contributes to the pixels at `places`, (n, 2), at least 7 from the edge.

    The size is 8. `basis` is the DCT's, float32 (64, 8, 8). Frequency k has the weights of `groups[k]`,
    and `out` is float32 (n, groups, TERMS, 8).
    """
    stride = 8 * stack.shape[1]
    block, energy = np.empty(64 * 8, np.float32), np.empty(100 * 8, np.float32)
    for n in range(len(places)):
        for down in range(8):
            y = places[n, 0] - down
            if starts[y & 7] < 0:
                continue
            across = (places[n, 1] - starts[y & 7]) % 8
            forward(stack, y * stride + 8 * (places[n, 1] - across), stride, block)
            calm = measure_block(block, 8, sharpness, energy)
            for k in range(64):
                value = load8(block, 8 * k) * splat8(basis[k, down, across])
                small, alone = evidence(energy, 8, k >> 3, k & 7, calm)
                terms = monomials(small, alone, calm)
                for i in range(TERMS):
                    to = 8 * ((n * out.shape[1] + groups[k]) * TERMS + i)
                    store(out, to, fma(terms[i], value, load8(out, to)))
