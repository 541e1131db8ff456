"""The order of a picture's symbols. One walk encodes and decodes, so the two cannot disagree.

A decoder's `source` is None, so numba compiles the walk for it without the encoder's searches.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.pictures.quadtree.bits import BYTES, LANES, BinaryCoder, code_symbol, symbol_costs
from dvq.kernels.pictures.quadtree.blocks import (
    ACTIVITIES,
    ACTIVITY,
    ACTIVITY_SIDE,
    AREA,
    CLASS,
    CLASSES,
    DENSITY,
    HEIGHT,
    LARGEST_HALVED,
    MARGIN,
    SCALES,
    SIDE,
    SLOPE,
    SLOPES,
    STEPS,
    WIDTH,
    Frame,
    border_slope,
    intp,
    matrix_at,
    predict,
    predict_colour,
    read_borders,
    rebuild,
)
from dvq.kernels.pictures.quadtree.contexts import (
    MARKS,
    Block,
    activity_contexts,
    class_contexts,
    coarse,
    slope_contexts,
    split_contexts,
)
from dvq.kernels.pictures.quadtree.levels import HEAD, STATES, choose_levels, code_levels, write_residuals
from dvq.kernels.pictures.quadtree.search import (
    ALL_CLASSES,
    Search,
    choose_activity,
    choose_class,
    choose_slope,
    mean_weight,
)

_Place = tuple[int, int, int, int]  # A block's top, left, height and width.


@helper
def _code_activity(
    coder: BinaryCoder,
    frame: Frame,
    source: np.ndarray | None,
    y: int,
    x: int,
    side: int,
    cut: int,
    tree: np.ndarray,
    search: Search,
) -> None:
    """A square's activity class, which sets the steps of the blocks in it."""
    cells, activity = frame.cells, intp(0)
    contexts = activity_contexts(cells, y, x, side, cut)
    if source is not None:
        symbol_costs(coder, contexts, 3, tree)
        activity = choose_activity(frame, y, x, side, tree, search)
    activity = code_symbol(coder, contexts, intp(3), activity)
    for row in range(y >> 2, min(y + side >> 2, len(cells))):
        for column in range(x >> 2, min(x + side >> 2, cells.shape[1])):
            cells[row, column, ACTIVITY] = activity


@helper
def _begin_block(frame: Frame, y: int, x: int, h: int, w: int) -> None:
    """Write a block's STEPS and BORDERS."""
    scales = SCALES + intp(frame.cells[y >> 2, x >> 2, ACTIVITY])
    for plane in range(len(frame.pixels)):
        frame.work[STEPS + plane] = frame.step * frame.work[scales + ACTIVITIES * plane]
    read_borders(frame.pixels, y, x, h, w, frame.work)


@helper
def _rebuild_plane(
    frame: Frame, place: _Place, plane: int, symbol: int, entries: np.ndarray, at: int
) -> None:
    """Given its prediction, its slope's `symbol`, and the block's `entries`, in which its own start `at`."""
    (y, x, h, w), rows, columns = place, intp(entries[at + 1]), intp(entries[at + 2])
    write_residuals(entries[at:], plane, h, w, frame.work)
    if symbol:
        rows, columns = max(rows, entries[1]), max(columns, entries[2])
    slope = border_slope(frame.work, plane, frame.step) if symbol == 1 else SLOPES[symbol]
    rebuild(frame.pixels, plane, y, x, h, w, rows, columns, slope, frame.work)


@helper
def _code_block(
    coder: BinaryCoder,
    frame: Frame,
    source: np.ndarray | None,
    place: _Place,
    coarseness: int,
    trellis: np.ndarray,
    search: Search,
    scratch: tuple[np.ndarray, ...],
    entries: np.ndarray,
) -> int:
    """A block's class; then for each plane its slope, if luma has a residual to share, and its levels.

    Returns how many `entries` it has written: those of `code_levels`, plane after plane.
    """
    (y, x, h, w), (marks, tree, paths, levels, sums, words) = place, scratch
    cells, work, planes, cell = frame.cells, frame.work, len(frame.pixels), frame.cells[y >> 2, x >> 2]
    kind = end = intp(0)
    for_class = class_contexts(cells, y, x, h, w, coarseness)
    if source is not None:
        _begin_block(frame, y, x, h, w)
        symbol_costs(coder, for_class, 4, tree)
        kind = choose_class(frame, source, y, x, h, w, planes, intp(ALL_CLASSES), tree, search)
    kind = code_symbol(coder, for_class, intp(4), kind)
    cell[HEIGHT], cell[WIDTH], cell[CLASS] = h, w, kind
    for plane in range(planes):
        symbol = length = intp(0)
        if plane and entries[0]:
            for_slope = slope_contexts(cells, plane, y, x, h, w)
            if source is not None:
                symbol_costs(coder, for_slope, 3, tree)
                matrix, rows, columns = matrix_at(plane, h, w), intp(entries[1]), intp(entries[2])
                symbol = choose_slope(work, plane, matrix, rows, columns, frame.step, tree, search)
            symbol = code_symbol(coder, for_slope, intp(3), symbol)
        if plane:
            cell[SLOPE + plane - 1] = symbol
        block = Block(plane, y, x, h, w, kind, symbol, coarseness)
        if source is not None:
            price = search.price
            if frame.masked:  # λ makes up for what the class misses of the block's own weight.
                scale = work[SCALES + cell[ACTIVITY] + ACTIVITIES * plane]
                price /= mean_weight(cells, plane, y, x, h, w) * scale**2
            length = choose_levels(coder, frame, marks, block, trellis, price, paths, levels, sums)
        count = code_levels(coder, frame, marks, block, trellis, levels, length, entries[end:])
        cell[DENSITY + plane] = coarse(count)
        if source is not None:
            _rebuild_plane(frame, place, plane, symbol, entries, end)
        end += HEAD + count
    # The fields so far are the first two words of a cell.
    first, second = words[y >> 2, x >> 2, 0], words[y >> 2, x >> 2, 1]
    for row in range(np.uintp(y >> 2), np.uintp(y + h >> 2)):
        for column in range(np.uintp(x >> 2), np.uintp(x + w >> 2)):
            words[row, column, 0], words[row, column, 1] = first, second
    return end


@helper
def _clear(array: np.ndarray, start: int, stop: int) -> None:
    for at in range(np.uintp(start), np.uintp(stop)):
        array.flat[at] = 0


@helper
def _clear_rows(frame: Frame, top: int) -> None:
    """Of the largest squares from `top`, since a decoder's arrays have served other pictures."""
    planes, height, width = frame.values.shape
    bottom, pitch = min(top + SIDE, height), frame.cells[0].size
    _clear(frame.cells, (top >> 2) * pitch, (bottom >> 2) * pitch)
    for first in range(0, planes * height, height):
        _clear(frame.values, (first + top) * width, (first + bottom) * width)
        _clear(frame.energy, (first + top) * width, (first + bottom) * width)


def most_entries(width: int) -> int:
    """How many `code_picture` may write for one row of the largest squares."""
    return SIDE * width * (3 * 16 + 2 + 3 * HEAD) // 16


@kernel
def code_picture(
    coder: BinaryCoder,
    frame: Frame,
    source: np.ndarray | None,
    roots: tuple[int, int],
    coarseness: int,
    trellis: np.ndarray,
    search: Search,
    entries: np.ndarray,
) -> int:
    """Encode `source` in the blocks that the frame's cells hold, or decode. Either way the frame is filled.

    `roots` is a range of the largest squares, row by row. No context depends on a pixel, so a decoder leaves
    those to `rebuild_blocks`, and writes each block's place and residuals into `entries`, int32. It returns
    how many it wrote, or -1 at the end of the coder's data.
    """
    if source is None:  # As constants, so that each decision is spared two tests.
        coder = BinaryCoder(coder.logits, coder.state, coder.data, coder.events[:0], True, coder.adaptation)
    height, width = frame.values.shape[1], frame.pixels.shape[2] - MARGIN
    marks, tree = np.zeros(MARKS, np.int32), np.zeros(3 * CLASSES, np.float32)
    paths, levels = np.empty((AREA, STATES), np.int32), np.zeros(AREA, np.int32)
    scratch = marks, tree, paths, levels, np.zeros((3, LANES)), frame.cells.view(np.uint32)
    across, stack, end = -(-width // SIDE), np.empty((16, 3), np.intp), intp(0)
    for root in range(roots[0], roots[1]):
        if source is None and not root % across:
            _clear_rows(frame, root // across * SIDE)
        stack[0, 0], stack[0, 1], stack[0, 2], waiting = root // across * SIDE, root % across * SIDE, SIDE, 1
        while waiting:
            if coder.state[BYTES] >= len(coder.data):
                return -1
            waiting -= 1
            y, x, side, cut = stack[waiting, 0], stack[waiting, 1], stack[waiting, 2], intp(3)
            if y >= height or x >= width:
                continue
            # A square that overhangs the picture is split without a word.
            if y + side <= height and x + side <= width:
                cut = intp(frame.cells[y >> 2, x >> 2, HEIGHT] < side)
                cut += 2 * (frame.cells[y >> 2, x >> 2, WIDTH] < side)
                bits = intp(1 if side > LARGEST_HALVED else 2)
                cut = code_symbol(coder, split_contexts(frame.cells, y, x, side, coarseness), bits, cut)
                cut *= 3 if bits == 1 else 1
            if frame.masked and (side == ACTIVITY_SIDE or (side > ACTIVITY_SIDE and not cut)):
                _code_activity(coder, frame, source, y, x, side, cut, tree, search)
            h, w = side >> (cut & 1), side >> (cut >> 1)
            if cut == 3 and side > 8:
                for child in range(3, -1, -1):
                    stack[waiting, 0], stack[waiting, 1] = y + (child >> 1) * h, x + (child & 1) * w
                    stack[waiting, 2], waiting = h, waiting + 1
                continue
            for top in range(y, y + side, h):
                for left in range(x, x + side, w):
                    entries[end], entries[end + 1], place, own = (
                        top,
                        left,
                        (top, left, h, w),
                        entries[end + 2 :],
                    )
                    count = _code_block(
                        coder, frame, source, place, coarseness, trellis, search, scratch, own
                    )
                    end += (2 + count) * coder.decoding
    return end


@kernel(allocates=False)
def rebuild_blocks(frame: Frame, entries: np.ndarray) -> None:
    """Write the pixels of the blocks that `code_picture` has decoded."""
    while len(entries):
        y, x, entries, end = intp(entries[0]), intp(entries[1]), entries[2:], intp(0)
        cell, planes = frame.cells[y >> 2, x >> 2], len(frame.pixels)
        h, w, kind = intp(cell[HEIGHT]), intp(cell[WIDTH]), intp(cell[CLASS])
        _begin_block(frame, y, x, h, w)
        if planes == 1:
            predict(frame.predictors, kind, intp(0), h, w, frame.work)
        else:
            predict_colour(frame.predictors, kind, h, w, frame.work)
        for plane in range(planes):
            symbol = intp(cell[SLOPE + plane - 1]) if plane else 0
            _rebuild_plane(frame, (y, x, h, w), plane, symbol, entries, end)
            end += HEAD + entries[end]
        entries = entries[end:]
