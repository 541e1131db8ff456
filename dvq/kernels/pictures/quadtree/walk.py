"""The order of a picture's symbols. One walk encodes and decodes, so the two cannot disagree."""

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
    read_borders,
    rebuild,
)
from dvq.kernels.pictures.quadtree.contexts import (
    FOR_ACTIVITY,
    FOR_CLASS,
    FOR_SLOPE,
    FOR_SPLIT,
    MARKS_SHAPE,
    Block,
    activity_contexts,
    class_contexts,
    coarse,
    slope_contexts,
    split_contexts,
)
from dvq.kernels.pictures.quadtree.levels import STATES, choose_levels, code_levels
from dvq.kernels.pictures.quadtree.search import (
    ALL_CLASSES,
    Search,
    choose_activity,
    choose_class,
    choose_slope,
    mean_weight,
)


@helper
def _fill(cells: np.ndarray, y: int, x: int, h: int, w: int, field: int, value: int) -> None:
    for row in range(y >> 2, y + h >> 2):
        for column in range(x >> 2, x + w >> 2):
            cells[row, column, field] = value


@helper
def _code_activity(
    coder: BinaryCoder, frame: Frame, y: int, x: int, side: int, cut: int, tree: np.ndarray, search: Search
) -> None:
    """A square's activity class, which sets the steps of the blocks in it."""
    cells, activity = frame.cells, intp(0)
    activity_contexts(coder, cells, y, x, side, cut)
    if not coder.decoding:
        symbol_costs(coder, FOR_ACTIVITY, 3, tree)
        activity = choose_activity(frame, y, x, side, tree, search)
    activity = code_symbol(coder, intp(FOR_ACTIVITY), intp(3), activity)
    _fill(cells, y, x, min(side, 4 * len(cells) - y), min(side, 4 * cells.shape[1] - x), ACTIVITY, activity)


@helper
def _code_block(
    coder: BinaryCoder,
    frame: Frame,
    source: np.ndarray,
    place: tuple[int, int, int, int],
    coarseness: int,
    trellis: np.ndarray,
    search: Search,
    scratch: tuple[np.ndarray, ...],
) -> None:
    """A block's class; then for each plane its slope, if luma has a residual to share, and its levels."""
    (y, x, h, w), (marks, tree, paths, levels, sums) = place, scratch
    cells, work, planes = frame.cells, frame.work, len(frame.pixels)
    kind = luma_rows = luma_columns = intp(0)
    scales = SCALES + intp(cells[y >> 2, x >> 2, ACTIVITY])
    for plane in range(planes):
        work[STEPS + plane] = frame.step * work[scales + ACTIVITIES * plane]
    read_borders(frame.pixels, y, x, h, w, work)
    class_contexts(coder, cells, y, x, h, w, coarseness)
    if not coder.decoding:
        symbol_costs(coder, FOR_CLASS, 4, tree)
        kind = choose_class(frame, source, y, x, h, w, planes, intp(ALL_CLASSES), tree, search)
    kind = code_symbol(coder, intp(FOR_CLASS), intp(4), kind)
    for field, value in ((HEIGHT, h), (WIDTH, w), (CLASS, kind)):
        _fill(cells, y, x, h, w, field, value)
    for plane in range(planes):
        symbol = length = intp(0)
        if luma_rows:
            slope_contexts(coder, cells, plane, y, x, h, w)
            if not coder.decoding:
                symbol_costs(coder, FOR_SLOPE, 3, tree)
                matrix = matrix_at(plane, h, w)
                symbol = choose_slope(work, plane, matrix, luma_rows, luma_columns, frame.step, tree, search)
            symbol = code_symbol(coder, intp(FOR_SLOPE), intp(3), symbol)
        if plane:
            _fill(cells, y, x, h, w, SLOPE + plane - 1, symbol)
        block = Block(plane, y, x, h, w, kind, symbol, coarseness)
        if coder.decoding:
            predict(frame.predictors, kind, plane, h, w, work)
        else:
            price = search.price
            if frame.masked:  # λ makes up for what the class misses of the block's own weight.
                price /= mean_weight(cells, plane, y, x, h, w) * work[scales + ACTIVITIES * plane] ** 2
            length = choose_levels(coder, frame, marks, block, trellis, price, paths, levels, sums)
        count, rows, columns = code_levels(coder, frame, marks, block, trellis, levels, length)
        _fill(cells, y, x, h, w, DENSITY + plane, coarse(count))
        if not plane:
            luma_rows, luma_columns = rows, columns
        if symbol:
            rows, columns = max(rows, luma_rows), max(columns, luma_columns)
        slope = border_slope(work, plane, frame.step) if symbol == 1 else SLOPES[symbol]
        rebuild(frame.pixels, plane, y, x, h, w, rows, columns, slope, work)


@kernel
def code_picture(
    coder: BinaryCoder,
    frame: Frame,
    source: np.ndarray,
    roots: tuple[int, int],
    coarseness: int,
    trellis: np.ndarray,
    search: Search,
) -> None:
    """Encode `source` in the blocks that the frame's cells hold, or decode. Either way the frame is filled.

    `roots` is a range of the largest squares, row by row. It stops at the end of the coder's data.
    """
    height, width = frame.values.shape[1], frame.pixels.shape[2] - MARGIN
    marks, tree = np.zeros(MARKS_SHAPE, np.int32), np.zeros(3 * CLASSES, np.float32)
    scratch = marks, tree, np.empty((AREA, STATES), np.int32), np.zeros(AREA, np.int32), np.zeros((3, LANES))
    across, stack = -(-width // SIDE), np.empty((16, 3), np.intp)
    for root in range(roots[0], roots[1]):
        stack[0, 0], stack[0, 1], stack[0, 2], waiting = root // across * SIDE, root % across * SIDE, SIDE, 1
        while waiting:
            if coder.state[BYTES] >= len(coder.data):
                return
            waiting -= 1
            y, x, side, cut = stack[waiting, 0], stack[waiting, 1], stack[waiting, 2], intp(3)
            if y >= height or x >= width:
                continue
            # A square that overhangs the picture is split without a word.
            if y + side <= height and x + side <= width:
                cut = intp(frame.cells[y >> 2, x >> 2, HEIGHT] < side)
                cut += 2 * (frame.cells[y >> 2, x >> 2, WIDTH] < side)
                split_contexts(coder, frame.cells, y, x, side, coarseness)
                if side > LARGEST_HALVED:
                    cut = 3 * code_symbol(coder, intp(FOR_SPLIT), intp(1), cut & 1)
                else:
                    cut = code_symbol(coder, intp(FOR_SPLIT), intp(2), cut)
            if frame.masked and (side == ACTIVITY_SIDE or (side > ACTIVITY_SIDE and not cut)):
                _code_activity(coder, frame, y, x, side, cut, tree, search)
            h, w = side >> (cut & 1), side >> (cut >> 1)
            if cut == 3 and side > 8:
                for child in range(3, -1, -1):
                    stack[waiting, 0], stack[waiting, 1] = y + (child >> 1) * h, x + (child & 1) * w
                    stack[waiting, 2], waiting = h, waiting + 1
                continue
            for part in range(side * side // (h * w)):
                place = y + part * w // side * h, x + part * w % side, h, w
                _code_block(coder, frame, source, place, coarseness, trellis, search, scratch)
