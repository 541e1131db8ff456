"""The adjoint of the steer stage."""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.adjoint.gains import add, add_terms, partials
from dvq.kernels.jpeg.lanes import monomials, polynomial, spread
from dvq.kernels.jpeg.steer import SHAPES, bends
from dvq.kernels.simd import Lanes, fma, load8, splat8, store

# The factor of each pattern: 1, u, v or uv.
_FACTORS = np.array([0, 1, 0, 1, 0, 1, 0, 2, 0, 2, 0, 1, 2, 3])


@helper
def _mix(values: np.ndarray) -> None:
    """Turn the last two pairs into their sums and differences."""
    a, b, c, d = load8(values, 80), load8(values, 88), load8(values, 96), load8(values, 104)
    store(values, 80, a + c)
    store(values, 88, a - c)
    store(values, 96, b + d)
    store(values, 104, b - d)


@helper
def _unmix(values: np.ndarray) -> None:
    """The transpose of `_mix`."""
    a, b, c, d = load8(values, 80), load8(values, 88), load8(values, 96), load8(values, 104)
    store(values, 80, a + b)
    store(values, 88, c + d)
    store(values, 96, a - b)
    store(values, 104, c - d)


@helper
def _unbend(before: np.ndarray, at: int, offset: int, slope: Lanes) -> None:
    add(before, at + offset, slope)
    add(before, at - offset, slope)


@kernel
def steer_adjoint(
    stack: np.ndarray,
    field: np.ndarray,
    window: np.ndarray,
    sharpness: np.ndarray,
    weights: np.ndarray,
    after: np.ndarray,
    before: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The inputs are those of `orient` and `steer`."""
    height, width, _ = stack.shape
    s, zero, one, scale = 8 * width, splat8(0), splat8(1), load8(sharpness, 0)
    firsts = np.array([8, 16, 24, s + 8, 2 * s + 16, s + 16, 2 * s + 8])
    seconds = np.array([s, 2 * s, 3 * s, s - 8, 2 * s - 16, s - 16, 2 * s - 8])
    patterns, factors, of_factors = (
        np.empty(8 * SHAPES, np.float32),
        np.ones(32, np.float32),
        np.empty(32, np.float32),
    )
    tensor, line = np.zeros(3 * stack.size, np.float32), np.zeros(3 * s, np.float32)
    for y in range(4, height - 4):
        for at in range(y * s + 32, (y + 1) * s - 32, 8):
            u, v, flat = load8(field, at), load8(field, stack.size + at), load8(field, 2 * stack.size + at)
            slope, twice = load8(after, at), load8(stack, at) * splat8(2)
            for pair in range(7):
                even, odd = bends(stack, at, firsts[pair], seconds[pair], twice)
                store(patterns, 16 * pair, even)
                store(patterns, 16 * pair + 8, odd)
            _mix(patterns)
            for i, value in enumerate((one, u, v, u * v)):
                store(factors, 8 * i, value * slope)
                store(of_factors, 8 * i, zero)
            length, turn = fma(u, u, v * v), u * u - v * v
            terms, of_length, of_flat, of_turn = monomials(length, flat, turn), zero, zero, zero
            for shape in range(SHAPES):
                w, kind = spread(weights, shape, one), 8 * _FACTORS[shape]
                pattern, factor = load8(patterns, 8 * shape), load8(factors, kind)
                gain, of_gain = polynomial(length, flat, turn, w), pattern * factor
                by_length, by_flat, by_turn = partials(length, flat, turn, w)
                of_length, of_flat = fma(by_length, of_gain, of_length), fma(by_flat, of_gain, of_flat)
                of_turn = fma(by_turn, of_gain, of_turn)
                add(of_factors, kind, gain * pattern)
                store(patterns, 8 * shape, gain * factor)
                add_terms(gradient, shape, terms, of_gain)
            _unmix(patterns)
            centre = zero
            for pair in range(7):
                even, odd = load8(patterns, 16 * pair), load8(patterns, 16 * pair + 8)
                _unbend(before, at, firsts[pair], even + odd)
                _unbend(before, at, seconds[pair], even - odd)
                centre += even
            add(before, at, centre * splat8(-4))
            of_both = load8(of_factors, 24)
            of_u = fma(fma(of_both, v, load8(of_factors, 8)), slope, (of_length + of_turn) * (u + u))
            of_v = fma(fma(of_both, u, load8(of_factors, 16)), slope, (of_length - of_turn) * (v + v))
            inverse = one / ((one / flat - one) / scale + splat8(0.1))
            store(tensor, 3 * at, of_u * inverse)
            store(tensor, 3 * at + 8, of_v * inverse)
            store(
                tensor, 3 * at + 16, zero - fma(of_u, u, of_v * v) * inverse - of_flat * flat * flat * scale
            )
    for y in range(1, height - 1):
        for x in range(0, 3 * s, 8):
            total = zero
            for row in range(max(y - 3, 0), min(y + 4, height)):
                total = fma(load8(tensor, 3 * row * s + x), splat8(window[row - y + 3]), total)
            store(line, x, total)
        for x in range(1, width - 1):
            at, of_difference, of_product, of_sum = y * s + 8 * x, zero, zero, zero
            for column in range(max(x - 3, 0), min(x + 4, width)):
                share = splat8(2 * window[column - x + 3])
                of_difference = fma(load8(line, 24 * column), share, of_difference)
                of_product = fma(load8(line, 24 * column + 8), share, of_product)
                of_sum = fma(load8(line, 24 * column + 16), share, of_sum)
            across = load8(stack, at + 8) - load8(stack, at - 8)
            down = load8(stack, at + s) - load8(stack, at - s)
            of_across = fma(across, of_sum + of_difference, down * of_product)
            of_down = fma(down, of_sum - of_difference, across * of_product)
            for offset, value in ((8, of_across), (s, of_down)):
                add(before, at + offset, value)
                add(before, at - offset, zero - value)
