"""Descent of a binary tree of codewords. A child is a leaf's number, or the complement of a branch's."""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.simd import fma, load8_exact, total
from dvq.kernels.sums.tally import distance

# Rows descend together, one level at a time, so that no row waits for its own last step.
TOGETHER = 128


@helper
def _step(
    points: NDArray,
    normals: NDArray,
    offsets: NDArray,
    children: NDArray,
    waiting: NDArray,
    count: int,
    width: int,
) -> None:
    """Move each waiting point from its branch to a child."""
    for at in range(uint64(count)):
        x, branch = waiting[at, 0] * width, ~waiting[at, 1]
        products = load8_exact(points, x) * load8_exact(normals, branch * width)
        for i in range(8, width, 8):
            products = fma(load8_exact(points, x + i), load8_exact(normals, branch * width + i), products)
        waiting[at, 1] = children[uint64(2 * branch + (total(products) > offsets[uint64(branch)]))]


@kernel(allocates=False)
def descend(
    rows: NDArray, normals: NDArray, offsets: NDArray, children: NDArray, points: NDArray, waiting: NDArray,
    labels: NDArray,
) -> None:  # fmt: skip
    """Write the leaf that each row reaches from branch 0. Beyond a branch's plane is its second child.

    normals (b, w) and offsets (b,), w being the width padded with zeros to a multiple of 8; children (2 b,).
    Scratch: points (TOGETHER, w) of zeros, of the normals' type; waiting (TOGETHER, 2).
    """
    for start in range(0, len(rows), TOGETHER):
        count = min(TOGETHER, len(rows) - start)
        for at in range(uint64(count)):
            waiting[at, 0], waiting[at, 1] = at, ~0
            for i in range(uint64(rows.shape[1])):
                points[at, i] = rows[uint64(start) + at, i]
        while count:
            if normals.shape[1] == 16:  # 4x4 blocks. With the width known, the inner loop is gone.
                _step(points, normals, offsets, children, waiting, count, np.int64(16))
            else:
                _step(points, normals, offsets, children, waiting, count, normals.shape[1])
            left = 0
            for at in range(uint64(count)):
                point, child = waiting[at, 0], waiting[at, 1]
                labels[uint64(start + point)] = child
                waiting[uint64(left), 0], waiting[uint64(left), 1] = point, child
                left += child < 0
            count = left


@kernel(allocates=False)
def descend_weighted(
    rows: NDArray, pixel_weights: NDArray, pairs: NDArray, children: NDArray, labels: NDArray
) -> None:
    """The same under pixel weights, where no plane parts two children. Their vectors are `pairs` (2 b, d)."""
    for row in range(len(rows)):
        node = ~0
        while node < 0:
            first = distance(rows, pixel_weights, row, pairs, 2 * ~node)
            node = children[2 * ~node + (distance(rows, pixel_weights, row, pairs, 2 * ~node + 1) < first)]
        labels[row] = node
