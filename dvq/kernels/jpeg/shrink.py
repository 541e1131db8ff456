"""The shrink stage: a learned gain for each DCT coefficient of blocks that straddle the file's grid.

Blocks start in row y at the columns ``starts[y % 8]`` modulo 8, or nowhere if that is negative: each start
makes one shifted grid. A gain is a polynomial in how small the coefficient, its neighbours in frequency and
its whole block are beside the noise.
"""

from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, backward, forward, monomials, polynomial, spread
from dvq.kernels.simd import fma, load8, minimum, splat8, store


@helper
def _analyse(
    stack: np.ndarray, at: int, stride: int, sharpness: np.ndarray, block: np.ndarray, energy: np.ndarray
) -> Any:
    """Write a block's DCT without its mean, and its `energy`, (10, 10, 8) with a mirrored rim.

    Returns how calm the block is, from 0 to 1.
    """
    forward(stack, at, stride, block)
    store(block, 0, splat8(0))
    total = splat8(1)
    for row in range(8):
        to, part = 80 * row + 88, splat8(0)
        for column in range(8):
            size = load8(block, 64 * row + 8 * column) * load8(sharpness, 64 * row + 8 * column)
            store(energy, to + 8 * column, size * size)
            part += minimum(size * size, splat8(0.2))
        total += part
        store(energy, to - 8, load8(energy, to + 8))
        store(energy, to + 64, load8(energy, to + 48))
    for i in range(0, 80, 8):
        store(energy, i, load8(energy, 160 + i))
        store(energy, 720 + i, load8(energy, 560 + i))
    return splat8(1) / total


@helper
def _evidence(energy: np.ndarray, row: int, column: int) -> Any:
    """From 0 to 1: how small a coefficient is, and how small its neighbours in frequency are."""
    at, one = 80 * row + 8 * column + 88, splat8(1)
    sides = (load8(energy, at - 8) + load8(energy, at + 8)) + (
        load8(energy, at - 80) + load8(energy, at + 80)
    )
    above, below = load8(energy, at - 88) + load8(energy, at - 72), load8(energy, at + 72)
    corners = above + (below + load8(energy, at + 88))
    small = one / fma(load8(energy, at), splat8(8), one)
    alone = one / fma(sides, splat8(1.4), fma(corners, splat8(0.7), one))
    return small, alone


@kernel
def shrink(
    stack: np.ndarray, sharpness: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add the stage's correction of `stack` to `out`.

    `sharpness`, float32 (64, 8), is the reciprocal of each frequency's noise; `weights` is (64, TERMS).
    """
    height, width, _ = stack.shape
    stride = 8 * width
    block, energy = np.empty(64 * 8, np.float32), np.empty(100 * 8, np.float32)
    for y in range(height - 7):
        for x in range(starts[y & 7], width - 7 if starts[y & 7] >= 0 else -1, 8):
            at = y * stride + 8 * x
            calm = _analyse(stack, at, stride, sharpness, block, energy)
            for row in range(8):
                for column in range(8):
                    k = 8 * row + column
                    small, alone = _evidence(energy, row, column)
                    gain = polynomial(small, alone, calm, spread(weights, k))
                    store(block, 8 * k, gain * load8(block, 8 * k))
            backward(block)
            for row in range(8):
                for i in range(0, 64, 8):
                    to = at + row * stride + i
                    store(out, to, load8(out, to) + load8(block, 64 * row + i))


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

    `basis` is the DCT's, float32 (64, 8, 8). Frequency k has the weights of `groups[k]`, and `out` is
    float32 (n, groups, TERMS, 8).
    """
    stride = 8 * stack.shape[1]
    block, energy = np.empty(64 * 8, np.float32), np.empty(100 * 8, np.float32)
    for n in range(len(places)):
        for down in range(8):
            y = places[n, 0] - down
            if starts[y & 7] < 0:
                continue
            across = (places[n, 1] - starts[y & 7]) % 8
            calm = _analyse(stack, y * stride + 8 * (places[n, 1] - across), stride, sharpness, block, energy)
            for k in range(64):
                value = load8(block, 8 * k) * splat8(basis[k, down, across])
                small, alone = _evidence(energy, k >> 3, k & 7)
                terms = monomials(small, alone, calm)
                for i in range(TERMS):
                    to = 8 * ((n * out.shape[1] + groups[k]) * TERMS + i)
                    store(out, to, fma(terms[i], value, load8(out, to)))
