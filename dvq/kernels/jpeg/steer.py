"""The steer stage: a 7×7 filter that turns with the local orientation, to smooth along edges and lines.

The structure tensor gives (u, v), whose angle is twice the gradient's and whose length is its coherence. The
taps are summed into `SHAPES` patterns that mirror and turn as 1, u, v or uv do. Each pattern is multiplied by
its factor, and by a learned polynomial in what mirroring leaves alone, so all eight symmetries hold.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import TERMS, Terms, monomials, polynomial, spread
from dvq.kernels.simd import WIDTH, Lanes, fma, load8, splat8, store
from dvq.kernels.wide import aligned_floats, load_as, load_wide, repeated, splat_wide

SHAPES = 14
MARGIN = 4  # Pixels nearer to the edge are left alone.
_RUN = 16  # Pixels whose patterns are kept while each shape's weights are in registers.


@kernel
def orient(stack: np.ndarray, window: np.ndarray, sharpness: np.ndarray, field: np.ndarray) -> None:
    """Write u, v and flatness, from 0 to 1, into the three stacks of `field`, but for their margin.

    The tensor of `stack` is smoothed each way by `window`, float32 (7,). `sharpness`, float32 (8,), is the
    reciprocal of a middling edge's energy.
    """
    height, width, _ = stack.shape
    stride, one, scale = 8 * width, splat_wide(1), repeated(load8(sharpness, 0))
    s = 3 * stride  # A row of the tensor's three parts.
    line, ring = aligned_floats(s), aligned_floats(8 * s)
    w = splat_wide(window[0]), splat_wide(window[1]), splat_wide(window[2]), splat_wide(window[3])
    for y in range(1, height - 1):
        for x in range(8, stride - 8, WIDTH):
            at = y * stride + x
            across = load_wide(stack, at + 8) - load_wide(stack, at - 8)
            down = load_wide(stack, at + stride) - load_wide(stack, at - stride)
            store(line, x, across * across - down * down)
            store(line, stride + x, (across + across) * down)
            store(line, 2 * stride + x, fma(across, across, down * down))
        for part in range(0, s, stride):
            for x in range(part + 32, part + stride - 32, WIDTH):
                store(ring, (y & 7) * s + x, _smooth(line, x, (-24, -16, -8, 0, 8, 16, 24), w))
        rows = (y & 7) * s, (y - 1 & 7) * s, (y - 2 & 7) * s, (y - 3 & 7) * s
        places = (*rows, (y - 4 & 7) * s, (y - 5 & 7) * s, (y - 6 & 7) * s)
        for x in range(32, stride - 32 if y >= 7 else 0, WIDTH):
            to, energy = (y - 3) * stride + x, _smooth(ring, 2 * stride + x, places, w)
            inverse = one / (energy + splat_wide(0.1))
            store(field, to, _smooth(ring, x, places, w) * inverse)
            store(field, stack.size + to, _smooth(ring, stride + x, places, w) * inverse)
            store(field, 2 * stack.size + to, one / fma(energy, scale, one))


@helper
def _smooth(array: np.ndarray, at: int, places: tuple[int, ...], w: Terms) -> Lanes:
    total = load_wide(array, at + places[3]) * w[3]
    total = fma(load_wide(array, at + places[2]) + load_wide(array, at + places[4]), w[2], total)
    total = fma(load_wide(array, at + places[1]) + load_wide(array, at + places[5]), w[1], total)
    return fma(load_wide(array, at + places[0]) + load_wide(array, at + places[6]), w[0], total)


@helper
def bends(stack: np.ndarray, at: int, first: int, second: int, twice: Lanes) -> tuple[Lanes, Lanes]:
    """The sum and the difference of the second differences along two offsets."""
    a = load_as(twice, stack, at + first) + load_as(twice, stack, at - first) - twice
    b = load_as(twice, stack, at + second) + load_as(twice, stack, at - second) - twice
    return a + b, a - b


@helper
def _describe(stack: np.ndarray, field: np.ndarray, at: int, like: Lanes, out: np.ndarray, to: int) -> None:
    """Write the `SHAPES` patterns, each times its factor, and then the polynomial's three variables.

    They lie WIDTH apart, and are those of as many pixels as `like` holds.
    """
    u, v, centre = load_as(like, field, at), load_as(like, field, stack.size + at), load_as(like, stack, at)
    stride, twice = 8 * stack.shape[1], centre + centre
    for i in range(3):
        even, odd = bends(stack, at, 8 * (i + 1), stride * (i + 1), twice)
        store(out, to + WIDTH * 2 * i, even)
        store(out, to + WIDTH * (2 * i + 1), odd * u)
    for i in range(2):
        even, odd = bends(stack, at, (stride + 8) * (i + 1), (stride - 8) * (i + 1), twice)
        store(out, to + WIDTH * (2 * i + 6), even)
        store(out, to + WIDTH * (2 * i + 7), odd * v)
    wide, wide_odd = bends(stack, at, stride + 16, stride - 16, twice)
    tall, tall_odd = bends(stack, at, 2 * stride + 8, 2 * stride - 8, twice)
    store(out, to + WIDTH * 10, wide + tall)
    store(out, to + WIDTH * 11, (wide - tall) * u)
    store(out, to + WIDTH * 12, (wide_odd + tall_odd) * v)
    store(out, to + WIDTH * 13, (wide_odd - tall_odd) * u * v)
    store(out, to + WIDTH * 14, fma(u, u, v * v))
    store(out, to + WIDTH * 15, load_as(like, field, 2 * stack.size + at))
    store(out, to + WIDTH * 16, u * u - v * v)


@kernel
def steer(stack: np.ndarray, field: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add the stage's correction of `stack` to `out`. `weights` is float32 (SHAPES, TERMS)."""
    (height, width, _), size, like = stack.shape, SHAPES + 3, splat_wide(0)
    run = aligned_floats(8 * size * _RUN)
    for y in range(MARGIN, height - MARGIN):
        for x in range(MARGIN, width - MARGIN, _RUN):
            first, count = 8 * (y * width + x), 8 * min(_RUN, width - MARGIN - x)
            for i in range(0, count, WIDTH):
                _describe(stack, field, first + i, like, run, size * i)
            for shape in range(SHAPES):
                w = spread(weights, shape, like)
                for i in range(0, count, WIDTH):
                    at, pattern = size * i + WIDTH * SHAPES, load_wide(run, size * i + WIDTH * shape)
                    flat, turn = load_wide(run, at + WIDTH), load_wide(run, at + 2 * WIDTH)
                    gain = polynomial(load_wide(run, at), flat, turn, w)
                    store(out, first + i, fma(gain, pattern, load_wide(out, first + i)))


@kernel
def steer_features(stack: np.ndarray, field: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Write what each weight adds to the pixels at `places`, (n, 2), to `out`, (n, SHAPES, TERMS, 8)."""
    pixel, at = np.empty(WIDTH * (SHAPES + 3), np.float32), WIDTH * SHAPES
    for n in range(len(places)):
        _describe(stack, field, 8 * (places[n, 0] * stack.shape[1] + places[n, 1]), splat8(0), pixel, 0)
        terms = monomials(load8(pixel, at), load8(pixel, at + WIDTH), load8(pixel, at + 2 * WIDTH))
        for shape in range(SHAPES):
            for i in range(TERMS):
                store(out, 8 * ((n * SHAPES + shape) * TERMS + i), terms[i] * load8(pixel, WIDTH * shape))
