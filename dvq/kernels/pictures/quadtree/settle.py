"""Move each coefficient of a coded block, by how far earlier stages moved it and by its own value.

The move is a weighted sum of four terms. A coefficient's *system* picks the weights: by its plane, its
block's size, its value and the energy around it.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.pictures.quadtree.blocks import (
    COEFFICIENTS,
    DENSITY,
    HEIGHT,
    MARGIN,
    SAMPLES,
    SIDE,
    SUMMED,
    WIDTH,
    Frame,
    forward,
    intp,
    inverse,
    starts_block,
)
from dvq.kernels.pictures.quadtree.seam import clip, clip8
from dvq.kernels.simd import Lanes, bits_le, load8, splat8, store, transpose8

SETTLE_SHAPE = (360, 4, 1)  # Systems, terms and outputs.
_GENTLE, _FIRM = np.float32(0.2), np.float32(0.6)  # The two limits of a move, in steps.
_LARGEST, _ENERGIES = 4, 12  # Larger values share their weights.


def signed_weights(weights: np.ndarray, step: float) -> np.ndarray:
    """The weights for `settle`, (groups, signed value, energy, 8), with the last term multiplied in."""
    values = np.arange(-_LARGEST, _LARGEST + 1)
    table = np.zeros((6, len(values), _ENERGIES, 8), np.float32)
    table[..., :4] = weights.reshape(6, _LARGEST + 1, _ENERGIES, 4)[:, abs(values)]
    table[..., 3] *= (step * np.sign(values)[:, None]).astype(np.float32)
    return table


@helper
def _group(plane: int, h: int, w: int) -> int:
    return 3 * min(plane, 1) + (h * w > 64) + (h * w > 256)


@helper
def _subtract(a: np.ndarray, b: np.ndarray, y: int, x: int, square: np.ndarray) -> None:
    """Write a - b, in the largest square at (y, x). Block by block, the loads would wait on memory."""
    count, height, pitch = a.shape
    for plane in range(count):
        for u in range(min(SIDE, height - y)):
            at, to = (plane * height + y + u) * pitch + x, (plane * SIDE + u) * square.shape[2]
            for v in range(0, min(SIDE, pitch - MARGIN - x), 8):
                store(square, to + v, load8(a, at + v) - load8(b, at + v))


@helper
def _weights(table: np.ndarray, zero: int, values: np.ndarray, energy: np.ndarray, at: int) -> Lanes:
    value = min(max(intp(values.flat[at]), -_LARGEST), _LARGEST)
    return load8(table, zero + 8 * (_ENERGIES * value + (energy.flat[at] >> 1)))


@helper
def _settle_block(
    frame: Frame,
    plane: int,
    y: int,
    x: int,
    h: int,
    w: int,
    table: np.ndarray,
    work: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Given the DCT of its moves so far, at SUMMED."""
    (_, height, width), values, energy, step = (
        frame.values.shape,
        frame.values,
        frame.energy,
        np.float32(frame.step),
    )
    zero = 8 * _ENERGIES * ((2 * _LARGEST + 1) * _group(plane, h, w) + _LARGEST)
    calm = splat8(table[zero]), splat8(table[zero + 1]), splat8(table[zero + 2]), splat8(0)
    for v in range(0, w, 8):
        for u in range(h):
            at, weights = (plane * height + y + u) * width + x + v, calm
            # A value that is not zero has an energy of more than 1.
            if w == 4 or bits_le(load8(energy, at), splat8(1)) != 255:
                upper = at + min(w - 4, 4)
                rows = (
                    _weights(table, zero, values, energy, at),
                    _weights(table, zero, values, energy, at + 1),
                    _weights(table, zero, values, energy, at + 2),
                    _weights(table, zero, values, energy, at + 3),
                    _weights(table, zero, values, energy, upper),
                    _weights(table, zero, values, energy, upper + 1),
                    _weights(table, zero, values, energy, upper + 2),
                    _weights(table, zero, values, energy, upper + 3),
                )
                weights = transpose8(rows)[:4]
            move = load8(work, SUMMED + SIDE * u + v)
            near = move * weights[0] + clip8(move, _GENTLE * step) * weights[1]
            far = clip8(move, _FIRM * step) * weights[2] + weights[3]
            store(work, SUMMED + SIDE * u + v, near + far)
    inverse(work, h, w, h, w)
    for v in range(0, w, 8):  # A width of 4 is followed by four zeros.
        for u in range(h):
            at = (plane * height + y + u) * planes.shape[2] + x + v
            store(planes, at, load8(planes, at) + load8(work, SAMPLES + SIDE * u + v))


@kernel
def settle(frame: Frame, top: int, table: np.ndarray, work: np.ndarray, planes: np.ndarray) -> None:
    """Correct one row of the largest squares of `planes` in place. `table` is flat, from `signed_weights`."""
    cells, (count, height, width) = frame.cells, frame.values.shape
    moved = np.zeros((count, SIDE, SIDE + MARGIN), np.float32)
    for left in range(0, width, SIDE):
        _subtract(planes, frame.pixels, top, left, moved)
        for y in range(top, min(top + SIDE, height), 4):
            x, w = left, intp(0)
            while (x := x + w) < min(left + SIDE, width):
                h, w = intp(cells[y >> 2, x >> 2, HEIGHT]), intp(cells[y >> 2, x >> 2, WIDTH])
                for plane in range(0 if y & h - 1 else count):
                    if cells[y >> 2, x >> 2, DENSITY + plane]:
                        forward(moved, plane, y - top, x - left, h, w, work, intp(SUMMED))
                        _settle_block(frame, plane, y, x, h, w, table, work, planes)


@kernel
def settle_sums(frame: Frame, moved: np.ndarray, missed: np.ndarray, sums: np.ndarray) -> None:
    """Add to the normal equations, float32 (360, 4, 5), given how planes have moved, and what they miss."""
    cells, work, step = frame.cells, frame.work, np.float32(frame.step)
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            y, x = 4 * row, 4 * column
            h, w = intp(cells[row, column, HEIGHT]), intp(cells[row, column, WIDTH])
            for plane in range(len(moved) if starts_block(cells, row, column) else 0):
                if not cells[row, column, DENSITY + plane]:
                    continue
                forward(moved, plane, y, x, h, w, work, intp(SUMMED))
                forward(missed, plane, y, x, h, w, work, intp(COEFFICIENTS))
                group = _group(plane, h, w)
                for u in range(h):
                    for v in range(w):
                        value, energy = (
                            intp(frame.values[plane, y + u, x + v]),
                            frame.energy[plane, y + u, x + v],
                        )
                        system = ((_LARGEST + 1) * group + min(abs(value), _LARGEST)) * _ENERGIES + (
                            energy >> 1
                        )
                        move, outward = work[SUMMED + SIDE * u + v], np.float32(clip(value, 1)) * step
                        terms = move, clip(move, _GENTLE * step), clip(move, _FIRM * step), outward
                        for i in range(4):
                            for j in range(4):
                                sums[system, i, j] += terms[i] * terms[j]
                            sums[system, i, 4] += terms[i] * work[COEFFICIENTS + SIDE * u + v]
