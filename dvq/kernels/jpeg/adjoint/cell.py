"""The adjoint of the cell stage."""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.adjoint.gains import add_terms
from dvq.kernels.jpeg.cell import cell_terms
from dvq.kernels.jpeg.lanes import backward, forward, weighted_sum
from dvq.kernels.simd import Lanes, fma, load8, minimum, splat8, store, where_le


@helper
def _within(value: Lanes, reach: float, slope: Lanes) -> Lanes:
    """`slope` where a clamp to ±reach leaves `value` alone, and else zero."""
    return where_le(value * value, splat8(reach * reach), slope, splat8(0))


@kernel
def settle_adjoint(
    stack: np.ndarray,
    indices: np.ndarray,
    steps: np.ndarray,
    memory: np.ndarray,
    weights: np.ndarray,
    settled: np.ndarray,
    slopes: np.ndarray,
    recalled: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The inputs are those of `settle`, which made `settled` of them.

    `slopes` turns from `after` into `before` in place. So does `recalled`, float32 (rows, columns, 64, 2, 8),
    which holds the slopes in the last place and the last move of the memory.
    """
    rows, columns = indices.shape[:2]
    stride = 64 * columns
    block, slope = np.empty(64 * 8, np.float32), np.empty(64 * 8, np.float32)
    for at in range(0, slopes.size, 8):
        store(slopes, at, _within(load8(settled, at) + splat8(0.5), 127.499, load8(slopes, at)))
    for row in range(rows):
        for column in range(columns):
            at, corner = 512 * (row * columns + column), 8 * row * stride + 64 * column
            forward(stack, corner, stride, block)
            forward(slopes, corner, stride, slope)
            calm = load8(memory, 3 * at)
            for k in range(64):
                here, step, w = at + 8 * k, load8(steps, 8 * k), weights[k]
                index, quiet, inverse = load8(indices, here), load8(memory, 3 * here), splat8(1) / step
                place = load8(block, 8 * k) * inverse - index
                terms = cell_terms(place, index, memory, at, k)
                coded = minimum(index * index, splat8(1 if k else 0))
                of_move = load8(recalled, 2 * here + 8)
                total = fma(load8(slope, 8 * k), step, load8(recalled, 2 * here) + of_move)
                total = _within(terms[0] + weighted_sum(terms, weights, k, 0), 0.5, total)
                add_terms(gradient, k, terms, total)
                inside = fma(coded, splat8(w[6]), fma(calm, splat8(w[4]), splat8(1 + w[0])))
                near = fma(coded, splat8(w[7]), fma(quiet, splat8(w[5]), splat8(w[1])))
                rate = _within(place, 0.5, inside) + _within(place, 0.25, near)
                rate += _within(place, 0.1, splat8(w[3]))
                of_place = fma(rate, total, _within(place, 1, total * splat8(w[2]) - of_move))
                store(slope, 8 * k, of_place * inverse)
                last = fma(coded, splat8(w[12]), fma(quiet, splat8(w[11]), splat8(w[10])))
                store(recalled, 2 * here, total * last)
                store(recalled, 2 * here + 8, total * splat8(w[13]))
            backward(slope)
            for y in range(8):
                for i in range(0, 64, 8):
                    store(slopes, corner + y * stride + i, load8(slope, 64 * y + i))
