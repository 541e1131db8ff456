"""The orthonormal 8×8 DCT in registers. A *block* is a tuple of eight rows, each of eight float32."""

import math

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import Lanes, fma, load8, maximum, minimum, splat8, store, transpose8

Block = tuple[Lanes, ...]
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))


@helper
def load_block(array: np.ndarray, at: int, stride: int) -> Block:
    """The block whose rows begin `stride` elements apart, from the flat offset `at`. Not bounds-checked."""
    return (
        load8(array, at),
        load8(array, at + stride),
        load8(array, at + 2 * stride),
        load8(array, at + 3 * stride),
        load8(array, at + 4 * stride),
        load8(array, at + 5 * stride),
        load8(array, at + 6 * stride),
        load8(array, at + 7 * stride),
    )


@helper
def store_block(array: np.ndarray, at: int, stride: int, block: Block) -> None:
    for row in range(8):
        store(array, at + row * stride, block[row])


@helper
def _mix(a: Lanes, b: Lanes, c: Lanes, d: Lanes, wa: float, wb: float, wc: float, wd: float) -> Lanes:
    return fma(a, splat8(wa), fma(b, splat8(wb), fma(c, splat8(wc), d * splat8(wd))))


# The DCT's odd half and its rotation are symmetric matrices, so both directions use them.
@helper
def _odd(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return (
        _mix(a, b, c, d, _C1, _C3, _C5, _C7),
        _mix(a, b, c, d, _C3, -_C7, -_C1, -_C5),
        _mix(a, b, c, d, _C5, -_C1, _C7, _C3),
        _mix(a, b, c, d, _C7, -_C5, _C3, -_C1),
    )


@helper
def _rotate(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    return fma(a, splat8(_C2), b * splat8(_C6)), fma(a, splat8(_C6), b * splat8(-_C2))


@helper
def dct_down(x: Block) -> Block:
    """The DCT of each column."""
    s0, s1, s2, s3 = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    y1, y3, y5, y7 = _odd(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    y2, y6 = _rotate(s0 - s3, s1 - s2)
    outer, inner = s0 + s3, s1 + s2
    return (outer + inner) * splat8(_C4), y1, y2, y3, (outer - inner) * splat8(_C4), y5, y6, y7


@helper
def idct_down(y: Block) -> Block:
    """The inverse DCT of each column."""
    outer, inner = (y[0] + y[4]) * splat8(_C4), (y[0] - y[4]) * splat8(_C4)
    r0, r1 = _rotate(y[2], y[6])
    s0, s1, s2, s3 = outer + r0, inner + r1, inner - r1, outer - r0
    d0, d1, d2, d3 = _odd(y[1], y[3], y[5], y[7])
    return s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0


@helper
def dct(block: Block) -> Block:
    return transpose8(dct_down(transpose8(dct_down(block))))


@helper
def idct(block: Block) -> Block:
    return transpose8(idct_down(transpose8(idct_down(block))))


@helper
def to_byte(value: np.float32) -> np.uint8:
    """Round and clamp a float32, in a way that loops can vectorize."""
    return np.uint8(np.int32(min(max(value, np.float32(0)), np.float32(255)) + np.float32(0.5)))


@kernel
def decode_plane(indices: np.ndarray, steps: np.ndarray, level: float, plane: np.ndarray) -> None:
    """Write ``level + idct(indices * steps)``, rounded, into `plane`.

    `indices` is int16 (rows, columns, 64), `steps` float32 (64,), `plane` uint8 (8 * rows, 8 * columns).
    """
    rows, columns, _ = indices.shape
    stride = 8 * columns
    block, strip = np.empty(64, np.float32), np.empty((8, stride), np.float32)
    shift = np.float32(level)
    for row in range(rows):
        for column in range(columns):
            at = 64 * (row * columns + column)
            for i in range(0, 64, 8):
                store(block, i, load8(indices, at + i) * load8(steps, i))
            store_block(strip, 8 * column, stride, idct(load_block(block, 0, 8)))
        for y in range(8):
            line = plane[8 * row + y]
            for x in range(stride):
                line[x] = to_byte(strip[y, x] + shift)


@kernel
def project(plane: np.ndarray, indices: np.ndarray, steps: np.ndarray, reach: float) -> None:
    """Clamp the DCT of each block of `plane`, in place, to within `reach` steps of ``indices * steps``.

    `plane` is float32 (8 * rows, 8 * columns), in 0 to 255; the others are as in `decode_plane`.
    """
    rows, columns, _ = indices.shape
    stride = 8 * columns
    block, offset = np.empty(64, np.float32), np.zeros(64, np.float32)
    offset[0] = 8 * 128
    for row in range(rows):
        for column in range(columns):
            at, corner = 64 * (row * columns + column), 8 * (row * stride + column)
            store_block(block, 0, 8, dct(load_block(plane, corner, stride)))
            for i in range(0, 64, 8):
                centre = fma(load8(indices, at + i), load8(steps, i), load8(offset, i))
                margin = load8(steps, i) * splat8(reach)
                store(block, i, minimum(maximum(load8(block, i), centre - margin), centre + margin))
            store_block(plane, corner, stride, idct(load_block(block, 0, 8)))
