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
def _transform_difference(
    a: np.ndarray, b: np.ndarray, at: int, h: int, w: int, block: np.ndarray, work: np.ndarray, to: int
) -> None:
    """Write the DCT of a - b, in the block at the flat offset `at`, into `work`."""
    for u in range(h):
        for v in range(0, w, 8):
            here = at + u * a.shape[2] + v
            store(block, SIDE * u + v, load8(a, here) - load8(b, here))
    forward(block, intp(0), intp(0), intp(0), h, w, work, to)


@helper
def _weights(table: np.ndarray, zero: int, values: np.ndarray, energy: np.ndarray, at: int) -> Lanes:
    value = min(max(intp(values[np.uintp(at)]), -_LARGEST), _LARGEST)
    return load8(table, zero + 8 * (_ENERGIES * value + (energy[np.uintp(at)] >> 1)))


@kernel
def settle(
    frame: Frame, top: int, bottom: int, table: np.ndarray, work: np.ndarray, planes: np.ndarray
) -> None:
    """Correct the blocks in these rows of `planes` in place. `table` is flat, from `signed_weights`."""
    cells, (count, height, pitch), step = frame.cells, planes.shape, np.float32(frame.step)
    values, energy, width = frame.values.reshape(-1), frame.energy.reshape(-1), frame.values.shape[2]
    block = np.empty((1, SIDE, SIDE), np.float32)
    for row in range(top >> 2, bottom >> 2):
        y, x, w = 4 * row, intp(0), intp(0)
        while (x := x + w) < width:
            h, w = intp(cells[row, x >> 2, HEIGHT]), intp(cells[row, x >> 2, WIDTH])
            for plane in range(0 if y & h - 1 else count):
                if not cells[row, x >> 2, DENSITY + plane]:
                    continue
                corner = (plane * height + y) * pitch + x
                _transform_difference(planes, frame.pixels, corner, h, w, block, work, intp(SUMMED))
                zero = 8 * _ENERGIES * ((2 * _LARGEST + 1) * _group(plane, h, w) + _LARGEST)
                calm = splat8(table[zero]), splat8(table[zero + 1]), splat8(table[zero + 2]), splat8(0)
                for u in range(h):
                    for v in range(0, w, 8):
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
                for u in range(h):
                    for v in range(0, w, 8):  # A width of 4 is followed by four zeros.
                        at = corner + u * pitch + v
                        store(planes, at, load8(planes, at) + load8(work, SAMPLES + SIDE * u + v))


@kernel
def settle_sums(frame: Frame, planes: np.ndarray, truth: np.ndarray, sums: np.ndarray) -> None:
    """Add to the normal equations, float32 (360, 4, 5), of the weights that take `planes` to `truth`."""
    cells, work, (count, height, pitch), step = frame.cells, frame.work, planes.shape, np.float32(frame.step)
    block = np.empty((1, SIDE, SIDE), np.float32)
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            y, x = 4 * row, 4 * column
            h, w = intp(cells[row, column, HEIGHT]), intp(cells[row, column, WIDTH])
            for plane in range(count if starts_block(cells, row, column) else 0):
                if not cells[row, column, DENSITY + plane]:
                    continue
                corner, group = (plane * height + y) * pitch + x, _group(plane, h, w)
                _transform_difference(planes, frame.pixels, corner, h, w, block, work, intp(SUMMED))
                _transform_difference(truth, planes, corner, h, w, block, work, intp(COEFFICIENTS))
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
