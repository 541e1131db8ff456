"""The steer stage: a 7×7 filter that turns with the local orientation, to smooth along edges and lines.

The structure tensor gives (u, v), whose angle is twice the gradient's and whose length is its coherence. The
taps are summed into `SHAPES` patterns that mirror and turn as 1, u, v or uv do. Each pattern is multiplied by
its factor, and by a learned polynomial in what mirroring leaves alone, so all eight symmetries hold.
"""

from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, monomials, polynomial, spread
from dvq.kernels.simd import fma, load8, splat8, store

SHAPES = 14
_RUN = 16


@kernel
def orient(stack: np.ndarray, window: np.ndarray, sharpness: np.ndarray, field: np.ndarray) -> None:
    """Write u, v and flatness, from 0 to 1, into `field`, float32 (height, width, 3, 8).

    The tensor of `stack` is smoothed each way by `window`, float32 (7,). Only pixels at least 4
    from the edge are written. `sharpness`, float32 (8,), is the reciprocal of a middling edge's energy.
    """
    height, width, _ = stack.shape
    stride, one, scale = 8 * width, splat8(1), load8(sharpness, 0)
    line, ring = np.zeros(3 * stride, np.float32), np.zeros((8, 3 * stride), np.float32)
    w = splat8(window[0]), splat8(window[1]), splat8(window[2]), splat8(window[3])
    for y in range(1, height - 1):
        for x in range(8, stride - 8, 8):
            at = y * stride + x
            across = load8(stack, at + 8) - load8(stack, at - 8)
            down = load8(stack, at + stride) - load8(stack, at - stride)
            store(line, 3 * x, across * across - down * down)
            store(line, 3 * x + 8, (across + across) * down)
            store(line, 3 * x + 16, fma(across, across, down * down))
        for x in range(96, 3 * stride - 96, 8):
            store(ring, (y & 7) * 3 * stride + x, _smooth(line, x, (-72, -48, -24, 0, 24, 48, 72), w))
        s = 3 * stride
        rows = (y & 7) * s, (y - 1 & 7) * s, (y - 2 & 7) * s, (y - 3 & 7) * s
        places = (*rows, (y - 4 & 7) * s, (y - 5 & 7) * s, (y - 6 & 7) * s)
        for x in range(96, s - 96 if y >= 7 else 0, 24):
            to, energy = (y - 3) * s + x, _smooth(ring, x + 16, places, w)
            inverse = one / (energy + splat8(0.1))
            store(field, to, _smooth(ring, x, places, w) * inverse)
            store(field, to + 8, _smooth(ring, x + 8, places, w) * inverse)
            store(field, to + 16, one / fma(energy, scale, one))


@helper
def _smooth(array: np.ndarray, at: int, places: Any, w: Any) -> Any:
    total = load8(array, at + places[3]) * w[3]
    total = fma(load8(array, at + places[2]) + load8(array, at + places[4]), w[2], total)
    total = fma(load8(array, at + places[1]) + load8(array, at + places[5]), w[1], total)
    return fma(load8(array, at + places[0]) + load8(array, at + places[6]), w[0], total)


@helper
def bends(stack: np.ndarray, at: int, first: int, second: int, twice: Any) -> Any:
    """The sum and the difference of the second differences along two offsets."""
    a = load8(stack, at + first) + load8(stack, at - first) - twice
    b = load8(stack, at + second) + load8(stack, at - second) - twice
    return a + b, a - b


@helper
def _describe(stack: np.ndarray, field: np.ndarray, at: int, stride: int, out: np.ndarray, to: int) -> None:
    """Write a pixel's `SHAPES` patterns, each times its factor, and then the polynomial's three variables."""
    u, v, twice = load8(field, 3 * at), load8(field, 3 * at + 8), load8(stack, at) * splat8(2)
    for i in range(3):
        even, odd = bends(stack, at, 8 * (i + 1), stride * (i + 1), twice)
        store(out, to + 16 * i, even)
        store(out, to + 16 * i + 8, odd * u)
    for i in range(2):
        even, odd = bends(stack, at, (stride + 8) * (i + 1), (stride - 8) * (i + 1), twice)
        store(out, to + 16 * i + 48, even)
        store(out, to + 16 * i + 56, odd * v)
    wide, wide_odd = bends(stack, at, stride + 16, stride - 16, twice)
    tall, tall_odd = bends(stack, at, 2 * stride + 8, 2 * stride - 8, twice)
    store(out, to + 80, wide + tall)
    store(out, to + 88, (wide - tall) * u)
    store(out, to + 96, (wide_odd + tall_odd) * v)
    store(out, to + 104, (wide_odd - tall_odd) * u * v)
    store(out, to + 112, fma(u, u, v * v))
    store(out, to + 120, load8(field, 3 * at + 16))
    store(out, to + 128, u * u - v * v)


@kernel
def steer(stack: np.ndarray, field: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add the stage's correction of `stack` to `out`. `weights` is float32 (SHAPES, TERMS)."""
    height, width, _ = stack.shape
    stride, size = 8 * width, 8 * (SHAPES + 3)
    run = np.empty(size * _RUN, np.float32)
    for y in range(4, height - 4):
        for x in range(4, width - 4, _RUN):
            first, count = y * stride + 8 * x, min(_RUN, width - 4 - x)
            for i in range(count):
                _describe(stack, field, first + 8 * i, stride, run, size * i)
            for shape in range(SHAPES):
                w = spread(weights, shape)
                for i in range(count):
                    at, to = size * i + 8 * SHAPES, first + 8 * i
                    gain = polynomial(load8(run, at), load8(run, at + 8), load8(run, at + 16), w)
                    store(out, to, fma(gain, load8(run, size * i + 8 * shape), load8(out, to)))


@kernel
def steer_features(stack: np.ndarray, field: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Write what each weight adds to the pixels at `places`, (n, 2), to `out`, (n, SHAPES, TERMS, 8)."""
    stride, pixel = 8 * stack.shape[1], np.empty(8 * (SHAPES + 3), np.float32)
    for n in range(len(places)):
        _describe(stack, field, places[n, 0] * stride + 8 * places[n, 1], stride, pixel, 0)
        at = 8 * SHAPES
        terms = monomials(load8(pixel, at), load8(pixel, at + 8), load8(pixel, at + 16))
        for shape in range(SHAPES):
            for i in range(TERMS):
                store(out, 8 * ((n * SHAPES + shape) * TERMS + i), terms[i] * load8(pixel, 8 * shape))
