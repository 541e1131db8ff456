"""The encoder's choices of block sizes, classes and slopes, by an estimate of distortion + λ · rate.

Costs are in bits: a squared error counts as itself over λ. Nothing here is part of the format.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from dvq.kernels.jit import helper, kernel
from dvq.kernels.pictures.quadtree.blocks import (
    ACTIVITIES,
    AREA,
    CLASSES,
    COEFFICIENTS,
    HEIGHT,
    LARGEST_HALVED,
    MARGIN,
    MATRICES,
    PREDICTIONS,
    RECIPROCALS,
    RESIDUALS,
    SCALES,
    SIDE,
    SLOPES,
    STEPS,
    WEIGHT,
    WEIGHT_GRADES,
    WIDTH,
    Frame,
    block_step,
    border_slope,
    forward,
    intp,
    matrix_at,
    predict,
    read_borders,
    rebuild,
)
from dvq.kernels.simd import Intrinsic, Vector, bits_le, fma, lanewise, load8, splat8, store, total, where_le

ALL_CLASSES = (1 << CLASSES) - 1
_NEVER = 1e30
_ROUNDER = 3 << 22  # Adding this to a float32, and taking it away again, rounds to a whole number.
_TRIAL_STEP = 1.7  # A uniform quantizer of this many steps has about the trellis's error.
_DEAD_ZONE = 1.35  # In steps.
_SLOPE_BITS = (0.0, 1.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0)
_WEIGHTS = np.exp2(np.arange(256).astype(np.int8) / WEIGHT_GRADES).astype(np.float32)


class Search(NamedTuple):
    """The encoder's settings. The defaults were tuned on photographs; the last four only take tools away."""

    price: float = 0.36  # λ, in squared steps
    knee: float = 1.0  # A coefficient of energy e is taken to cost knee * log2(1 + e / (λ knee)) bits.
    block_bits: float = 7.0  # For a block's split, class and ends.
    shortlist: int = 4  # The parts of a square try only class 0 and so many of the whole square's best.
    split_bits: float = 30.0  # A square that costs less is not split.
    misfit_bits: float = 12.0  # The cost of an activity class whose step is an octave from the ideal.
    smallest: int = 4
    largest: int = SIDE
    classes: int = CLASSES
    slopes: int = len(SLOPES)


@intrinsic
def _rough_log2(_: object, value: Vector) -> Intrinsic:
    """2²³ times the logarithm, joined by straight lines between powers of two: a float's own bits."""

    def emit(builder: ir.IRBuilder, kind: Vector, register: ir.Value) -> ir.Value:
        whole = ir.VectorType(ir.IntType(32), kind.width)
        one = ir.Constant(whole, [127 << 23] * kind.width)
        return builder.sitofp(builder.sub(builder.bitcast(register, whole), one), kind.register)

    return lanewise(emit, value)


@kernel(allocates=False)
def mean_weight(cells: np.ndarray, plane: int, y: int, x: int, h: int, w: int) -> float:
    """The weight of an error that is spread over a block, as far as that lies in the picture."""
    bottom, right, total = min(y + h >> 2, len(cells)), min(x + w >> 2, cells.shape[1]), 0.0
    for row in range(np.uintp(y >> 2), np.uintp(bottom)):
        for column in range(np.uintp(x >> 2), np.uintp(right)):
            total += _WEIGHTS[cells[row, column, WEIGHT + plane]]
    return total / ((bottom - (y >> 2)) * (right - (x >> 2)))


@helper
def choose_activity(frame: Frame, y: int, x: int, side: int, tree: np.ndarray, search: Search) -> int:
    """The class whose step suits a square's weight in luma, given its `symbol_costs`."""
    root, best, chosen = math.sqrt(mean_weight(frame.cells, intp(0), y, x, side, side)), _NEVER, intp(0)
    for activity in range(ACTIVITIES):
        misfit = math.log(frame.work[SCALES + activity] * root) / math.log(2)
        cost = tree[ACTIVITIES + activity] + search.misfit_bits * misfit * misfit
        if cost < best:
            best, chosen = cost, activity
    return chosen


@helper
def _bits(
    work: np.ndarray,
    plane: int,
    matrix: int,
    less: int,
    pitch: int,
    share: float,
    h: int,
    w: int,
    search: Search,
) -> float:
    """The estimated cost of a plane's COEFFICIENTS, without a `share` of those at `less`."""
    at, step = COEFFICIENTS + AREA * plane, block_step(work, plane)
    sums, scale = splat8(0), splat8(1 / (search.price * search.knee * step * step))
    for row in range(h):
        for i in range(0, w, 8):
            left = load8(work, at + SIDE * row + i) - splat8(share) * load8(work, less + pitch * row + i)
            left *= load8(work, RECIPROCALS + matrix + SIDE * row + i)
            sums += _rough_log2(fma(left * left, scale, splat8(1)))
    return total(sums) * search.knee / (1 << 23)


@helper
def _subtract(work: np.ndarray, at: int, less: int, pitch: int, share: float, h: int, w: int) -> None:
    for row in range(h):
        for i in range(0, w, 8):
            to = at + SIDE * row + i
            store(work, to, load8(work, to) - splat8(share) * load8(work, less + pitch * row + i))


@kernel(allocates=False)
def choose_class(
    frame: Frame,
    source: np.ndarray,
    y: int,
    x: int,
    h: int,
    w: int,
    judges: int,
    allowed: int,
    tree: np.ndarray,
    search: Search,
) -> int:
    """The class that costs least in the first `judges` planes, given the borders and its `symbol_costs`.

    `allowed` has a bit for each class to try, and their costs go after those in `tree`. It leaves each
    plane's prediction in `work`, and the COEFFICIENTS of what that misses.
    """
    work, rows, best, chosen = frame.work, min(h, 8), _NEVER, intp(0)
    for plane in range(len(source)):
        forward(source, plane, y, x, h, w, work, COEFFICIENTS + AREA * plane)
    for kind in range(search.classes):
        cost = np.float64(tree[CLASSES + kind]) if allowed >> kind & 1 else _NEVER
        for plane in range(judges):
            if cost < best:
                predict(frame.predictors, kind, plane, h, w, work)
                matrix, less = matrix_at(plane, h, w), PREDICTIONS + 64 * plane
                cost += _bits(work, plane, matrix, less, 8, 1.0, rows, 8, search)
        tree[2 * CLASSES + kind] = cost
        if cost < best:
            best, chosen = cost, kind
    for plane in range(len(source)):
        predict(frame.predictors, chosen, plane, h, w, work)
        _subtract(work, COEFFICIENTS + AREA * plane, PREDICTIONS + 64 * plane, 8, 1.0, rows, 8)
    return chosen


@kernel(allocates=False)
def choose_slope(
    work: np.ndarray,
    plane: int,
    matrix: int,
    rows: int,
    columns: int,
    step: float,
    tree: np.ndarray,
    search: Search,
) -> int:
    """The slope that costs least, given its `symbol_costs`. Its share of luma leaves the COEFFICIENTS."""
    at, best, chosen, share = COEFFICIENTS + AREA * plane, _NEVER, intp(0), 0.0
    for symbol in range(search.slopes):
        slope = border_slope(work, plane, step) if symbol == 1 else SLOPES[symbol]
        cost = _bits(work, plane, matrix, RESIDUALS, SIDE, slope, rows, columns, search)
        cost += tree[len(SLOPES) + symbol]
        if cost < best:
            best, chosen, share = cost, symbol, slope
    _subtract(work, at, RESIDUALS, SIDE, share, rows, columns)
    return chosen


@helper
def _quantize(work: np.ndarray, plane: int, h: int, w: int) -> tuple[int, int]:
    """Write RESIDUALS by a plain dead zone. Returns the rows and columns that hold them."""
    step, matrix = block_step(work, plane), matrix_at(plane, h, w)
    size, zone, rows, columns = splat8(_TRIAL_STEP * step), splat8((_DEAD_ZONE * step) ** 2), 0, 0
    scale = splat8(1) / size
    for row in range(h):
        for i in range(0, w, 8):
            at = AREA * plane + SIDE * row + i
            value = load8(work, COEFFICIENTS + at) * load8(work, RECIPROCALS + matrix + SIDE * row + i)
            rounded = (fma(value, scale, splat8(_ROUNDER)) - splat8(_ROUNDER)) * size
            rounded *= load8(work, MATRICES + matrix + SIDE * row + i)
            store(work, RESIDUALS + at, where_le(zone, value * value, rounded, splat8(0)))
            if bits_le(zone, value * value):
                rows, columns = row + 1, max(columns, i + 8)
    return rows, columns


@helper
def _shortlist(tree: np.ndarray, search: Search) -> int:
    """A bit for class 0, and for each of those that `choose_class` has just found best."""
    allowed = 1
    for _ in range(search.shortlist):
        best, chosen = np.float32(_NEVER), 0
        for kind in range(search.classes):
            if tree[2 * CLASSES + kind] < best and not allowed >> kind & 1:
                best, chosen = tree[2 * CLASSES + kind], kind
        allowed |= 1 << chosen
    return allowed


@helper
def _try_block(
    frame: Frame,
    source: np.ndarray,
    y: int,
    x: int,
    h: int,
    w: int,
    allowed: int,
    tree: np.ndarray,
    search: Search,
) -> tuple[float, bool]:
    """Code a block roughly into the frame's pixels. Returns its cost, and whether it needs a residual."""
    work, step, cost, needed = frame.work, frame.step, search.block_bits, False
    for plane in range(len(source)):
        work[STEPS + plane] = (
            step / math.sqrt(mean_weight(frame.cells, plane, y, x, h, w)) if frame.masked else step
        )
    read_borders(frame.pixels, y, x, h, w, work)
    cost += tree[CLASSES + choose_class(frame, source, y, x, h, w, intp(1), allowed, tree, search)]
    luma_rows = luma_columns = intp(0)
    for plane in range(len(source)):
        slope, matrix = 0.0, matrix_at(plane, h, w)
        if luma_rows:
            symbol = choose_slope(work, plane, matrix, luma_rows, luma_columns, step, tree, search)
            slope = border_slope(work, plane, step) if symbol == 1 else SLOPES[symbol]
            cost += tree[len(SLOPES) + symbol]
        cost += _bits(work, plane, matrix, 0, 0, 0.0, h, w, search)
        rows, columns = _quantize(work, plane, h, w)
        if not plane:
            luma_rows, luma_columns = rows, columns
        needed |= rows > 0
        rows, columns = max(rows, luma_rows), max(columns, luma_columns)
        rebuild(frame.pixels, plane, y, x, h, w, rows, columns, slope, work)
    return cost, needed


@helper
def _swap(pixels: np.ndarray, kept: np.ndarray, depth: int, y: int, x: int, restore: bool) -> None:
    """Copy a node's pixels to `kept`, or back."""
    planes, height, pitch = pixels.shape
    for plane in range(planes):
        for row in range(SIDE >> depth):
            at, to = (plane * height + y + row) * pitch + x, (3 * depth + plane) * AREA + SIDE * row
            for i in range(0, SIDE >> depth, 8):
                if restore:
                    store(pixels, at + i, load8(kept, to + i))
                else:
                    store(kept, to + i, load8(pixels, at + i))


@kernel
def choose_tree(frame: Frame, source: np.ndarray, search: Search) -> None:
    """Write the size of each block into the frame's cells, and a rough reconstruction into its pixels.

    A square is one block, two halves, or four squares. The search goes depth first, so that each trial is
    predicted from the choices before it. It gives up a split as soon as that costs more than the best leaf.
    """
    height, width = source.shape[1], source.shape[2] - MARGIN
    kept, tree = np.empty(12 * AREA, np.float32), np.empty(3 * CLASSES, np.float32)
    for i in range(CLASSES):
        tree[CLASSES + i], tree[i] = 1.5 * (i > 0), _SLOPE_BITS[i % len(_SLOPE_BITS)]
    # For the open node at each depth: its best leaf and that one's cost, its children so far and theirs.
    leaves, leaf_costs = np.empty(4, np.intp), np.empty(4)
    children, split_costs = np.empty(4, np.intp), np.empty(4)
    across = -(-width // SIDE)
    for root in range(across * -(-height // SIDE)):
        y, x, depth = root // across * SIDE, root % across * SIDE, intp(0)
        while depth >= 0:
            side = SIDE >> depth
            outside, fits = y >= height or x >= width, y + side <= height and x + side <= width
            best, leaf, splits = 0.0 if outside else _NEVER, -1, depth < 3 and not outside
            allowed = intp(ALL_CLASSES)
            for cut in range(4 if fits and side <= search.largest else 0):
                h, w, cost, needed = side >> (cut & 1), side >> (cut >> 1), 0.0, False
                if min(h, w) < search.smallest or (cut == 3 and (depth < 3 or leaf == 0)):
                    continue
                if cut and side > LARGEST_HALVED:
                    break
                for part in range(side * side // (h * w)):
                    if cost < best:
                        top, left = y + part * w // side * h, x + part * w % side
                        more, needed = _try_block(frame, source, top, left, h, w, allowed, tree, search)
                        cost += more
                if cost < best:
                    best, leaf = cost, cut
                    _swap(frame.pixels, kept, depth, y, x, False)
                if not cut:
                    if not needed or cost < search.split_bits:
                        splits = False
                        break
                    allowed = _shortlist(tree, search)
            leaves[depth], leaf_costs[depth] = leaf, best
            children[depth], split_costs[depth] = 0, 0.0 if splits else _NEVER
            while depth >= 0 and (children[depth] == 4 or split_costs[depth] >= leaf_costs[depth]):
                side, leaf = SIDE >> depth, leaves[depth]
                y, x = y & -side, x & -side
                if leaf >= 0 and split_costs[depth] >= leaf_costs[depth]:
                    _swap(frame.pixels, kept, depth, y, x, True)
                    for row in range(y >> 2, y + side >> 2):
                        for column in range(x >> 2, x + side >> 2):
                            frame.cells[row, column, HEIGHT] = side >> (leaf & 1)
                            frame.cells[row, column, WIDTH] = side >> (leaf >> 1)
                depth -= 1
                if depth >= 0:
                    split_costs[depth] += min(leaf_costs[depth + 1], split_costs[depth + 1])
                    children[depth] += 1
            if depth >= 0:
                side, child = SIDE >> depth, children[depth]
                y, x = (y & -side) + (child >> 1) * side // 2, (x & -side) + (child & 1) * side // 2
                depth += 1
