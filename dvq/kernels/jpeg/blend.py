"""The blend stage: pairs of nearby pixels move together, or apart, by a learned share of their difference.

The share is a polynomial in how alike the 3×3 patches of a guide are around the two, beside the noise and
beside the local contrast, and in how close the two pixels are. Edges are thus smoothed along, not across.
"""

from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, monomials, polynomial, spread
from dvq.kernels.simd import fma, load8, splat8, store

# Pixels of a row taken through all offsets at a time, so that they stay in the first-level cache.
_RUN = 32


@helper
def column_distance(guide: np.ndarray, at: int, offset: int, stride: int) -> Any:
    """The squared differences of three pixels in a column from those at `offset`, weighted 1, 2, 1."""
    above = load8(guide, at - stride + offset) - load8(guide, at - stride)
    middle = load8(guide, at + offset) - load8(guide, at)
    below = load8(guide, at + stride + offset) - load8(guide, at + stride)
    return fma(above, above, fma(below, below, middle * (middle + middle)))


@helper
def likeness(difference: Any, distance: Any, contrast: Any, sharpness: Any) -> Any:
    """From 0 to 1: how alike two patches are beside the contrast, and the noise; how close their centres."""
    one = splat8(1)
    along = contrast / fma(distance, splat8(16), contrast)
    close = one / fma(difference * difference, sharpness * splat8(16), one)
    return along, one / fma(distance, sharpness, one), close


@kernel
def measure_contrast(guide: np.ndarray, contrast: np.ndarray) -> None:
    """Add to `contrast` the distances of each patch from the four that lie two pixels away."""
    height, width, _ = guide.shape
    stride = 8 * width
    for y in range(1, height - 3):
        for offset in (16, 2 * stride):
            left = column_distance(guide, y * stride, offset, stride)
            middle = column_distance(guide, y * stride + 8, offset, stride)
            for at in range(y * stride + 8, (y + 1) * stride - 24, 8):
                right = column_distance(guide, at + 8, offset, stride)
                distance = fma(middle, splat8(2), left + right)
                store(contrast, at, load8(contrast, at) + distance)
                store(contrast, at + offset, load8(contrast, at + offset) + distance)
                left, middle = middle, right


@kernel
def blend(
    stack: np.ndarray,
    guide: np.ndarray,
    contrast: np.ndarray,
    sharpness: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the stage's correction of `stack` to `out`.

    `contrast` is positive, and `sharpness`, float32 (8,), the reciprocal of the noise's variance. A row of
    `offsets` is (down, across, its row of `weights`), with down >= 0; `weights` is float32 (groups, TERMS).
    """
    height, width, _ = stack.shape
    stride, margin = 8 * width, 1
    for i in range(len(offsets)):
        margin = max(margin, offsets[i, 0] + 1, abs(offsets[i, 1]) + 1)
    scale, run = load8(sharpness, 0), np.empty(32 * _RUN, np.float32)
    for y in range(1, height - margin):
        for x in range(margin, width - margin, _RUN):
            first, last = y * stride + 8 * x, y * stride + 8 * min(x + _RUN, width - margin)
            for i in range(len(offsets)):
                offset, group = offsets[i, 0] * stride + 8 * offsets[i, 1], offsets[i, 2]
                left, middle = (
                    column_distance(guide, first - 8, offset, stride),
                    column_distance(guide, first, offset, stride),
                )
                # Two loops: one chain of divisions and polynomial is too long for iterations to overlap.
                for at in range(first, last, 8):
                    right, to = column_distance(guide, at + 8, offset, stride), 4 * (at - first)
                    difference = load8(stack, at + offset) - load8(stack, at)
                    around = load8(contrast, at) + load8(contrast, at + offset)
                    evidence = likeness(difference, fma(middle, splat8(2), left + right), around, scale)
                    for j, value in enumerate((*evidence, difference)):
                        store(run, to + 8 * j, value)
                    left, middle = middle, right
                w = spread(weights, group)
                for at in range(first, last, 8):
                    to = 4 * (at - first)
                    share = polynomial(load8(run, to), load8(run, to + 8), load8(run, to + 16), w)
                    flow = share * load8(run, to + 24)
                    store(out, at, load8(out, at) + flow)
                    store(out, at + offset, load8(out, at + offset) - flow)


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
            sides = column_distance(guide, at - 8, offset, stride) + column_distance(
                guide, at + 8, offset, stride
            )
            distance = fma(column_distance(guide, at, offset, stride), splat8(2), sides)
            difference = load8(stack, at + offset) - load8(stack, at)
            around = load8(contrast, at) + load8(contrast, at + offset)
            along, alike, close = likeness(difference, distance, around, scale)
            terms = monomials(along, alike, close)
            for j in range(TERMS):
                to = 8 * ((n * out.shape[1] + offsets[i >> 1, 2]) * TERMS + j)
                store(out, to, fma(terms[j], difference, load8(out, to)))
