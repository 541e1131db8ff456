"""The adjoint of the blend stage, where the pixels are their own guide."""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.adjoint.gains import add, add_terms, partials
from dvq.kernels.jpeg.blend import closeness, column_distance, likeness
from dvq.kernels.jpeg.lanes import monomials, polynomial, spread
from dvq.kernels.simd import fma, load8, splat8, store


@helper
def _spread_distances(
    stack: np.ndarray, slopes: np.ndarray, first: int, last: int, offset: int, before: np.ndarray
) -> None:
    """Pass on to their pixels the slopes in the patch distances of one row, from `first` up to `last`."""
    stride = 8 * stack.shape[1]
    left, middle = splat8(0), splat8(0)
    for at in range(first - 8, last + 8, 8):
        right = load8(slopes, at + 8 - first) if at + 8 < last else splat8(0)
        slope = fma(middle, splat8(2), left + right)
        for place, times in ((at - stride, 2.0), (at, 4.0), (at + stride, 2.0)):
            flow = (load8(stack, place + offset) - load8(stack, place)) * (slope * splat8(times))
            add(before, place + offset, flow)
            store(before, place, load8(before, place) - flow)
        left, middle = middle, right


@kernel
def blend_adjoint(
    stack: np.ndarray,
    contrast: np.ndarray,
    sharpness: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    after: np.ndarray,
    before: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The inputs are those of `blend`, with the `contrast` that `measure_contrast` gives of `stack`."""
    height, width, _ = stack.shape
    stride, margin, scale, one = 8 * width, 1, load8(sharpness, 0), splat8(1)
    for i in range(len(offsets)):
        margin = max(margin, offsets[i, 0] + 1, abs(offsets[i, 1]) + 1)
    of_contrast, of_distance = np.zeros(stack.size, np.float32), np.empty(stride, np.float32)
    for y in range(1, height - margin):
        first, last = y * stride + 8 * margin, (y + 1) * stride - 8 * margin
        for i in range(len(offsets)):
            offset, group = offsets[i, 0] * stride + 8 * offsets[i, 1], offsets[i, 2]
            w = spread(weights, group, scale)
            left = column_distance(stack, first - 8, offset, stride, scale)
            middle = column_distance(stack, first, offset, stride, scale)
            for at in range(first, last, 8):
                right = column_distance(stack, at + 8, offset, stride, scale)
                difference = load8(stack, at + offset) - load8(stack, at)
                around = load8(contrast, at) + load8(contrast, at + offset)
                along, alike = likeness(fma(middle, splat8(2), left + right), around, scale)
                close, left, middle = closeness(difference, scale), middle, right
                slope = load8(after, at) - load8(after, at + offset)
                of_share = slope * difference
                add_terms(gradient, group, monomials(along, alike, close), of_share)
                by_along, by_alike, by_close = partials(along, alike, close, w)
                of_close = of_share * by_close * close * close * difference * (scale * splat8(-32))
                flow = fma(slope, polynomial(along, alike, close, w), of_close)
                add(before, at + offset, flow)
                store(before, at, load8(before, at) - flow)
                of_along = of_share * by_along * along / around
                add(of_contrast, at, of_along * (one - along))
                add(of_contrast, at + offset, of_along * (one - along))
                of_alike = of_share * by_alike * alike * alike * scale
                store(of_distance, at - first, of_along * along * splat8(-16) - of_alike)
            _spread_distances(stack, of_distance, first, last, offset, before)
    for y in range(1, height - 3):
        first, last = y * stride + 8, (y + 1) * stride - 24
        for offset in (16, 2 * stride):
            for at in range(first, last, 8):
                store(of_distance, at - first, load8(of_contrast, at) + load8(of_contrast, at + offset))
            _spread_distances(stack, of_distance, first, last, offset, before)
