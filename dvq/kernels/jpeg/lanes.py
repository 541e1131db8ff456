"""Eight tiles at once. A *stack* is float32 (height, width, 8), with one tile in each vector lane.

No operation of the cascade then needs a shuffle or a gather, and in training each lane has its own table.
"""

from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.dct import dct_down, idct_down, load_block, store_block
from dvq.kernels.simd import fma, maximum, minimum, splat8, transpose8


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
def clamp(value: Any, low: float, high: float) -> Any:
    return minimum(maximum(value, splat8(low)), splat8(high))


@helper
def weigh(terms: Any, weights: np.ndarray, row: int) -> Any:
    """The sum of an even number of `terms`, times `weights[row]`. Two chains halve the latency."""
    even, odd = terms[0] * splat8(weights[row, 0]), terms[1] * splat8(weights[row, 1])
    for i in range(2, len(terms), 2):
        even = fma(terms[i], splat8(weights[row, i]), even)
        odd = fma(terms[i + 1], splat8(weights[row, i + 1]), odd)
    return even + odd
