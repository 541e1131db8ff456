"""The adjoint of the shrink stage."""

import numpy as np

from dvq.kernels.jit import kernel
from dvq.kernels.jpeg.adjoint.gains import add, add_terms, partials
from dvq.kernels.jpeg.lanes import monomials, polynomial, spread
from dvq.kernels.jpeg.shrink import evidence, measure_block
from dvq.kernels.jpeg.sizes import add_inverse, analyse
from dvq.kernels.simd import fma, load8, splat8, store, where_le


@kernel
def shrink_adjoint(
    stack: np.ndarray,
    sharpness: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    after: np.ndarray,
    before: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The inputs are those of `shrink`."""
    height, width, _ = stack.shape
    stride, size, zero = 8 * width, len(starts), splat8(0)
    pitch = 8 * size + 16
    block, slopes = np.empty(256 * 8, np.float32), np.empty(256 * 8, np.float32)
    energy, own = np.empty(324 * 8, np.float32), np.empty(256 * 8, np.float32)
    # The slopes in each frequency's sum over its neighbours, with a rim of zeros.
    near = np.zeros(324 * 8, np.float32)
    # A frequency next to the edge is a neighbour of the edge twice: once itself, and once mirrored.
    first, last = np.ones(size, np.float32), np.ones(size, np.float32)
    first[1] = last[size - 2] = 2
    for y in range(height - size + 1):
        for x in range(starts[y % size], width - size + 1 if starts[y % size] >= 0 else -1, size):
            corner = y * stride + 8 * x
            analyse(stack, corner, stride, block, size)
            analyse(after, corner, stride, slopes, size)
            calm, of_calm = measure_block(block, size, sharpness, energy), zero
            for row in range(size):
                for column in range(size):
                    k = size * row + column
                    small, alone = evidence(energy, size, row, column, calm)
                    w, slope = spread(weights, k, zero), load8(slopes, 8 * k)
                    of_gain = slope * load8(block, 8 * k)
                    by_small, by_alone, by_calm = partials(small, alone, calm, w)
                    store(slopes, 8 * k, slope * polynomial(small, alone, calm, w))
                    store(own, 8 * k, of_gain * by_small * small * small)
                    store(near, pitch * (row + 1) + 8 * column + 8, of_gain * by_alone * alone * alone)
                    of_calm = fma(of_gain, by_calm, of_calm)
                    add_terms(gradient, k, monomials(small, alone, calm), of_gain)
            of_total = of_calm * calm * calm
            for row in range(size):
                up, down = splat8(first[row]), splat8(last[row])
                for column in range(size):
                    k, at = size * row + column, pitch * (row + 1) + 8 * column + 8
                    left, right = splat8(first[column]), splat8(last[column])
                    sides, corners = fma(load8(near, at - 8), left, load8(near, at + 8) * right), zero
                    for line, times in ((at - pitch, up), (at + pitch, down)):
                        sides = fma(load8(near, line), times, sides)
                        pair = fma(load8(near, line - 8), left, load8(near, line + 8) * right)
                        corners = fma(pair, times, corners)
                    fall = where_le(load8(energy, at), splat8(0.2), of_total, zero)
                    fall = fma(sides, splat8(1.4), fma(corners, splat8(0.7), fall))
                    fall = fma(load8(own, 8 * k), splat8(8), fall)
                    scale = load8(sharpness, 8 * k)
                    add(slopes, 8 * k, fall * load8(block, 8 * k) * (scale * scale * splat8(-2)))
            store(slopes, 0, zero)
            add_inverse(slopes, size, before, corner, stride)
