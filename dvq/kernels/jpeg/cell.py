"""The cell stage: move each coefficient on the file's grid to a learned place within its quantization cell.

The place is a sum of terms in where the estimate lies, in the index, in how busy its surroundings are, and in
what the last cell stage did. A *memory*, float32 (rows, columns, 64, 3, 8), holds for each coefficient how
quiet its surroundings are, where the last stage put it, and how far that moved it.
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import Terms, backward, clamp, forward, weighted_sum
from dvq.kernels.simd import Lanes, fma, load8, maximum, minimum, splat8, store

TERMS = 14


@helper
def _size(indices: np.ndarray, at: int) -> Lanes:
    index = load8(indices, at)
    return minimum(index * index, splat8(2))


@kernel
def survey(indices: np.ndarray, memory: np.ndarray) -> None:
    """Start a `memory` for `indices`, float32 (rows, columns, 64, 8).

    A coefficient's surroundings are its four neighbours in frequency, and its like in the four next blocks.
    The DC has the whole of its block instead.
    """
    rows, columns = indices.shape[:2]
    sizes, one, zero = np.zeros(100 * 8, np.float32), splat8(1), splat8(0)
    for row in range(rows):
        above, below = 512 * columns * (row > 0), 512 * columns * (row < rows - 1)
        for column in range(columns):
            at, count = 512 * (row * columns + column), splat8(3)
            left, right = 512 * (column > 0), 512 * (column < columns - 1)
            for k in range(1, 64):
                store(sizes, 80 * (k >> 3) + 8 * (k & 7) + 88, _size(indices, at + 8 * k))
                count += minimum(_size(indices, at + 8 * k), one)
            for k in range(64):
                here, to = at + 8 * k, 80 * (k >> 3) + 8 * (k & 7) + 88
                near = load8(sizes, to - 8) + load8(sizes, to + 8) + load8(sizes, to - 80)
                beside = _size(indices, here - left) + _size(indices, here + right)
                beside += _size(indices, here - above) + _size(indices, here + below)
                store(memory, 3 * here, one / fma(beside + near + load8(sizes, to + 80), splat8(0.5), one))
                store(memory, 3 * here + 8, zero)
                store(memory, 3 * here + 16, zero)
            store(memory, 3 * at, splat8(3) / count)


@helper
def cell_terms(place: Lanes, index: Lanes, memory: np.ndarray, block: int, k: int) -> Terms:
    """`place` is in steps from the cell's centre. The first term is the place, clamped into the cell."""
    at = 3 * (block + 8 * k)
    calm, quiet, last, move = (
        load8(memory, 3 * block),
        load8(memory, at),
        load8(memory, at + 8),
        load8(memory, at + 16),
    )
    inside, near = clamp(place, -0.5, 0.5), clamp(place, -0.25, 0.25)
    # The DC index says how bright the block is, which is no evidence here.
    index = index if k else splat8(0)
    coded = minimum(index * index, splat8(1))
    outward = index / maximum(index * index, splat8(1))
    return (
        *(inside, near, clamp(place, -1, 1), clamp(place, -0.1, 0.1), inside * calm, near * quiet),
        *(inside * coded, near * coded, outward, outward * quiet, last, last * quiet, last * coded, move),
    )


@kernel
def settle(
    stack: np.ndarray, indices: np.ndarray, steps: np.ndarray, memory: np.ndarray, weights: np.ndarray
) -> None:
    """Apply the stage to `stack` and `memory` in place, and clamp the pixels to -128 ... 127.

    `indices` is float32 (rows, columns, 64, 8), `steps` float32 (64, 8) and `weights` float32 (64, TERMS).
    """
    rows, columns = indices.shape[:2]
    stride, inverse = 64 * columns, np.empty(64 * 8, np.float32)
    block = np.empty(64 * 8, np.float32)
    for k in range(0, 512, 8):
        store(inverse, k, splat8(1) / load8(steps, k))
    for row in range(rows):
        for column in range(columns):
            at, corner = 512 * (row * columns + column), 8 * row * stride + 64 * column
            forward(stack, corner, stride, block)
            for k in range(64):
                index = load8(indices, at + 8 * k)
                place = load8(block, 8 * k) * load8(inverse, 8 * k) - index
                terms = cell_terms(place, index, memory, at, k)
                iterate = clamp(terms[0] + weighted_sum(terms, weights, k, 0), -0.5, 0.5)
                store(block, 8 * k, (index + iterate) * load8(steps, 8 * k))
                store(memory, 3 * (at + 8 * k) + 8, iterate)
                store(memory, 3 * (at + 8 * k) + 16, iterate - terms[2])
            backward(block)
            for y in range(8):
                for i in range(0, 64, 8):
                    store(stack, corner + y * stride + i, clamp(load8(block, 64 * y + i), -128, 127))


@kernel
def cell_features(
    stack: np.ndarray,
    indices: np.ndarray,
    steps: np.ndarray,
    memory: np.ndarray,
    truth: np.ndarray,
    rim: int,
    out: np.ndarray,
) -> None:
    """Write each weight's contribution, and then what is left of the coefficient of `truth`, into `out`.

    `out` is float32 (64, TERMS + 1, blocks, 8), for the blocks that are not within `rim` blocks of the edge.
    """
    rows, columns = indices.shape[:2]
    stride, blocks, n = 64 * columns, out.shape[2], 0
    block, wanted = np.empty(64 * 8, np.float32), np.empty(64 * 8, np.float32)
    for row in range(rim, rows - rim):
        for column in range(rim, columns - rim):
            at, corner = 512 * (row * columns + column), 8 * row * stride + 64 * column
            forward(stack, corner, stride, block)
            forward(truth, corner, stride, wanted)
            for k in range(64):
                index, step = load8(indices, at + 8 * k), load8(steps, 8 * k)
                terms = cell_terms(load8(block, 8 * k) / step - index, index, memory, at, k)
                to = 8 * (k * (TERMS + 1) * blocks + n)
                for i in range(TERMS):
                    store(out, to + 8 * i * blocks, terms[i] * step)
                left = fma(index + terms[0], splat8(0) - step, load8(wanted, 8 * k))
                store(out, to + 8 * TERMS * blocks, left)
            n += 1
