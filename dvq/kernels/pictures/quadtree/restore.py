"""The two stages of the decoder that know where the blocks are. Each is linear in its weights.

Given the `truth`, each adds to its normal equations in `sums` and changes no pixel. Else `sums` is empty.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.pictures.quadtree.blocks import (
    ACTIVITIES,
    ACTIVITY,
    COEFFICIENTS,
    DENSITY,
    HEIGHT,
    SAMPLES,
    SCALES,
    SIDE,
    SUMMED,
    WIDTH,
    Frame,
    forward,
    intp,
    inverse,
    starts_block,
)
from dvq.kernels.simd import fma, load8, lowest_bit, splat8, store

# Systems, terms and outputs.
SEAM_SHAPE, SETTLE_SHAPE = (128, 16, 16), (360, 4, 1)


@helper
def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@kernel
def seam(frame: Frame, planes: np.ndarray, vectors: np.ndarray, truth: np.ndarray, sums: np.ndarray) -> None:
    """The additive decoder: each line across a block's edge adds code vectors that lap into both blocks.

    They are scaled by the frame's clipped differences along that line, and chosen by the blocks' sizes and
    whether each has a residual. Under masking, limits and errors count in the mean of the two blocks' steps.
    `planes` is corrected in place; `sums` is float32 (128, 16, 32).
    """
    cells, (count, height, pitch) = frame.cells, planes.shape
    plain, out, wanted = frame.pixels.reshape(-1), planes.reshape(-1), truth.reshape(-1)
    terms = np.zeros(32, np.float32)
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            for field in (HEIGHT, WIDTH):
                place, stride = (row, pitch) if field == HEIGHT else (column, 1)
                after = intp(cells[row, column, field])
                if not place or 4 * place & after - 1:
                    continue
                other_row, other_column = row - (field == HEIGHT), column - (field == WIDTH)
                before = intp(cells[other_row, other_column, field])
                sizes = 4 * min(lowest_bit(before) - 2, 3) + min(lowest_bit(after) - 2, 3)
                for line in range(4 * count):
                    plane = line >> 2
                    scales = SCALES + ACTIVITIES * plane
                    scale = frame.work[scales + cells[row, column, ACTIVITY]]
                    scale = np.float32(0.5) * (
                        scale + frame.work[scales + cells[other_row, other_column, ACTIVITY]]
                    )
                    gentle, firm = np.float32(0.4 * frame.step * scale), np.float32(1.6 * frame.step * scale)
                    coded = 2 * (cells[other_row, other_column, DENSITY + plane] > 0)
                    system = (
                        64 * min(plane, 1) + 4 * sizes + coded + (cells[row, column, DENSITY + plane] > 0)
                    )
                    at = (plane * height + 4 * row) * pitch + 4 * column + (line & 3) * (pitch + 1 - stride)
                    for i in range(7):
                        rise = plain[np.uintp(at + (i - 3) * stride)] - plain[np.uintp(at + (i - 4) * stride)]
                        terms[i], terms[7 + i] = _clip(rise, gentle), _clip(rise, firm)
                    terms[14] = _clip(plain[at - 4 * stride] - plain[at - min(before, 8) * stride], firm)
                    terms[15] = _clip(plain[at + (min(after, 8) - 1) * stride] - plain[at + 3 * stride], firm)
                    first, last = -min(before // 2, 8), min(after // 2, 8)
                    if len(sums):
                        for i in range(-8, 8):
                            to = at + i * stride
                            terms[24 + i] = wanted[to] - out[to] if first <= i < last else 0
                        for i in range(0, 512, 8):
                            to, term = 512 * system + i, terms[i >> 5] / (scale * scale)
                            store(sums, to, fma(splat8(term), load8(terms, i & 31), load8(sums, to)))
                        continue
                    left = right = splat8(0)
                    for i in range(16):
                        left = fma(splat8(terms[i]), load8(vectors, 256 * system + 16 * i), left)
                        right = fma(splat8(terms[i]), load8(vectors, 256 * system + 16 * i + 8), right)
                    store(terms, 16, left)
                    store(terms, 24, right)
                    for i in range(first, last):
                        out[np.uintp(at + i * stride)] += terms[np.uintp(24 + i)]


@kernel
def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a - b, which as an expression takes numba six seconds to compile."""
    out = np.empty(a.shape, np.float32)
    flat, first, second = out.reshape(-1), a.reshape(-1), b.reshape(-1)
    for i in range(np.uintp(len(flat))):
        flat[i] = first[i] - second[i]
    return out


@kernel
def settle(
    frame: Frame, planes: np.ndarray, weights: np.ndarray, truth: np.ndarray, sums: np.ndarray
) -> None:
    """Move each coefficient of a coded block, by how far earlier stages moved it and by its own value.

    `planes` is corrected in place; `sums` is float32 (360, 4, 5).
    """
    cells, work, step = frame.cells, frame.work, np.float32(frame.step)
    moved, gentle, firm = _difference(planes, frame.pixels), np.float32(0.2) * step, np.float32(0.6) * step
    missed = _difference(truth, planes) if len(sums) else moved
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            y, x = 4 * row, 4 * column
            h, w = intp(cells[row, column, HEIGHT]), intp(cells[row, column, WIDTH])
            for plane in range(len(planes) if starts_block(cells, row, column) else 0):
                if not cells[row, column, DENSITY + plane]:
                    continue
                forward(moved, plane, y, x, h, w, work, intp(SUMMED))
                if len(sums):
                    forward(missed, plane, y, x, h, w, work, intp(COEFFICIENTS))
                group = 3 * min(plane, 1) + (h * w > 64) + (h * w > 256)
                for u in range(h):
                    values, energy = frame.values[plane, y + u, x:], frame.energy[plane, y + u, x:]
                    for v in range(w):
                        at, value = np.uintp(SUMMED + SIDE * u + v), intp(values[v])
                        system = np.uintp((5 * group + min(abs(value), 4)) * 12 + (energy[v] >> 1))
                        move, outward = work[at], np.float32(min(max(value, -1), 1)) * step
                        terms = move, _clip(move, gentle), _clip(move, firm), outward
                        for i in range(4 if len(sums) else 0):
                            for j in range(4):
                                sums[system, i, j] += terms[i] * terms[j]
                            sums[system, i, 4] += terms[i] * work[COEFFICIENTS + SIDE * u + v]
                        work[at] = (terms[0] * weights[system, 0, 0] + terms[1] * weights[system, 1, 0]) + (
                            terms[2] * weights[system, 2, 0] + terms[3] * weights[system, 3, 0]
                        )
                if not len(sums):
                    inverse(work, h, w, h, w)
                    for u in range(h):
                        line = planes[plane, y + u, x:]
                        for v in range(w):
                            line[v] += work[np.uintp(SAMPLES + SIDE * u + v)]
