"""The additive decoder: each line across a block's edge adds code vectors that lap into both blocks.

They are scaled by the frame's clipped differences along that line, and chosen by the blocks' sizes and by
whether each has a residual. That choice is the edge's *system*, which has a code vector for each term.
Under masking, limits and errors count in the mean of the two blocks' steps.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import clamp
from dvq.kernels.pictures.quadtree.blocks import (
    ACTIVITIES,
    ACTIVITY,
    DENSITY,
    HEIGHT,
    SCALES,
    WIDTH,
    Frame,
    intp,
)
from dvq.kernels.simd import Lanes, fma, load8, lowest_bit, splat8, store

SEAM_SHAPE = (128, 16, 16)  # Systems, terms and outputs.
SEAM_REACH = 8  # Pixels into a block.
_GENTLE, _FIRM = 0.4, 1.6  # The two limits of a difference, in steps.
# Which of a line's 16 pixels are corrected, by the octaves of the two blocks: at most half of each.
_SIDES = 4 << np.array(np.divmod(np.arange(16), 4))[..., None]
_LAPPED = ((np.arange(-8, 8) >= -_SIDES[0] // 2) & (np.arange(-8, 8) < _SIDES[1] // 2)).astype(np.float32)
_HALVES = np.repeat(np.eye(2, dtype=np.float32), 4, axis=1)  # The two cells in eight lanes.


@helper
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@helper
def clip8(value: Lanes, limit: float) -> Lanes:
    return clamp(value, -limit, limit)


@helper
def _scale(frame: Frame, plane: int, row: int, column: int, field: int) -> np.float32:
    """The mean step of the two blocks at an edge, over the picture's. See `_system`."""
    one, other = frame.cells[row, column], frame.cells[row - (field == HEIGHT), column - (field == WIDTH)]
    scales = SCALES + ACTIVITIES * plane
    return np.float32(0.5) * (frame.work[scales + one[ACTIVITY]] + frame.work[scales + other[ACTIVITY]])


@helper
def _limits(frame: Frame, plane: int, row: int, column: int, field: int) -> tuple[np.float32, np.float32]:
    scale = _scale(frame, plane, row, column, field) if frame.masked else np.float32(1)
    return np.float32(_GENTLE * frame.step * scale), np.float32(_FIRM * frame.step * scale)


@helper
def _system(cells: np.ndarray, plane: int, row: int, column: int, field: int) -> int:
    """Of the edge above a cell, if `field` is HEIGHT, or else of the one to its left."""
    one, other = cells[row, column], cells[row - (field == HEIGHT), column - (field == WIDTH)]
    sizes = 4 * min(lowest_bit(other[field]) - 2, 3) + min(lowest_bit(one[field]) - 2, 3)
    return 64 * min(plane, 1) + 4 * sizes + 2 * (other[DENSITY + plane] > 0) + (one[DENSITY + plane] > 0)


@helper
def _four_sums(
    numbers: np.ndarray, at: int, gap: int, step: int, rows: np.ndarray, start: int, pitch: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Sums of 16 `rows`, each times a number. Those of a sum lie `step` apart, and the sums `gap` apart."""
    a = b = c = d = splat8(0)
    for i in range(16):
        row, j = load8(rows, start + pitch * i), at + step * i
        a = fma(splat8(numbers[np.uintp(j)]), row, a)
        b = fma(splat8(numbers[np.uintp(j + gap)]), row, b)
        c = fma(splat8(numbers[np.uintp(j + 2 * gap)]), row, c)
        d = fma(splat8(numbers[np.uintp(j + 3 * gap)]), row, d)
    return a, b, c, d


@helper
def _upright_terms(
    plain: np.ndarray,
    at: int,
    before: int,
    after: int,
    gentle: float,
    firm: float,
    terms: np.ndarray,
    to: int,
) -> None:
    """The terms of one line across an upright edge."""
    rise = load8(plain, at - 3) - load8(plain, at - 4)
    store(terms, to, clip8(rise, gentle))
    store(terms, to + 7, clip8(rise, firm))
    terms[to + 14] = clip(plain[np.uintp(at - 4)] - plain[np.uintp(at - min(before, 8))], firm)
    terms[to + 15] = clip(plain[np.uintp(at + min(after, 8) - 1)] - plain[np.uintp(at + 3)], firm)


@helper
def _level_terms(
    plain: np.ndarray,
    at: int,
    pitch: int,
    before: int,
    after: int,
    gentle: float,
    firm: float,
    terms: np.ndarray,
) -> None:
    """The terms (16, 8) of eight lines across a level edge."""
    for i in range(7):
        rise = load8(plain, at + (i - 3) * pitch) - load8(plain, at + (i - 4) * pitch)
        store(terms, 8 * i, clip8(rise, gentle))
        store(terms, 8 * i + 56, clip8(rise, firm))
    store(terms, 112, clip8(load8(plain, at - 4 * pitch) - load8(plain, at - min(before, 8) * pitch), firm))
    store(
        terms, 120, clip8(load8(plain, at + (min(after, 8) - 1) * pitch) - load8(plain, at + 3 * pitch), firm)
    )


@kernel
def seam(frame: Frame, top: int, bottom: int, vectors: np.ndarray, planes: np.ndarray) -> None:
    """Correct `planes` in place, at the edges of the cells in these rows. That laps the rows above `top`.

    A pixel near a corner gets two corrections, whose order is part of the format: that of the cells, and
    in a cell the level edge first. `vectors` is flat.
    """
    cells, (count, height, pitch) = frame.cells, planes.shape
    plain, terms, ahead = frame.pixels.reshape(-1), np.empty(128, np.float32), np.empty(3 * 128, np.float32)
    systems = np.zeros(3, np.intp)  # Those for which `ahead` holds the corrections of eight columns.
    for row in range(top >> 2, bottom >> 2):
        column = 0
        while column < cells.shape[1]:
            h, w = intp(cells[row, column, HEIGHT]), intp(cells[row, column, WIDTH])
            has_level_edge = row > 0 and not 4 * row & h - 1
            if has_level_edge:
                before = intp(cells[row - 1, column, HEIGHT])
                first, last = -min(before >> 1, 8), min(h >> 1, 8)
                for plane in range(count):
                    system = _system(cells, plane, row, column, intp(HEIGHT))
                    at, own = (plane * height + 4 * row) * pitch + (4 * column & -8), 128 * plane + 64
                    if not (column & 1 and systems[plane] == system):
                        systems[plane] = system
                        gentle, firm = _limits(frame, plane, row, column, intp(HEIGHT))
                        _level_terms(plain, at, pitch, before, h, gentle, firm, terms)
                        for i in range(first & -4, last, 4):
                            sums = _four_sums(vectors, 256 * system + 8 + i, 1, 16, terms, 0, 8)
                            for j in range(4):
                                store(ahead, own + 8 * (i + j), sums[j])
                    half = load8(_HALVES, 8 * (column & 1))
                    for i in range(first, last):
                        to = at + i * pitch
                        store(planes, to, fma(load8(ahead, own + 8 * i), half, load8(planes, to)))
            else:
                systems[0] = systems[1] = systems[2] = -1
            if column and not 4 * column & w - 1:
                before = intp(cells[row, column - 1, WIDTH])
                inset = 4 * (max(before, w) <= 8)
                for plane in range(count):
                    system = _system(cells, plane, row, column, intp(WIDTH))
                    gentle, firm = _limits(frame, plane, row, column, intp(WIDTH))
                    at = (plane * height + 4 * row) * pitch + 4 * column
                    for line in range(4):
                        _upright_terms(plain, at + line * pitch, before, w, gentle, firm, terms, 16 * line)
                    for i in range(inset, 16 - inset, 8):
                        sums = _four_sums(terms, 0, 16, 1, vectors, 256 * system + i, 16)
                        lapped = load8(_LAPPED, 4 * (system & 60) + i)
                        for line in range(4):
                            to = at + line * pitch + i - 8
                            store(planes, to, fma(sums[line], lapped, load8(planes, to)))
            column += 1 if has_level_edge else w >> 2


@kernel
def seam_sums(frame: Frame, missed: np.ndarray, sums: np.ndarray) -> None:
    """Add to the normal equations, float32 (128, 16, 32), given the truth less the planes so far."""
    cells, (count, height, pitch), plain = frame.cells, missed.shape, frame.pixels.reshape(-1)
    terms, level = np.zeros(32, np.float32), np.empty(128, np.float32)
    for row in range(len(cells)):
        for column in range(cells.shape[1]):
            for field in (HEIGHT, WIDTH):
                place, stride = (row, pitch) if field == HEIGHT else (column, 1)
                after = intp(cells[row, column, field])
                if not place or 4 * place & after - 1:
                    continue
                before = intp(cells[row - (field == HEIGHT), column - (field == WIDTH), field])
                for line in range(4 * count):
                    system = _system(cells, line >> 2, row, column, field)
                    gentle, firm = _limits(frame, line >> 2, row, column, field)
                    scale = _scale(frame, line >> 2, row, column, field)
                    at = ((line >> 2) * height + 4 * row) * pitch + 4 * column
                    at += (line & 3) * (pitch + 1 - stride)
                    if field == WIDTH:
                        _upright_terms(plain, at, before, after, gentle, firm, terms, intp(0))
                    else:
                        _level_terms(plain, at, pitch, before, after, gentle, firm, level)
                        for i in range(16):
                            terms[i] = level[8 * i]
                    for i in range(16):
                        to = at + (i - 8) * stride
                        terms[16 + i] = missed.flat[to] if _LAPPED[system >> 2 & 15, i] else 0
                    for i in range(0, 512, 8):
                        to, term = 512 * system + i, terms[i >> 5] / (scale * scale)
                        store(sums, to, fma(splat8(term), load8(terms, i & 31), load8(sums, to)))
