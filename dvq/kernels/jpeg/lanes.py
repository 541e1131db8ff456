"""Eight tiles at once. A *stack* is float32 (height, width, 8), with one tile in each vector lane.

No operation of the cascade then needs a shuffle or a gather, and in training each lane has its own table.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.dct import dct_down, idct_down, load_block, store_block
from dvq.kernels.simd import Lanes, fma, maximum, minimum, splat8, transpose8
from dvq.kernels.wide import splat_as

TERMS = 12
Terms = tuple[Lanes, ...]


@kernel
def interleave(tiles: np.ndarray, stack: np.ndarray) -> None:
    """Write `tiles`, (8, n) of any number type with n a multiple of 8, into `stack`, float32 (n, 8)."""
    size = tiles.shape[1]
    for at in range(0, size, 8):
        store_block(stack, 8 * at, 8, transpose8(load_block(tiles, at, size)))


@kernel
def separate(stack: np.ndarray, tiles: np.ndarray) -> None:
    """The inverse of `interleave`, in float32."""
    size = tiles.shape[1]
    for at in range(0, size, 8):
        store_block(tiles, at, size, transpose8(load_block(stack, 8 * at, 8)))


@helper
def forward(stack: np.ndarray, at: int, stride: int, block: np.ndarray) -> None:
    """Write the DCT of the 8×8 pixels from the flat offset `at` into `block`, (64, 8)."""
    for row in range(8):
        store_block(block, 64 * row, 8, dct_down(load_block(stack, at + row * stride, 8)))
    for column in range(8):
        store_block(block, 8 * column, 64, dct_down(load_block(block, 8 * column, 64)))


@helper
def backward(block: np.ndarray) -> None:
    """The inverse DCT of `block`, (64, 8), in place."""
    for column in range(8):
        store_block(block, 8 * column, 64, idct_down(load_block(block, 8 * column, 64)))
    for row in range(8):
        store_block(block, 64 * row, 8, idct_down(load_block(block, 64 * row, 8)))


@helper
def clamp(value: Lanes, low: float, high: float) -> Lanes:
    return minimum(maximum(value, splat8(low)), splat8(high))


@helper
def weighted_sum(terms: Terms, weights: np.ndarray, row: int, first: int) -> Lanes:
    """The sum of an even number of `terms`, times `weights[row, first:]`. Two chains halve the latency."""
    even, odd = terms[0] * splat8(weights[row, first]), terms[1] * splat8(weights[row, first + 1])
    for i in range(2, len(terms), 2):
        even = fma(terms[i], splat8(weights[row, first + i]), even)
        odd = fma(terms[i + 1], splat8(weights[row, first + i + 1]), odd)
    return even + odd


@helper
def monomials(x: Lanes, y: Lanes, z: Lanes) -> Terms:
    """The `TERMS` of which a learned gain is a weighted sum."""
    square = x * x
    return splat8(1), x, square, square * x, y, x * y, square * y, y * y, z, x * z, y * z, z * z


@helper
def spread(weights: np.ndarray, row: int, like: Lanes) -> Terms:
    """A row of `TERMS` weights, each in as many lanes as `like` has."""
    w = weights[row]
    return (
        *(splat_as(like, w[0]), splat_as(like, w[1]), splat_as(like, w[2]), splat_as(like, w[3])),
        *(splat_as(like, w[4]), splat_as(like, w[5]), splat_as(like, w[6]), splat_as(like, w[7])),
        *(splat_as(like, w[8]), splat_as(like, w[9]), splat_as(like, w[10]), splat_as(like, w[11])),
    )


@helper
def in_two(x: Lanes, y: Lanes, w: Terms) -> tuple[Lanes, Lanes]:
    """What `polynomial` needs of x and y: its value and its slope in z, where z is zero."""
    alone = fma(fma(fma(w[3], x, w[2]), x, w[1]), x, w[0])
    with_y = fma(w[7], y, fma(fma(w[6], x, w[5]), x, w[4]))
    return fma(with_y, y, alone), fma(w[10], y, fma(w[9], x, w[8]))


@helper
def in_third(start: tuple[Lanes, Lanes], z: Lanes, w: Terms) -> Lanes:
    return fma(fma(w[11], z, start[1]), z, start[0])


@helper
def polynomial(x: Lanes, y: Lanes, z: Lanes, w: Terms) -> Lanes:
    """The sum of the `monomials` times `w`, by Horner's rule, which takes half the multiplications."""
    return in_third(in_two(x, y, w), z, w)
