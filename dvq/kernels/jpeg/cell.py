"""The cell stage: move each coefficient on the file's grid to a learned place within its quantization cell.

The place is a sum of terms in where the estimate lies, in the index, and in how busy the block is.
"""

from typing import Any

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.lanes import backward, clamp, forward, weigh
from dvq.kernels.simd import fma, load8, maximum, minimum, splat8, store

TERMS = 10


@helper
def _calm(indices: np.ndarray, at: int) -> Any:
    """One for a block with no AC index, and less the more it has."""
    count = splat8(3)
    for k in range(1, 64):
        index = load8(indices, at + 8 * k)
        count += minimum(index * index, splat8(1))
    return splat8(3) / count


@helper
def _terms(place: Any, index: Any, calm: Any) -> Any:
    """`place` is in steps from the cell's centre. The first term is the place, clamped into the cell."""
    inside, near = clamp(place, -0.5, 0.5), clamp(place, -0.25, 0.25)
    coded = minimum(index * index, splat8(1))
    outward = index / maximum(index * index, splat8(1))
    return (
        *(inside, near, clamp(place, -1, 1), clamp(place, -0.1, 0.1), inside * calm, near * calm),
        *(inside * coded, near * coded, outward, outward * calm),
    )


@kernel
def settle(stack: np.ndarray, indices: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> None:
    """Apply the stage to `stack` in place, and clamp its pixels to -128 ... 127.

    `indices` is float32 (rows, columns, 64, 8), `steps` float32 (64, 8) and `weights` float32 (64, TERMS).
    """
    rows, columns = indices.shape[:2]
    stride = 64 * columns
    block = np.empty(64 * 8, np.float32)
    for row in range(rows):
        for column in range(columns):
            at, corner = 512 * (row * columns + column), 8 * row * stride + 64 * column
            forward(stack, corner, stride, block)
            calm = _calm(indices, at)
            for k in range(64):
                index, step = load8(indices, at + 8 * k), load8(steps, 8 * k)
                # The DC index says how bright the block is, which is no evidence here.
                terms = _terms(load8(block, 8 * k) / step - index, index if k else splat8(0), calm)
                store(block, 8 * k, (index + clamp(terms[0] + weigh(terms, weights, k, 0), -0.5, 0.5)) * step)
            backward(block)
            for y in range(8):
                for i in range(0, 64, 8):
                    store(stack, corner + y * stride + i, clamp(load8(block, 64 * y + i), -128, 127))


@kernel
def cell_features(
    stack: np.ndarray, indices: np.ndarray, steps: np.ndarray, truth: np.ndarray, rim: int, out: np.ndarray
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
            calm = _calm(indices, at)
            for k in range(64):
                index, step = load8(indices, at + 8 * k), load8(steps, 8 * k)
                terms = _terms(load8(block, 8 * k) / step - index, index if k else splat8(0), calm)
                to = 8 * (k * (TERMS + 1) * blocks + n)
                for i in range(TERMS):
                    store(out, to + 8 * i * blocks, terms[i] * step)
                left = fma(index + terms[0], splat8(0) - step, load8(wanted, 8 * k))
                store(out, to + 8 * TERMS * blocks, left)
            n += 1
