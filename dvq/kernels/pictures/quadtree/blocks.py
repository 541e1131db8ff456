"""One block: its DCT, its prediction from the pixels beside it, and its reconstruction.

Later blocks are predicted from earlier ones, so an error of rounding would spread. These kernels therefore
add in a fixed order and fuse no multiplication with an addition: every IEEE processor gives the same bits.

A *plane* array is float32 (planes, height, width + MARGIN), with sides that are multiples of 8. Blocks of
coefficients lie in `work`, at the offsets named below, and their rows are always `SIDE` apart.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import WIDTH as REGISTER
from dvq.kernels.simd import Lanes, load8, lowest_bit, maximum, minimum, splat8, store
from dvq.kernels.wide import aligned_floats, load_as, load_wide, splat_as, splat_wide

# Widens a byte, and keeps numba from compiling a function anew for each constant. To mypy it is an int.
if TYPE_CHECKING:
    intp = int
else:
    intp = np.intp

SIDE, AREA = 64, 64 * 64  # Of the largest block.
MARGIN = 8  # Columns to spare, since a block of width 4 is read eight at a time.
LARGEST_HALVED = 16  # Halves of larger squares gained nothing, and took a fifth of the encoder's time.
SHAPES, CLASSES = 9, 16
INPUTS = 49  # Eight frequencies of each of six lines, and the corner.
PREDICTOR_UNIT = 32  # A stored weight of this much stands for 1.
# Chroma adds luma's residual times one of these. The place of the second is taken by `border_slope`.
SLOPES = np.array([0, 0, 0.125, -0.125, 0.3125, -0.3125, 0.625, -0.625], np.float32)
_LIMIT = 512  # No sample of a picture is above 222, so only a damaged file is held by this.

# What `cells` holds of the block over each 4×4 pixels. The last two are followed by those of later planes.
HEIGHT, WIDTH, CLASS, SLOPE, DENSITY = 0, 1, 2, 3, 5
# Under masking, also its activity class; and for each plane, known to the encoder alone, its error's weight.
ACTIVITY, WEIGHT, FIELDS = 8, 9, 12
ACTIVITIES = 8
ACTIVITY_SIDE = 16  # Smaller blocks share the activity class of their square of this side.
WEIGHT_GRADES = 16  # A cell's weight is a signed byte, and counts so many to the octave.

# Offsets in `work`. The first four have a part for each plane: of `AREA` numbers, or of 64.
COEFFICIENTS, RESIDUALS = 0, 3 * AREA
BORDERS, PREDICTIONS = 6 * AREA, 6 * AREA + 192
STEPS = 6 * AREA + 384  # The current block's, one for each plane.
SCALES = STEPS + 8  # (3, ACTIVITIES): a block's step over the picture's, by plane and activity class.
_HALFWAY, SUMMED, SAMPLES, _BASES = 7 * AREA, 8 * AREA, 9 * AREA, 10 * AREA
# The quantization matrices: a frequency's step over its block's. See `matrix_at`.
MATRICES, RECIPROCALS, MATRICES_SHAPE = 20 * AREA, 26 * AREA, (3, 2 * SIDE, SIDE)


class Frame(NamedTuple):
    """A picture, as far as it has been coded."""

    pixels: np.ndarray  # planes
    cells: np.ndarray  # uint8 (height / 4, width / 4, FIELDS)
    values: np.ndarray  # int8 (planes, height, width): each block's quantized residual, in steps, clipped
    energy: np.ndarray  # uint8, likewise: how large the values around each are, on a logarithmic scale
    work: np.ndarray
    predictors: np.ndarray  # int16 (SHAPES, CLASSES, INPUTS, 64), for the lowest 8×8 frequencies
    step: float
    masked: bool  # Whether blocks have activity classes.


def dct_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT, rounded so that no library's cosine can change it."""
    matrix = np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size) * math.sqrt(2 / size)
    matrix[0] = math.sqrt(1 / size)
    return np.rint(matrix * 2**20) / 2**20


@functools.cache
def _bases() -> np.ndarray:
    bases = np.zeros((5, 2, SIDE, SIDE), np.float32)
    for number, pair in enumerate(bases):
        matrix = dct_matrix(size := 4 << number)
        pair[:, :size, :size] = matrix, matrix.T
    return bases


def new_work(scales: np.ndarray | float = 1, matrices: np.ndarray | float = 1) -> np.ndarray:
    """Room for one block, with each side's DCT and its transpose, and the factors of the step."""
    work = aligned_floats(RECIPROCALS + 6 * AREA)
    work[:_BASES] = 0
    work[SCALES : SCALES + 3 * ACTIVITIES] = np.ravel(scales)
    work[MATRICES:RECIPROCALS], work[RECIPROCALS:] = np.ravel(matrices), 1 / np.ravel(matrices)
    work[_BASES:MATRICES] = _bases().ravel()
    return work


def shapes() -> list[tuple[int, int]]:
    """The height and width of each shape, in the order of `shape_number`."""
    return [(4, 4), (4, 8), (8, 4), (8, 8), (8, 16), (16, 8), (16, 16), (32, 32), (64, 64)]


@helper
def shape_number(h: int, w: int) -> int:
    return min(2 * lowest_bit(h) + lowest_bit(w) - 6, lowest_bit(h) + 2)


@helper
def matrix_at(plane: int, h: int, w: int) -> int:
    """Where a shape's matrix starts among its plane's: at row h and column w, or column 0 if that is SIDE."""
    return 2 * AREA * plane + min(SIDE * h + w, AREA)


@helper
def block_step(work: np.ndarray, plane: int) -> float:
    return np.float64(work[STEPS + plane])


@helper
def _basis(side: int) -> int:
    return _BASES + 2 * AREA * (lowest_bit(side) - 2)


@helper
def _multiply_by(
    like: Lanes,
    work: np.ndarray,
    left: int,
    array: np.ndarray,
    right: int,
    pitch: int,
    to: int,
    m: int,
    k: int,
) -> None:
    """As many columns of `_multiply` as `like` has lanes, four rows at a time."""
    for row in range(0, SIDE * m, 4 * SIDE):
        a = b = c = d = like
        for i in range(k):
            line, at = load_as(like, array, right + i * pitch), left + row + i
            a += splat_as(like, work.flat[at]) * line
            b += splat_as(like, work.flat[at + SIDE]) * line
            c += splat_as(like, work.flat[at + 2 * SIDE]) * line
            d += splat_as(like, work.flat[at + 3 * SIDE]) * line
        store(work, to + row, a)
        store(work, to + row + SIDE, b)
        store(work, to + row + 2 * SIDE, c)
        store(work, to + row + 3 * SIDE, d)


@helper
def _multiply(
    work: np.ndarray, left: int, array: np.ndarray, right: int, pitch: int, to: int, m: int, k: int, n: int
) -> None:
    """A product of (m, k) in `work` and (k, n) in `array`."""
    if REGISTER > 8 and n <= 8:
        _multiply_by(splat8(0), work, left, array, right, pitch, to, m, k)
        return
    for column in range(0, n, REGISTER):
        _multiply_by(splat_wide(0), work, left, array, right + column, pitch, to + column, m, k)


@kernel(allocates=False)
def forward(
    planes: np.ndarray, plane: int, y: int, x: int, h: int, w: int, work: np.ndarray, to: int
) -> None:
    """Write a block's DCT into `work`. A width of 4 is followed by four zeros."""
    _, height, pitch = planes.shape
    _multiply(work, _basis(h), planes, (plane * height + y) * pitch + x, pitch, _HALFWAY, h, h, w)
    _multiply(work, _HALFWAY, work, _basis(w) + AREA, SIDE, to, h, w, w)


@kernel(allocates=False)
def inverse(work: np.ndarray, h: int, w: int, rows: int, columns: int) -> None:
    """Turn the lowest `rows` by `columns` of the coefficients at SUMMED into the block at SAMPLES."""
    _multiply(work, SUMMED, work, _basis(w), SIDE, _HALFWAY, rows, columns, w)
    _multiply(work, _basis(h) + AREA, work, _HALFWAY, SIDE, SAMPLES, h, rows, w)


@kernel(allocates=False)
def read_borders(pixels: np.ndarray, y: int, x: int, h: int, w: int, work: np.ndarray) -> None:
    """Write each plane's `INPUTS`, less the border's mean, and then that mean, at BORDERS.

    The lines are the row above, its difference from the next row up, and its continuation to the right;
    then the same of the column to the left. Where a continuation is not coded yet, its last pixel repeats.
    """
    planes, height, pitch = pixels.shape
    # In Z order, what lies across a coarser cut of the tree comes later.
    right = min(w, pitch - MARGIN - x - w) if lowest_bit(y | SIDE) >= lowest_bit((x + w) | SIDE) else 0
    below = min(h, height - y - h) if lowest_bit(x | SIDE) > lowest_bit((y + h) | SIDE) else 0
    for plane in range(planes):
        to, mean = BORDERS + 64 * plane, 0.0
        corner = pixels[plane, max(y - 1, 0), max(x - 1, 0)] if x or y else np.float32(0)
        for side in range(2):
            count, more, present = (h, below, x > 0) if side else (w, right, y > 0)
            along, across = (pitch, 1) if side else (1, pitch)
            start = (plane * height + y) * pitch + x - across
            near, slope, onward, basis = splat8(0), splat8(0), splat8(0), _basis(count) + AREA
            for i in range(count):
                a = b = c = corner
                if present:
                    a, b = pixels.flat[start + i * along], pixels.flat[start + i * along - across]
                    c = pixels.flat[start + (count + min(i, more - 1)) * along]
                line = load8(work, basis + SIDE * i)
                near += splat8(a) * line
                slope += splat8(a - b) * line
                onward += splat8(c) * line
            store(work, to + 24 * side, near)
            store(work, to + 24 * side + 8, slope)
            store(work, to + 24 * side + 16, onward)
            mean += work[to + 24 * side] / math.sqrt(4 * count)
        for line_start in (0, 16, 24, 40):
            work[to + line_start] -= mean * math.sqrt(w if line_start < 24 else h)
        work[to + 48], work[to + INPUTS] = corner - mean, mean


@kernel(allocates=False)
def predict(predictors: np.ndarray, kind: int, plane: int, h: int, w: int, work: np.ndarray) -> None:
    """Write the lowest 8×8 frequencies that the class `kind` expects of a plane, at PREDICTIONS."""
    table, border = (shape_number(h, w) * CLASSES + kind) * INPUTS * 64, BORDERS + 64 * plane
    to, unit = PREDICTIONS + 64 * plane, splat8(1 / PREDICTOR_UNIT)
    for half in range(0, 8 * min(h, 8), 32):
        a = b = c = d = splat8(0)
        for line in range(7):
            for i in range(8 * line, 8 * line + (1 if line == 6 else min(w if line < 3 else h, 8))):
                value, at = splat8(work[np.uintp(border + i)]), table + 64 * i + half
                a += value * load8(predictors, at)
                b += value * load8(predictors, at + 8)
                c += value * load8(predictors, at + 16)
                d += value * load8(predictors, at + 24)
        store(work, to + half, a * unit)
        store(work, to + half + 8, b * unit)
        store(work, to + half + 16, c * unit)
        store(work, to + half + 24, d * unit)
    work[to] += work[border + INPUTS] * math.sqrt(h * w)


@kernel(allocates=False)
def predict_colour(predictors: np.ndarray, kind: int, h: int, w: int, work: np.ndarray) -> None:
    """`predict` for three planes at once, which then share the conversion of each weight."""
    table, unit = (shape_number(h, w) * CLASSES + kind) * INPUTS * 64, splat_wide(1 / PREDICTOR_UNIT)
    for part in range(0, 8 * min(h, 8), 2 * REGISTER):
        a = b = c = d = e = f = splat_wide(0)
        for line in range(7):
            for i in range(8 * line, 8 * line + (1 if line == 6 else min(w if line < 3 else h, 8))):
                at, inputs = table + 64 * i + part, BORDERS + i
                low, high = load_wide(predictors, at), load_wide(predictors, at + REGISTER)
                luma, first = splat_wide(work.flat[inputs]), splat_wide(work.flat[inputs + 64])
                second = splat_wide(work.flat[inputs + 128])
                a, b, c, d = a + luma * low, b + luma * high, c + first * low, d + first * high
                e, f = e + second * low, f + second * high
        for i, value in enumerate((a, b, c, d, e, f)):
            store(work, PREDICTIONS + part + 64 * (i >> 1) + REGISTER * (i & 1), value * unit)
    for at in range(0, 192, 64):
        work[PREDICTIONS + at] += work[BORDERS + at + INPUTS] * math.sqrt(h * w)


@helper
def border_slope(work: np.ndarray, plane: int, step: float) -> float:
    """How a chroma plane follows luma along the border: a ridge regression."""
    product, energy = 0.0, 4 * step * step
    for i in range(BORDERS, BORDERS + INPUTS):
        product += work[i] * work[i + 64 * plane]
        energy += work[i] * work[i]
    return min(max(product / energy, -2.0), 2.0)


@kernel(allocates=False)
def rebuild(
    pixels: np.ndarray,
    plane: int,
    y: int,
    x: int,
    h: int,
    w: int,
    rows: int,
    columns: int,
    slope: float,
    work: np.ndarray,
) -> None:
    """Write a block into `pixels`: its prediction, its residual, and `slope` times luma's residual.

    Both residuals are zero beyond `rows` by `columns`.
    """
    rows, columns = min(max(rows + 3 & -4, 8), h), min(max(columns, 8), w)
    for row in range(rows):
        for at in range(SIDE * row, SIDE * row + columns, 8):
            own = load8(work, RESIDUALS + AREA * plane + at)
            store(work, SUMMED + at, own + splat8(slope) * load8(work, RESIDUALS + at))
        if row < 8:
            at = SUMMED + SIDE * row
            store(work, at, load8(work, at) + load8(work, PREDICTIONS + 64 * plane + 8 * row))
    inverse(work, h, w, rows, columns)
    _, height, pitch = pixels.shape
    for row in range(h):
        to = (plane * height + y + row) * pitch + x
        for i in range(0, w, 8):
            line = load8(work, SAMPLES + SIDE * row + i)
            line = minimum(maximum(line, splat8(-_LIMIT)), splat8(_LIMIT))
            if w > 4:
                store(pixels, to + i, line)
            else:
                store(work, SAMPLES, line)
                for j in range(4):
                    pixels.flat[to + j] = work[SAMPLES + j]


@helper
def starts_block(cells: np.ndarray, row: int, column: int) -> bool:
    """Whether a cell is the first of its block. Every block lies at a multiple of its own size."""
    return (4 * row) % cells[row, column, HEIGHT] == 0 and (4 * column) % cells[row, column, WIDTH] == 0
