"""What is known, in integers, when each symbol is coded. Each function gives the contexts of one kind."""

from typing import NamedTuple

import numpy as np

from dvq.kernels.jit import helper
from dvq.kernels.pictures.quadtree.bits import Rows, row_of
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
from dvq.kernels.simd import lowest_bit, splat8, store

# The first slot of each kind of symbol, which has one for each of its contexts. Slot 0 is padding.
_LEVEL_SLOT, _SIGN_SLOT, _CODED_SLOT, _SPLIT_SLOT, _CLASS_SLOT, _SLOPE_SLOT = 1, 11, 18, 23, 26, 31
_ACTIVITY_SLOT = 35
# A value's weight in the energy of the frequencies around it.
_SPREAD = np.array([[0, 1, 2, 1, 0], [1, 3, 4, 3, 1], [2, 4, 5, 4, 2], [1, 3, 4, 3, 1], [0, 1, 2, 1, 0]])
_LARGEST_SIZE = 255  # A larger value leaves the same marks.
# No energy, half sum of a line or count of a block's values is larger, whatever a file holds.
_MOST_GRADED = max(_LARGEST_SIZE * int(_SPREAD.sum()), _LARGEST_SIZE * SIDE // 2, SIDE * SIDE)


def _scale(*starts: int) -> np.ndarray:
    return np.searchsorted(starts, np.arange(_MOST_GRADED + 1), "right").astype(np.uint8)


# Roughly logarithmic scales, of 24, 10 and 6 grades.
_FINE = _scale(1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 38, 48, 61, 78, 100, 130, 175, 240, 340, 480, 700, 1000)
_COARSE = _scale(1, 2, 3, 4, 6, 9, 15, 28, 60)
_FREQUENCY = _scale(1, 2, 3, 6, 12)

# By the place SIDE * u + v of a frequency.
_U, _V = np.divmod(np.arange(SIDE * SIDE), SIDE)
_PLACE = _FREQUENCY[_U] * 6 + _FREQUENCY[_V]
_AXIS = np.select([_U == 0, _V == 0], [1, 2]).astype(np.uint8)
_BAND = np.minimum(_FREQUENCY[_U + _V] + 1 >> 1, 3)

# By a value from -127 to 127. A witness says 16 times its value, from -4 to 4.
_GRADE_OF = _COARSE[abs(np.arange(-127, 128))]
_WITNESS_OF = (16 * np.arange(-127, 128).clip(-4, 4)).astype(np.int8)
# By `_NEUTRAL` + what a witness says + its agreement, from -7 to 7: its context, its sign, and its next
# agreement after a positive and after a negative value.
_NEUTRAL = 4 * 16 + 7
_SAID, _AGREED = np.arange(9 * 16) // 16 - 4, np.arange(9 * 16) % 16 - 7
_TESTIMONY = ((_SAID + 4) * 11 + _AGREED.clip(-5, 5) + 5).astype(np.int8)
_SIGN_OF = np.sign(_SAID).astype(np.int8)
_AGREEMENTS = (_AGREED[:, None] + np.outer(_SIGN_OF, [1, -1])).clip(-7, 7).astype(np.int8)

# `marks`, int32 (MARKS,), is what a block's values so far have left. These are offsets in it: of frequency
# (0, 0) in three layers with a rim, and of three tallies.
_PITCH = SIDE + 8
_ENERGY, _GRADES, _WITNESSES = (_PITCH * (_PITCH * layer + 2) + 2 for layer in range(3))
_ROW_SUMS, _COLUMN_SUMS, _AGREEMENT = (3 * _PITCH * _PITCH + SIDE * tally for tally in range(3))
MARKS = _AGREEMENT + 8

Neighbour = tuple[int, int, int]  # Where a block starts in the frame's energy, its height and its width.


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
    return intp(_FINE[np.uintp(value)])


@helper
def coarse(value: int) -> int:
    return intp(_COARSE[np.uintp(value)])


@helper
def _beside(cells: np.ndarray, y: int, x: int, field: int, missing: int) -> tuple[int, int]:
    """A field of the blocks above and to the left of a pixel."""
    above = intp(cells[(y >> 2) - 1, x >> 2, field]) if y else missing
    return above, intp(cells[y >> 2, (x >> 2) - 1, field]) if x else missing


@helper
def _octave(side: int) -> int:
    return lowest_bit(side) - 2


@helper
def split_contexts(cells: np.ndarray, y: int, x: int, side: int, coarseness: int) -> Rows:
    (above_h, left_h), (above_w, left_w) = (
        _beside(cells, y, x, HEIGHT, side),
        _beside(cells, y, x, WIDTH, side),
    )
    above, left = _beside(cells, y, x, DENSITY, 0)
    size = _octave(side)
    further, lower = (
        _beside(cells, y, x + side // 2, WIDTH, side)[0],
        _beside(cells, y + side // 2, x, HEIGHT, side)[1],
    )
    further, lower = _octave(further), _octave(lower)
    return (
        row_of(
            _SPLIT_SLOT,
            (size * SHAPES + shape_number(above_h, above_w)) * SHAPES + shape_number(left_h, left_w),
        ),
        row_of(_SPLIT_SLOT + 1, (size * 10 + above) * 10 + left),
        row_of(_SPLIT_SLOT + 2, ((size * 5 + further) * 5 + lower) * 8 + coarseness),
    )


@helper
def activity_contexts(cells: np.ndarray, y: int, x: int, side: int, cut: int) -> Rows:
    above, left = _beside(cells, y, x, ACTIVITY, ACTIVITIES)
    kind = _octave(side) if cut == 0 else intp(cut == 3)
    return (row_of(_ACTIVITY_SLOT, (kind * (ACTIVITIES + 1) + above) * (ACTIVITIES + 1) + left),)


@helper
def class_contexts(cells: np.ndarray, y: int, x: int, h: int, w: int, coarseness: int) -> Rows:
    (above, left), shape = _beside(cells, y, x, CLASS, 16), shape_number(h, w)
    further, lower = _beside(cells, y, x + w - 1, CLASS, 16)[0], _beside(cells, y + h - 1, x, CLASS, 16)[1]
    dense_above, dense_left = _beside(cells, y, x, DENSITY, 0)
    return (
        row_of(_CLASS_SLOT, shape * 8 + coarseness),
        row_of(_CLASS_SLOT + 1, above * 17 + left),
        row_of(_CLASS_SLOT + 2, further * SHAPES + shape),
        row_of(_CLASS_SLOT + 3, lower * SHAPES + shape),
        row_of(_CLASS_SLOT + 4, dense_above * 10 + dense_left),
    )


@helper
def slope_contexts(cells: np.ndarray, plane: int, y: int, x: int, h: int, w: int) -> Rows:
    above, left = _beside(cells, y, x, SLOPE + plane - 1, 0)
    dense_above, dense_left = _beside(cells, y, x, DENSITY + plane, 0)
    first = intp(cells[y >> 2, x >> 2, SLOPE]) if plane == 2 else 8
    luma = intp(cells[y >> 2, x >> 2, DENSITY])
    return (
        row_of(_SLOPE_SLOT, (plane * SHAPES + shape_number(h, w)) * 10 + luma),
        row_of(_SLOPE_SLOT + 1, (plane * 8 + above) * 8 + left),
        row_of(_SLOPE_SLOT + 2, (plane * 10 + dense_above) * 10 + dense_left),
        row_of(_SLOPE_SLOT + 3, first * 10 + luma),
    )


@helper
def coded_contexts(cells: np.ndarray, block: Block) -> Rows:
    """For whether a block has any value that is not zero."""
    plane, y, x, h, w, kind, slope, coarseness = block
    above, left = _beside(cells, y, x, DENSITY + plane, 0)
    further = _beside(cells, y, x + w - 1, DENSITY + plane, 0)[0]
    lower = _beside(cells, y + h - 1, x, DENSITY + plane, 0)[1]
    luma = intp(cells[y >> 2, x >> 2, DENSITY]) if plane else 0
    first = intp(cells[y >> 2, x >> 2, DENSITY + 1]) if plane == 2 else 0
    return (
        row_of(_CODED_SLOT, (plane * SHAPES + shape_number(h, w)) * 8 + coarseness),
        row_of(_CODED_SLOT + 1, (plane * 10 + above) * 10 + left),
        row_of(_CODED_SLOT + 2, (plane * 10 + further) * 10 + lower),
        row_of(_CODED_SLOT + 3, (plane * 10 + luma) * 10 + first),
        row_of(_CODED_SLOT + 4, (plane * 16 + kind) * 8 + slope),
    )


@helper
def _neighbour(frame: Frame, plane: int, y: int, x: int) -> Neighbour:
    cell, (_, height, width) = frame.cells[y >> 2, x >> 2], frame.energy.shape
    h, w = intp(cell[HEIGHT]), intp(cell[WIDTH])
    return (plane * height + (y & -h)) * width + (x & -w), h, w


@helper
def neighbours(frame: Frame, block: Block) -> tuple[Neighbour, Neighbour]:
    """The blocks above and to the left. Each stands in for the other, and a zero for both."""
    plane, y, x, h, w = block[:5]
    above = left = plane * frame.energy[0].size, intp(0), intp(0)
    if y:
        above = left = _neighbour(frame, plane, y - 1, x + (w >> 1))
    if x:
        left = _neighbour(frame, plane, y + (h >> 1), x - 1)
    return above if y else left, left


@helper
def _energy_at(energy: np.ndarray, block: Block, neighbour: Neighbour, u: int, v: int) -> int:
    """A neighbour's energy at the same frequency as this block's (u, v)."""
    start, h, w = neighbour
    row, column = u * h >> lowest_bit(block.h), v * w >> lowest_bit(block.w)
    return intp(energy.flat[start + row * energy.shape[2] + column])


@helper
def energies_around(
    frame: Frame, block: Block, beside: tuple[Neighbour, Neighbour], at: int
) -> tuple[int, int]:
    """Those of the `neighbours`, at a place of the scan."""
    u, v = at >> 6, at & 63
    return _energy_at(frame.energy, block, beside[0], u, v), _energy_at(frame.energy, block, beside[1], u, v)


@helper
def _mark(marks: np.ndarray, layer: int, u: int, v: int) -> int:
    return intp(marks.flat[layer + _PITCH * u + v])


@helper
def energy_of(marks: np.ndarray, u: int, v: int) -> int:
    return fine(_mark(marks, _ENERGY, u, v))


@helper
def state_row(marks: np.ndarray, plane: int, u: int, v: int) -> int:
    """The row of a level's first context in state 0 of the trellis. Those of the other states follow it."""
    return row_of(_LEVEL_SLOT, (plane * 24 + energy_of(marks, u, v)) * 8)


@helper
def level_contexts(
    frame: Frame,
    marks: np.ndarray,
    block: Block,
    around: tuple[int, int],
    at: int,
    count: int,
    run: int,
) -> Rows:
    """All contexts but the first, at a place of the scan, after `count` values and then a `run` of zeros.

    `around` is from `energies_around`.
    """
    (plane, y, x, h, w, kind, _, coarseness), u, v = block, at >> 6, at & 63
    chroma, own, shape = min(plane, 1), energy_of(marks, u, v), shape_number(h, w)
    place, axis, band = intp(_PLACE.flat[at]), chroma * 3 + intp(_AXIS.flat[at]), intp(_BAND.flat[at])
    above, left = around
    up, back = _mark(marks, _GRADES, u - 1, v), _mark(marks, _GRADES, u, v - 1)
    (_, height, width), values, energy = frame.values.shape, frame.values.flat, frame.energy.flat
    here = (y + u) * width + x + v
    if plane:
        luma = intp(energy[here]) * 10 + intp(_GRADE_OF.flat[values[here] + 127])
    else:
        luma = _mark(marks, _GRADES, u - 2, v) * 10 + _mark(marks, _GRADES, u, v - 2)
    if plane == 2:
        here += height * width
        first = (intp(energy[here]) >> 1) * 4 + min(intp(_GRADE_OF.flat[values[here] + 127]), 3)
    else:
        first = min(_mark(marks, _GRADES, u - 1, v - 1), 5) * 8 + own // 3
    lines = coarse(marks.flat[_ROW_SUMS + u] >> 1) * 10 + coarse(marks.flat[_COLUMN_SUMS + v] >> 1)
    return (
        row_of(_LEVEL_SLOT + 1, (chroma * SHAPES + shape) * 36 + place),
        row_of(_LEVEL_SLOT + 2, (axis * 10 + up) * 10 + back),
        row_of(_LEVEL_SLOT + 3, (axis * 12 + (above >> 1)) * 12 + (left >> 1)),
        row_of(_LEVEL_SLOT + 4, plane * 240 + luma),
        row_of(_LEVEL_SLOT + 5, (chroma * 16 + kind) * 36 + place),
        row_of(_LEVEL_SLOT + 6, ((chroma * 4 + band) * 12 + (own >> 1)) * 12 + (above + left >> 2)),
        row_of(_LEVEL_SLOT + 7, ((chroma * 5 + (shape + 1 >> 1)) * 10 + coarse(count)) * 10 + coarse(run)),
        row_of(_LEVEL_SLOT + 8, axis * 100 + lines),
        row_of(_LEVEL_SLOT + 9, (plane * 8 + coarseness) * 48 + first),
    )


@helper
def witnesses(frame: Frame, marks: np.ndarray, block: Block, u: int, v: int) -> tuple[int, ...]:
    """Six values whose signs may tell that of (u, v): four lower frequencies, and the earlier planes.

    Each comes with how well it has agreed in this block, since an edge gives its signs a pattern. The two
    make an index into `_TESTIMONY` and `_AGREEMENTS`.
    """
    (_, height, width), values, record = frame.values.shape, frame.values.flat, marks.flat
    here = (block.y + u) * width + block.x + v
    luma = intp(_WITNESS_OF.flat[values[here] + 127]) if block.plane else 0
    chroma = intp(_WITNESS_OF.flat[values[here + height * width] + 127]) if block.plane == 2 else 0
    return (
        _NEUTRAL + record[_AGREEMENT] + _mark(marks, _WITNESSES, u, v - 1),
        _NEUTRAL + record[_AGREEMENT + 1] + _mark(marks, _WITNESSES, u - 1, v),
        _NEUTRAL + record[_AGREEMENT + 2] + _mark(marks, _WITNESSES, u, v - 2),
        _NEUTRAL + record[_AGREEMENT + 3] + _mark(marks, _WITNESSES, u - 2, v),
        _NEUTRAL + record[_AGREEMENT + 4] + luma,
        _NEUTRAL + record[_AGREEMENT + 5] + chroma,
    )


@helper
def _sign(marks: np.ndarray, u: int, v: int) -> int:
    return intp(_SIGN_OF.flat[_NEUTRAL + _mark(marks, _WITNESSES, u, v)])


@helper
def sign_contexts(marks: np.ndarray, block: Block, heard: tuple[int, ...], u: int, v: int) -> Rows:
    """Given the `witnesses`."""
    start, testimony = (block.plane * 4 + (u == 0) + 2 * (v == 0)) * 99, _TESTIMONY.flat
    pattern = 27 * _sign(marks, u - 1, v) + 9 * _sign(marks, u, v - 1) + 3 * _sign(marks, u - 1, v - 1)
    return (
        row_of(_SIGN_SLOT, start + testimony[heard[0]]),
        row_of(_SIGN_SLOT + 1, start + testimony[heard[1]]),
        row_of(_SIGN_SLOT + 2, start + testimony[heard[2]]),
        row_of(_SIGN_SLOT + 3, start + testimony[heard[3]]),
        row_of(_SIGN_SLOT + 4, start + testimony[heard[4]]),
        row_of(_SIGN_SLOT + 5, start + testimony[heard[5]]),
        row_of(_SIGN_SLOT + 6, 81 * (block.kind >> 1) + 40 + pattern + _sign(marks, u - 1, v + 1)),
    )


@helper
def note_sign(marks: np.ndarray, heard: tuple[int, ...], u: int, v: int, value: int) -> None:
    """Let a value from -127 to 127, which is not zero, bear on later signs."""
    marks.flat[_WITNESSES + _PITCH * u + v] = _WITNESS_OF.flat[value + 127]
    for number in range(6):
        marks.flat[_AGREEMENT + number] = _AGREEMENTS.flat[2 * heard[number] + (value < 0)]


@helper
def note_size(marks: np.ndarray, u: int, v: int, size: int) -> None:
    """Let a value's size, which is not zero, bear on later levels."""
    size, at, flat = min(size, _LARGEST_SIZE), _PITCH * u + v, marks.flat
    flat[_GRADES + at] = _COARSE.flat[size]
    flat[_ROW_SUMS + u] += size
    flat[_COLUMN_SUMS + v] += size
    for i in range(5):
        for j in range(5):
            flat[_ENERGY + at + _PITCH * (i - 2) + j - 2] += size * _SPREAD[i, j]


@helper
def forget(marks: np.ndarray, rows: int, columns: int) -> None:
    """Clear the marks of values within `rows` by `columns`."""
    floats, zero = marks.view(np.float32), splat8(0)
    for j in range(-2, columns + 2, 8):
        for at in range(j - 2 * _PITCH, j + (rows + 2) * _PITCH, _PITCH):
            store(floats, _ENERGY + at, zero)
            store(floats, _GRADES + at, zero)
            store(floats, _WITNESSES + at, zero)
    for at in range(_ROW_SUMS, _AGREEMENT + 8, 8):
        store(floats, at, zero)
