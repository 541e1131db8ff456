"""Planes as stacks of eight tiles and back, and planes as pixels."""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.dct import load_block, store_block
from dvq.kernels.pictures.quadtree.blocks import MARGIN
from dvq.kernels.simd import Lanes, load8, splat8, store, transpose8


@helper
def _eight(plane: np.ndarray, corners: np.ndarray, lane: int, y: int, x: int) -> Lanes:
    height, pitch = plane.shape
    y, x = min(max(corners[lane, 0] + y, 0), height - 1), corners[lane, 1] + x
    if 0 <= x < pitch - MARGIN:
        return load8(plane, y * pitch + x)
    return splat8(plane[y, 0 if x < 0 else pitch - MARGIN - 1])


@kernel(allocates=False)
def cut_stack(plane: np.ndarray, corners: np.ndarray, stack: np.ndarray) -> None:
    """Fill each lane of `stack` from its corner of `plane`, beyond which the edge pixels repeat.

    `corners` is (8, 2). Its columns and the widths are multiples of 8.
    """
    height, width, _ = stack.shape
    lane = np.intp(0)  # Constants would each get their own compiled helper.
    for y in range(height):
        for x in range(0, width, 8):
            rows = (
                *(_eight(plane, corners, lane, y, x), _eight(plane, corners, lane + 1, y, x)),
                *(_eight(plane, corners, lane + 2, y, x), _eight(plane, corners, lane + 3, y, x)),
                *(_eight(plane, corners, lane + 4, y, x), _eight(plane, corners, lane + 5, y, x)),
                *(_eight(plane, corners, lane + 6, y, x), _eight(plane, corners, lane + 7, y, x)),
            )
            store_block(stack, 8 * (y * width + x), 8, transpose8(rows))


@kernel(allocates=False)
def paste_stack(
    stack: np.ndarray, corners: np.ndarray, kept: np.ndarray, halo: int, plane: np.ndarray
) -> None:
    """Write back each lane's rows from `kept[lane, 0]` up to `kept[lane, 1]`, less a `halo` on each side."""
    (height, width, _), pitch = stack.shape, plane.shape[1]
    for y in range(height):
        for x in range(halo, width - halo, 8):
            rows = transpose8(load_block(stack, 8 * (y * width + x), 8))
            for lane in range(8):
                row, column = corners[lane, 0] + y, corners[lane, 1] + x
                if kept[lane, 0] <= y < kept[lane, 1] and row < len(plane) and column < pitch - MARGIN:
                    store(plane, row * pitch + column, rows[lane])


@kernel(allocates=False)
def restack(stack: np.ndarray, origins: np.ndarray, out: np.ndarray) -> None:
    """Fill each row of each lane of `out` from `stack`. `origins`, (rows, 8), holds 8 * row + lane there."""
    stride = 8 * stack.shape[1]
    for y in range(len(out)):
        for lane in range(8):
            start, to = (origins[y, lane] >> 3) * stride + (origins[y, lane] & 7), y * stride + lane
            for x in range(0, stride, 64):
                for i in range(0, 64, 8):
                    out.flat[to + x + i] = stack.flat[start + x + i]


@helper
def _sample(value: np.float32, offset: np.float32, peak: np.float32) -> np.int32:
    return np.int32(min(max(value + offset, np.float32(0)), peak))


@kernel(allocates=False)
def mix_planes(
    planes: np.ndarray, top: int, matrix: np.ndarray, offset: float, peak: float, pixels: np.ndarray
) -> None:
    """Write `planes · matrix + offset` from the row `top`, clipped and cut to whole numbers, into `pixels`.

    `pixels` is (rows, width * channels), and `matrix` float32 (planes, channels).
    """
    shift, most, m = np.float32(offset), np.float32(peak), matrix
    for y in range(len(pixels)):
        line, a = pixels[y], planes[0, top + y]
        if len(planes) == 1:
            gain = m[0, 0]
            for x in range(np.uintp(len(line))):
                line[x] = _sample(a[x] * gain, shift, most)
            continue
        b, c = planes[1, top + y], planes[2, top + y]
        red, green, blue = (
            (m[0, 0], m[1, 0], m[2, 0]),
            (m[0, 1], m[1, 1], m[2, 1]),
            (m[0, 2], m[1, 2], m[2, 2]),
        )
        for x in range(len(line) // 3):
            p, q, r = a[np.uintp(x)], b[np.uintp(x)], c[np.uintp(x)]
            line[np.uintp(3 * x)] = _sample(p * red[0] + q * red[1] + r * red[2], shift, most)
            line[np.uintp(3 * x + 1)] = _sample(p * green[0] + q * green[1] + r * green[2], shift, most)
            line[np.uintp(3 * x + 2)] = _sample(p * blue[0] + q * blue[1] + r * blue[2], shift, most)
