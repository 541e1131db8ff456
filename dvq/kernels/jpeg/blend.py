"""The blend stage: pairs of nearby pixels move together, or apart, by a learned share of their difference.

The share is a polynomial in how alike the 3×3 patches of a guide are around the two, beside the noise and
beside the local contrast, and in how close the two pixels are. Edges are thus smoothed along, not across.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, in_third, in_two, monomials, spread
from dvq.kernels.simd import WIDTH, Lanes, fma, load8, splat8, store
from dvq.kernels.wide import aligned_floats, load_as, load_wide, repeated, splat_as, splat_wide

CONTRAST_REACH = 3  # Rows, from a pixel to the last that its contrast depends on.
# Pixels of a row taken through all offsets at a time, so that they stay in the first-level cache. It sets the
# order of additions, so stored files depend on it.
_RUN = 32


@helper
def column_distance(guide: np.ndarray, at: int, offset: int, stride: int, like: Lanes) -> Lanes:
    """The squared differences of three pixels in a column from those at `offset`, weighted 1, 2, 1."""
    above = load_as(like, guide, at - stride + offset) - load_as(like, guide, at - stride)
    middle = load_as(like, guide, at + offset) - load_as(like, guide, at)
    below = load_as(like, guide, at + stride + offset) - load_as(like, guide, at + stride)
    return fma(above, above, fma(below, below, middle * (middle + middle)))


@helper
def _column_distances(guide: np.ndarray, first: int, last: int, offset: int, columns: np.ndarray) -> None:
    """Write what `_patch_distance` needs for the pixels from `first` up to `last`, an even number."""
    for at in range(first - 8, last + 8, WIDTH):
        store(columns, at + 8 - first, column_distance(guide, at, offset, 8 * guide.shape[1], splat_wide(0)))


@helper
def _patch_distance(columns: np.ndarray, at: int) -> Lanes:
    return fma(
        load_wide(columns, at + 8), splat_wide(2), load_wide(columns, at) + load_wide(columns, at + 16)
    )


@helper
def likeness(distance: Lanes, contrast: Lanes, sharpness: Lanes) -> tuple[Lanes, Lanes]:
    """From 0 to 1: how alike two patches are beside the contrast, and beside the noise."""
    one = splat_as(distance, 1)
    return contrast / fma(distance, splat_as(one, 16), contrast), one / fma(distance, sharpness, one)


@helper
def closeness(difference: Lanes, sharpness: Lanes) -> Lanes:
    """From 0 to 1: how close two pixels are."""
    one = splat_as(difference, 1)
    return one / fma(difference * difference, sharpness * splat_as(one, 16), one)


@kernel
def measure_contrast(guide: np.ndarray, contrast: np.ndarray) -> None:
    """Add to `contrast` the distances of each patch from the four that lie two pixels away."""
    height, width, _ = guide.shape
    stride, columns = 8 * width, np.empty(8 * width, np.float32)
    for y in range(1, height - 3):
        first, last = y * stride + 8, (y + 1) * stride - 24
        for offset in (16, 2 * stride):
            _column_distances(guide, first, last, offset, columns)
            for at in range(first, last, WIDTH):
                distance = _patch_distance(columns, at - first)
                store(contrast, at, load_wide(contrast, at) + distance)
                store(contrast, at + offset, load_wide(contrast, at + offset) + distance)


@kernel
def blend(
    stacks: tuple[np.ndarray, ...],
    guide: np.ndarray,
    contrast: np.ndarray,
    sharpness: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    outs: tuple[np.ndarray, ...],
) -> None:
    """Add the stage's correction of each of `stacks`, which share a guide, to each of `outs`.

    `contrast` is positive, and `sharpness`, float32 (8,), the reciprocal of the noise's variance. A row of
    `offsets` is (down, across, its row of `weights`), with down >= 0; `weights` is float32 (groups, TERMS).
    """
    height, width, _ = guide.shape
    stride, margin, scale = 8 * width, 1, repeated(load8(sharpness, 0))
    for i in range(len(offsets)):
        margin = max(margin, offsets[i, 0] + 1, abs(offsets[i, 1]) + 1)
    run = aligned_floats(32 * _RUN + 16)
    values, slopes, flows = 8 * _RUN + 16, 16 * _RUN + 16, 24 * _RUN + 16  # Offsets in `run`.
    for y in range(1, height - margin):
        for x in range(margin, width - margin, _RUN):
            first, count = y * stride + 8 * x, 8 * min(_RUN, width - margin - x)
            for i in range(len(offsets)):
                offset, w = offsets[i, 0] * stride + 8 * offsets[i, 1], spread(weights, offsets[i, 2], scale)
                # Several loops: one chain of divisions and polynomial is too long for iterations to overlap.
                _column_distances(guide, first, first + count, offset, run)
                for j in range(0, count, WIDTH):
                    around = load_wide(contrast, first + j) + load_wide(contrast, first + j + offset)
                    along, alike = likeness(_patch_distance(run, j), around, scale)
                    value, slope = in_two(along, alike, w)
                    store(run, values + j, value)
                    store(run, slopes + j, slope)
                for plane in range(len(stacks)):
                    stack, out = stacks[plane], outs[plane]
                    for j in range(0, count, WIDTH):
                        difference = load_wide(stack, first + j + offset) - load_wide(stack, first + j)
                        start = load_wide(run, values + j), load_wide(run, slopes + j)
                        flow = in_third(start, closeness(difference, scale), w) * difference
                        store(run, flows + j, flow)
                        store(out, first + j + offset, load_wide(out, first + j + offset) - flow)
                    for j in range(0, count, WIDTH):
                        store(out, first + j, load_wide(out, first + j) + load_wide(run, flows + j))


@kernel
def blend_features(
    stack: np.ndarray,
    guide: np.ndarray,
    contrast: np.ndarray,
    sharpness: np.ndarray,
    offsets: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add what each weight contributes to the pixels at `places`, (n, 2), to `out`, (n, groups, TERMS, 8)."""
    stride, scale = 8 * stack.shape[1], load8(sharpness, 0)
    for n in range(len(places)):
        at = places[n, 0] * stride + 8 * places[n, 1]
        for i in range(2 * len(offsets)):
            offset = (1 - 2 * (i & 1)) * (offsets[i >> 1, 0] * stride + 8 * offsets[i >> 1, 1])
            left = column_distance(guide, at - 8, offset, stride, scale)
            right = column_distance(guide, at + 8, offset, stride, scale)
            distance = fma(column_distance(guide, at, offset, stride, scale), splat8(2), left + right)
            difference = load8(stack, at + offset) - load8(stack, at)
            around = load8(contrast, at) + load8(contrast, at + offset)
            along, alike = likeness(distance, around, scale)
            terms = monomials(along, alike, closeness(difference, scale))
            for j in range(TERMS):
                to = 8 * ((n * out.shape[1] + offsets[i >> 1, 2]) * TERMS + j)
                store(out, to, fma(terms[j], difference, load8(out, to)))
