"""Descent of a binary tree of codewords."""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import fma, load8d, splat8d, total
from dvq.kernels.tally import distance

# Rows descend together, one level at a time, so that no row waits for its own last step.
TOGETHER = 128


@helper
def _beyond(rows: NDArray, row: int, planes: NDArray, branch: int) -> bool:
    d, products = rows.shape[1], splat8d(0)
    for i in range(0, d - 7, 8):
        products = fma(load8d(rows, row * d + i), load8d(planes, branch * (d + 1) + i), products)
    product = total(products)
    for i in range(d & ~7, d):
        product += rows[uint64(row), uint64(i)] * planes[uint64(branch), uint64(i)]
    return product > planes[uint64(branch), uint64(d)]


@kernel(_nrt=False)
def descend(
    rows: NDArray, pixel_weights: NDArray, planes: NDArray, pairs: NDArray, children: NDArray,
    waiting: NDArray, labels: NDArray,
) -> None:  # fmt: skip
    """Write the leaf that each row reaches from branch 0, by the nearer child each time, or else the first.

    children (2 b,): each a leaf's number, or the complement of a branch's; waiting (TOGETHER,): scratch.
    planes (b, d + 1): the normal and the offset of the plane between two children. Under pixel weights
    (n, d) there is no such plane, and `pairs` (2 b, d), the children's vectors, decide.
    """
    by_pixel = len(pixel_weights) > 0
    for start in range(0, len(rows), TOGETHER):
        count = min(TOGETHER, len(rows) - start)
        for at in range(count):
            waiting[at], labels[start + at] = start + at, ~0
        while count:
            left = 0
            for at in range(count):
                row = waiting[uint64(at)]
                branch = np.int64(~labels[uint64(row)])
                if by_pixel:
                    first = distance(rows, pixel_weights, row, pairs, 2 * branch)
                    second = distance(rows, pixel_weights, row, pairs, 2 * branch + 1) < first
                else:
                    second = _beyond(rows, row, planes, branch)
                labels[uint64(row)] = child = children[uint64(2 * branch + second)]
                waiting[uint64(left)] = row
                left += child < 0
            count = left
