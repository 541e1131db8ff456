"""The orthonormal DCT of 4×4, 8×8 or 16×16 pixels of a stack. A `block` is float32 (size², 8)."""

import math

import numpy as np

from dvq.kernels.jit import helper
from dvq.kernels.jpeg.dct import Block, dct_down, idct_down, load_block, store_block
from dvq.kernels.jpeg.lanes import backward, forward
from dvq.kernels.simd import Lanes, fma, load8, splat8, store

_LONG, _SHORT = (math.cos(k * math.pi / 8) / math.sqrt(2) for k in (1, 3))
_HALF = math.sqrt(0.5)
# The odd half of the 16-point DCT, a symmetric matrix.
_ODD = (np.cos(np.outer(np.arange(1, 16, 2), np.arange(1, 16, 2)) * np.pi / 32) / 8**0.5).astype(np.float32)


@helper
def _odd(x: Block, k: int) -> Lanes:
    total = x[0] * splat8(_ODD[k, 0])
    for i in range(1, 8):
        total = fma(x[i], splat8(_ODD[k, i]), total)
    return total


@helper
def _dct4(source: np.ndarray, at: int, step: int, block: np.ndarray, to: int, gap: int) -> None:
    a, b = load8(source, at), load8(source, at + step)
    c, d = load8(source, at + 2 * step), load8(source, at + 3 * step)
    store(block, to, ((a + d) + (b + c)) * splat8(0.5))
    store(block, to + gap, fma(a - d, splat8(_LONG), (b - c) * splat8(_SHORT)))
    store(block, to + 2 * gap, ((a + d) - (b + c)) * splat8(0.5))
    store(block, to + 3 * gap, fma(a - d, splat8(_SHORT), (c - b) * splat8(_LONG)))


@helper
def _idct4(block: np.ndarray, at: int, step: int) -> None:
    a, b = load8(block, at), load8(block, at + step)
    c, d = load8(block, at + 2 * step), load8(block, at + 3 * step)
    outer, inner = (a + c) * splat8(0.5), (a - c) * splat8(0.5)
    far, near = fma(b, splat8(_LONG), d * splat8(_SHORT)), fma(b, splat8(_SHORT), d * splat8(-_LONG))
    store(block, at, outer + far)
    store(block, at + step, inner + near)
    store(block, at + 2 * step, inner - near)
    store(block, at + 3 * step, outer - far)


@helper
def _fold(a: Block, b: Block, sign: float) -> Block:
    s = splat8(sign)
    return (
        *(fma(b[0], s, a[0]), fma(b[1], s, a[1]), fma(b[2], s, a[2]), fma(b[3], s, a[3])),
        *(fma(b[4], s, a[4]), fma(b[5], s, a[5]), fma(b[6], s, a[6]), fma(b[7], s, a[7])),
    )


@helper
def _dct16(source: np.ndarray, at: int, step: int, block: np.ndarray, to: int, gap: int) -> None:
    first, last = load_block(source, at, step), load_block(source, at + 15 * step, -step)
    even, differences = dct_down(_fold(first, last, 1.0)), _fold(first, last, -1.0)
    for k in range(8):
        store(block, to + 2 * k * gap, even[k] * splat8(_HALF))
    for k in range(8):
        store(block, to + (2 * k + 1) * gap, _odd(differences, k))


@helper
def _idct16(block: np.ndarray, at: int, step: int) -> None:
    odd = load_block(block, at + step, 2 * step)
    store_block(block, at, step, idct_down(load_block(block, at, 2 * step)))
    for i in range(8):
        even, other = load8(block, at + i * step) * splat8(_HALF), _odd(odd, i)
        store(block, at + i * step, even + other)
        store(block, at + (15 - i) * step, even - other)


@helper
def analyse(stack: np.ndarray, at: int, stride: int, block: np.ndarray, size: int) -> None:
    """Write the DCT of the pixels from the flat offset `at` into `block`."""
    if size == 8:
        forward(stack, at, stride, block)
    elif size == 4:
        for row in range(4):
            _dct4(stack, at + row * stride, 8, block, 32 * row, 8)
        for column in range(4):
            _dct4(block, 8 * column, 32, block, 8 * column, 32)
    else:
        for row in range(16):
            _dct16(stack, at + row * stride, 8, block, 128 * row, 8)
        for column in range(16):
            _dct16(block, 8 * column, 128, block, 8 * column, 128)


@helper
def add_inverse(block: np.ndarray, size: int, stack: np.ndarray, at: int, stride: int) -> None:
    """Add the inverse DCT of `block`, which it overwrites, to the pixels from the flat offset `at`."""
    if size == 8:
        backward(block)
    elif size == 4:
        for column in range(4):
            _idct4(block, 8 * column, 32)
        for row in range(4):
            _idct4(block, 32 * row, 8)
    else:
        for column in range(16):
            _idct16(block, 8 * column, 128)
        for row in range(16):
            _idct16(block, 128 * row, 8)
    for row in range(size):
        for i in range(0, 8 * size, 8):
            to = at + row * stride + i
            store(stack, to, load8(stack, to) + load8(block, 8 * size * row + i))
