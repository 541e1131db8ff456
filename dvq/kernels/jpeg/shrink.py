"""The shrink stage: a learned gain for each DCT coefficient of blocks that straddle the file's grid.

Blocks are `size` 4 or 8 pixels wide. Those that start in row y do so at the columns `starts[y % size]` modulo
`size`, or nowhere if that is negative: each start makes one shifted grid. A gain is a polynomial in how small
the coefficient, its neighbours in frequency and its whole block are beside the noise.
"""

import math
from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, backward, forward, monomials, polynomial, spread
from dvq.kernels.simd import fma, load8, minimum, splat8, store

_COS, _SIN = math.cos(math.pi / 8) / math.sqrt(2), math.sin(math.pi / 8) / math.sqrt(2)


@helper
def _four(source: np.ndarray, at: int, step: int, block: np.ndarray, to: int, gap: int, back: bool) -> None:
    """The DCT of four values `step` apart, or `back` its inverse, written `gap` apart."""
    a, b = load8(source, at), load8(source, at + step)
    c, d = load8(source, at + 2 * step), load8(source, at + 3 * step)
    if not back:
        a, b, c, d = a + d, a - d, b + c, b - c
    a, c = (a + c) * splat8(0.5), (a - c) * splat8(0.5)
    b, d = fma(b, splat8(_COS), d * splat8(_SIN)), fma(b, splat8(_SIN), d * splat8(-_COS))
    if back:
        a, b, c, d = a + b, c + d, c - d, a - b
    for i, value in enumerate((a, b, c, d)):
        store(block, to + i * gap, value)


@helper
def _analyse(
    size: int, stack: np.ndarray, at: int, sharpness: np.ndarray, block: np.ndarray, energy: np.ndarray
) -> Any:
    """Write a block's DCT without its mean, (8, 8, 8), and its `energy`, (10, 10, 8) with a mirrored rim.

    Returns how calm the block is, from 0 to 1.
    """
    stride = 8 * stack.shape[1]
    if size == 8:
        forward(stack, at, stride, block)
    else:
        for row in range(4):
            _four(stack, at + row * stride, 8, block, 64 * row, 8, size < 0)
        for column in range(4):
            _four(block, 8 * column, 64, block, 8 * column, 64, size < 0)
    store(block, 0, splat8(0))
    total = splat8(size * size / 64)
    for row in range(size):
        to, part = 80 * row + 88, splat8(0)
        for column in range(size):
            ratio = load8(block, 64 * row + 8 * column) * load8(sharpness, 8 * (size * row + column))
            store(energy, to + 8 * column, ratio * ratio)
            part += minimum(ratio * ratio, splat8(0.2))
        total += part
        store(energy, to - 8, load8(energy, to + 8))
        store(energy, to + 8 * size, load8(energy, to + 8 * size - 16))
    for i in range(0, 8 * size + 16, 8):
        store(energy, i, load8(energy, 160 + i))
        store(energy, 80 * size + 80 + i, load8(energy, 80 * size - 80 + i))
    return splat8(size * size / 64) / total


@helper
def _evidence(energy: np.ndarray, row: int, column: int) -> Any:
    """From 0 to 1: how small a coefficient is, and how small its neighbours in frequency are."""
    at, one = 80 * row + 8 * column + 88, splat8(1)
    beside, sides = load8(energy, at - 8) + load8(energy, at + 8), load8(energy, at - 80)
    sides = beside + (sides + load8(energy, at + 80))
    above, below = load8(energy, at - 88) + load8(energy, at - 72), load8(energy, at + 72)
    corners = above + (below + load8(energy, at + 88))
    small = one / fma(load8(energy, at), splat8(8), one)
    alone = one / fma(sides, splat8(1.4), fma(corners, splat8(0.7), one))
    return small, alone


@helper
def _correct(
    size: int, stack: np.ndarray, at: int, inputs: Any, block: np.ndarray, energy: np.ndarray, out: np.ndarray
) -> None:
    sharpness, weights = inputs
    calm = _analyse(size, stack, at, sharpness, block, energy)
    for row in range(size):
        for column in range(size):
            small, alone = _evidence(energy, row, column)
            gain = polynomial(small, alone, calm, spread(weights, size * row + column))
            store(block, 64 * row + 8 * column, gain * load8(block, 64 * row + 8 * column))
    if size == 8:
        backward(block)
    else:
        for column in range(4):
            _four(block, 8 * column, 64, block, 8 * column, 64, size > 0)
        for row in range(4):
            _four(block, 64 * row, 8, block, 64 * row, 8, size > 0)
    for row in range(size):
        for i in range(0, 8 * size, 8):
            to = at + 8 * row * stack.shape[1] + i
            store(out, to, load8(out, to) + load8(block, 64 * row + i))


@kernel
def shrink(
    stack: np.ndarray, sharpness: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add the stage's correction of `stack` to `out`.

    `sharpness`, float32 (size², 8), is the reciprocal of each frequency's noise. `weights` is float32
    (size², TERMS).
    """
    (height, width, _), size = stack.shape, len(starts)
    block, energy = np.empty(64 * 8, np.float32), np.empty(100 * 8, np.float32)
    for y in range(height - size + 1):
        start = starts[y % size]
        for x in range(start, width - size + 1 if start >= 0 else start, size):
            # A constant size lets LLVM unroll each of the two.
            if size == 8:
                _correct(np.int64(8), stack, 8 * (y * width + x), (sharpness, weights), block, energy, out)
            else:
                _correct(np.int64(4), stack, 8 * (y * width + x), (sharpness, weights), block, energy, out)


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

    `basis` is the DCT's, float32 (size², size, size). Frequency k has the weights of `groups[k]`, and `out`
    is float32 (n, groups, TERMS, 8).
    """
    width, size = stack.shape[1], len(starts)
    block, energy = np.empty(64 * 8, np.float32), np.empty(100 * 8, np.float32)
    for n in range(len(places)):
        for down in range(size):
            y = places[n, 0] - down
            if starts[y % size] < 0:
                continue
            across = (places[n, 1] - starts[y % size]) % size
            calm = _analyse(size, stack, 8 * (y * width + places[n, 1] - across), sharpness, block, energy)
            for row in range(size):
                for column in range(size):
                    k = size * row + column
                    value = load8(block, 64 * row + 8 * column) * splat8(basis[k, down, across])
                    small, alone = _evidence(energy, row, column)
                    terms = monomials(small, alone, calm)
                    for i in range(TERMS):
                        to = 8 * ((n * out.shape[1] + groups[k]) * TERMS + i)
                        store(out, to, fma(terms[i], value, load8(out, to)))
