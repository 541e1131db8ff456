"""What is known, in integers, when each symbol is coded. Each function sets the contexts of one kind."""

from typing import NamedTuple

import numpy as np

from dvq.kernels.jit import helper
from dvq.kernels.pictures.quadtree.bits import BinaryCoder, set_context
from dvq.kernels.pictures.quadtree.blocks import (
    ACTIVITIES,
    ACTIVITY,
    CLASS,
    DENSITY,
    HEIGHT,
    SHAPES,
    SIDE,
    SLOPE,
    WIDTH,
    Frame,
    intp,
    shape_number,
)
from dvq.kernels.simd import lowest_bit

# How many contexts each kind of symbol has, and the first of their slots. Slot 0 is padding.
FOR_LEVEL, FOR_SIGN, FOR_CODED, FOR_SPLIT, FOR_CLASS, FOR_SLOPE = 10, 7, 5, 3, 5, 4
LEVEL_SLOT, SIGN_SLOT, _CODED_SLOT, _SPLIT_SLOT, _CLASS_SLOT, _SLOPE_SLOT = 1, 11, 18, 23, 26, 31
FOR_ACTIVITY, _ACTIVITY_SLOT = 1, 35


def _scale(*starts: int) -> np.ndarray:
    return np.searchsorted(starts, np.arange(1024), "right").astype(np.uint8)


# Roughly logarithmic scales, of 24, 10 and 6 grades.
_FINE = _scale(1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 38, 48, 61, 78, 100, 130, 175, 240, 340, 480, 700, 1000)
_COARSE = _scale(1, 2, 3, 4, 6, 9, 15, 28, 60)
_FREQUENCY = _scale(1, 2, 3, 6, 12)
# A value's weight in the energy of the frequencies around it.
_SPREAD = np.array([[0, 1, 2, 1, 0], [1, 3, 4, 3, 1], [2, 4, 5, 4, 2], [1, 3, 4, 3, 1], [0, 1, 2, 1, 0]])

# `marks` is int32 (3, 72, 72), with frequency (0, 0) at (2, 2): the values so far, their energy, and tallies.
VALUES, ENERGY, TALLIES = range(3)
MARKS_SHAPE = (3, SIDE + 8, SIDE + 8)
_ROW_SUMS, _COLUMN_SUMS, _AGREEMENT = range(3)


class Block(NamedTuple):
    """One plane of one block."""

    plane: int
    y: int
    x: int
    h: int
    w: int
    kind: int  # Its class.
    slope: int  # The symbol.
    coarseness: int  # The octave of the picture's step, from 0 to 7.


@helper
def fine(value: int) -> int:
    return intp(_FINE[np.uintp(min(value, 1023))])


@helper
def coarse(value: int) -> int:
    return intp(_COARSE[np.uintp(min(abs(value), 1023))])


@helper
def _beside(cells: np.ndarray, y: int, x: int, field: int, missing: int) -> tuple[int, int]:
    """A field of the blocks above and to the left of a pixel."""
    above = intp(cells[(y >> 2) - 1, x >> 2, field]) if y else missing
    return above, intp(cells[y >> 2, (x >> 2) - 1, field]) if x else missing


@helper
def _octave(side: int) -> int:
    return lowest_bit(side) - 2


@helper
def split_contexts(coder: BinaryCoder, cells: np.ndarray, y: int, x: int, side: int, coarseness: int) -> None:
    (above_h, left_h), (above_w, left_w) = (
        _beside(cells, y, x, HEIGHT, side),
        _beside(cells, y, x, WIDTH, side),
    )
    above, left = _beside(cells, y, x, DENSITY, 0)
    size = _octave(side)
    set_context(
        coder,
        0,
        _SPLIT_SLOT,
        (size * SHAPES + shape_number(above_h, above_w)) * SHAPES + shape_number(left_h, left_w),
    )
    set_context(coder, 1, _SPLIT_SLOT, (size * 10 + above) * 10 + left)
    further, lower = (
        _beside(cells, y, x + side // 2, WIDTH, side)[0],
        _beside(cells, y + side // 2, x, HEIGHT, side)[1],
    )
    further, lower = _octave(further), _octave(lower)
    set_context(coder, 2, _SPLIT_SLOT, ((size * 5 + further) * 5 + lower) * 8 + coarseness)


@helper
def activity_contexts(coder: BinaryCoder, cells: np.ndarray, y: int, x: int, side: int, cut: int) -> None:
    above, left = _beside(cells, y, x, ACTIVITY, ACTIVITIES)
    kind = _octave(side) if cut == 0 else intp(cut == 3)
    set_context(coder, 0, _ACTIVITY_SLOT, (kind * (ACTIVITIES + 1) + above) * (ACTIVITIES + 1) + left)


@helper
def class_contexts(
    coder: BinaryCoder, cells: np.ndarray, y: int, x: int, h: int, w: int, coarseness: int
) -> None:
    (above, left), shape = _beside(cells, y, x, CLASS, 16), shape_number(h, w)
    further, lower = _beside(cells, y, x + w - 1, CLASS, 16)[0], _beside(cells, y + h - 1, x, CLASS, 16)[1]
    dense_above, dense_left = _beside(cells, y, x, DENSITY, 0)
    set_context(coder, 0, _CLASS_SLOT, shape * 8 + coarseness)
    set_context(coder, 1, _CLASS_SLOT, above * 17 + left)
    set_context(coder, 2, _CLASS_SLOT, further * SHAPES + shape)
    set_context(coder, 3, _CLASS_SLOT, lower * SHAPES + shape)
    set_context(coder, 4, _CLASS_SLOT, dense_above * 10 + dense_left)


@helper
def slope_contexts(coder: BinaryCoder, cells: np.ndarray, plane: int, y: int, x: int, h: int, w: int) -> None:
    above, left = _beside(cells, y, x, SLOPE + plane - 1, 0)
    dense_above, dense_left = _beside(cells, y, x, DENSITY + plane, 0)
    first = intp(cells[y >> 2, x >> 2, SLOPE]) if plane == 2 else 8
    luma = intp(cells[y >> 2, x >> 2, DENSITY])
    set_context(coder, 0, _SLOPE_SLOT, (plane * SHAPES + shape_number(h, w)) * 10 + luma)
    set_context(coder, 1, _SLOPE_SLOT, (plane * 8 + above) * 8 + left)
    set_context(coder, 2, _SLOPE_SLOT, (plane * 10 + dense_above) * 10 + dense_left)
    set_context(coder, 3, _SLOPE_SLOT, first * 10 + luma)


@helper
def coded_contexts(coder: BinaryCoder, cells: np.ndarray, block: Block) -> None:
    """For whether a block has any value that is not zero."""
    plane, y, x, h, w, kind, slope, coarseness = block
    above, left = _beside(cells, y, x, DENSITY + plane, 0)
    further = _beside(cells, y, x + w - 1, DENSITY + plane, 0)[0]
    lower = _beside(cells, y + h - 1, x, DENSITY + plane, 0)[1]
    luma = intp(cells[y >> 2, x >> 2, DENSITY]) if plane else 0
    first = intp(cells[y >> 2, x >> 2, DENSITY + 1]) if plane == 2 else 0
    set_context(coder, 0, _CODED_SLOT, (plane * SHAPES + shape_number(h, w)) * 8 + coarseness)
    set_context(coder, 1, _CODED_SLOT, (plane * 10 + above) * 10 + left)
    set_context(coder, 2, _CODED_SLOT, (plane * 10 + further) * 10 + lower)
    set_context(coder, 3, _CODED_SLOT, (plane * 10 + luma) * 10 + first)
    set_context(coder, 4, _CODED_SLOT, (plane * 16 + kind) * 8 + slope)


@helper
def _energy_at(frame: Frame, block: Block, y: int, x: int, u: int, v: int) -> int:
    """The energy, at the same frequency as this block's (u, v), of the block over the pixel (y, x)."""
    h, w = intp(frame.cells[y >> 2, x >> 2, HEIGHT]), intp(frame.cells[y >> 2, x >> 2, WIDTH])
    row, column = (y & -h) + (u * h >> lowest_bit(block.h)), (x & -w) + (v * w >> lowest_bit(block.w))
    return intp(frame.energy[block.plane, np.uintp(row), np.uintp(column)])


@helper
def state_context(marks: np.ndarray, plane: int, u: int, v: int) -> int:
    """The first context of a level, less the state of the trellis, which is added to it."""
    return (plane * 24 + fine(marks[ENERGY, u + 2, v + 2])) * 8


@helper
def level_contexts(
    coder: BinaryCoder, frame: Frame, marks: np.ndarray, block: Block, u: int, v: int, count: int, run: int
) -> None:
    """All contexts but the first, at frequency (u, v), after `count` values and then a `run` of zeros."""
    plane, y, x, h, w, kind, _, coarseness = block
    chroma, i, j = min(plane, 1), u + 2, v + 2
    place, axis = intp(_FREQUENCY[u]) * 6 + intp(_FREQUENCY[v]), (u == 0) + 2 * (v == 0 and u > 0)
    above = _energy_at(frame, block, y - 1, x + w // 2, u, v) if y else 0
    left = _energy_at(frame, block, y + h // 2, x - 1, u, v) if x else above
    above = above if y else left
    own, shape = fine(marks[ENERGY, i, j]), shape_number(h, w)
    up, back = coarse(marks[VALUES, i - 1, j]), coarse(marks[VALUES, i, j - 1])
    if plane:
        luma = intp(frame.energy[0, y + u, x + v]) * 10 + coarse(frame.values[0, y + u, x + v])
    else:
        luma = coarse(marks[VALUES, i - 2, j]) * 10 + coarse(marks[VALUES, i, j - 2])
    if plane == 2:
        first = (frame.energy[1, y + u, x + v] >> 1) * 4 + min(coarse(frame.values[1, y + u, x + v]), 3)
    else:
        first = min(coarse(marks[VALUES, i - 1, j - 1]), 5) * 8 + min(own // 3, 7)
    lines = coarse(marks[TALLIES, _ROW_SUMS, u] >> 1) * 10 + coarse(marks[TALLIES, _COLUMN_SUMS, v] >> 1)
    band = min(intp(_FREQUENCY[u + v]) + 1 >> 1, 3)
    set_context(coder, 1, LEVEL_SLOT, (chroma * SHAPES + shape) * 36 + place)
    set_context(coder, 2, LEVEL_SLOT, ((chroma * 3 + axis) * 10 + up) * 10 + back)
    set_context(coder, 3, LEVEL_SLOT, ((chroma * 3 + axis) * 12 + (above >> 1)) * 12 + (left >> 1))
    set_context(coder, 4, LEVEL_SLOT, plane * 240 + luma)
    set_context(coder, 5, LEVEL_SLOT, (chroma * 16 + kind) * 36 + place)
    set_context(coder, 6, LEVEL_SLOT, ((chroma * 4 + band) * 12 + (own >> 1)) * 12 + (above + left >> 2))
    set_context(
        coder, 7, LEVEL_SLOT, ((chroma * 5 + (shape + 1) // 2) * 10 + coarse(count)) * 10 + coarse(run)
    )
    set_context(coder, 8, LEVEL_SLOT, (chroma * 3 + axis) * 100 + lines)
    set_context(coder, 9, LEVEL_SLOT, (plane * 8 + coarseness) * 48 + first)


@helper
def _clip(value: int, limit: int) -> int:
    return min(max(value, -limit), limit)


@helper
def _witness(frame: Frame, marks: np.ndarray, block: Block, u: int, v: int, number: int) -> int:
    """One of six values whose sign may tell that of (u, v): four lower frequencies, and earlier planes."""
    if number < 4:
        reach = 1 + (number >> 1)
        return intp(marks[VALUES, u + 2 - reach * (number & 1), v + 2 - reach * (1 - (number & 1))])
    return intp(frame.values[number - 4, block.y + u, block.x + v]) if number - 4 < block.plane else 0


@helper
def sign_contexts(coder: BinaryCoder, frame: Frame, marks: np.ndarray, block: Block, u: int, v: int) -> None:
    """Each witness comes with how well it has agreed in this block: an edge gives its signs a pattern."""
    axis = (u == 0) + 2 * (v == 0)
    for number in range(6):
        value, agreement = _witness(frame, marks, block, u, v, number), marks[TALLIES, _AGREEMENT, number]
        context = (block.plane * 4 + axis) * 9 + _clip(value, 4) + 4
        set_context(coder, number, SIGN_SLOT, context * 11 + _clip(agreement, 5) + 5)
    pattern = block.kind >> 1
    for i, j in ((1, 2), (2, 1), (1, 1), (1, 3)):
        pattern = 3 * pattern + _clip(marks[VALUES, u + i, v + j], 1) + 1
    set_context(coder, 6, SIGN_SLOT, pattern)


@helper
def note_sign(frame: Frame, marks: np.ndarray, block: Block, u: int, v: int, sign: int) -> None:
    for number in range(6):
        agrees = sign * _clip(_witness(frame, marks, block, u, v, number), 1)
        marks[TALLIES, _AGREEMENT, number] = _clip(marks[TALLIES, _AGREEMENT, number] + agrees, 7)


@helper
def note_value(marks: np.ndarray, u: int, v: int, value: int) -> None:
    """Let a value that is not zero bear on the contexts of later ones."""
    size = min(abs(value), 255)
    marks[VALUES, u + 2, v + 2] = value
    marks[TALLIES, _ROW_SUMS, u] += size
    marks[TALLIES, _COLUMN_SUMS, v] += size
    for i in range(5):
        for j in range(5):
            marks[ENERGY, np.uintp(u + i), np.uintp(v + j)] += size * _SPREAD[i, j]


@helper
def forget(marks: np.ndarray, rows: int, columns: int) -> None:
    """Clear the marks of values within `rows` by `columns`."""
    for i in range(rows + 4):
        for j in range(columns + 4):
            marks[VALUES, i, j] = marks[ENERGY, i, j] = 0
    for i in range(max(rows, columns, 6)):
        marks[TALLIES, _ROW_SUMS, i] = marks[TALLIES, _COLUMN_SUMS, i] = marks[TALLIES, _AGREEMENT, i] = 0
