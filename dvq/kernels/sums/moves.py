"""Kernels for moves that Lloyd's iteration cannot make. They work on a sample whose labels are known."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.tile import SPARE, fill, score
from dvq.kernels.simd import LANES, bits_le, fma, load, load8d, lowest_bit, splat8d, store, total
from dvq.kernels.sums.tally import distance

_BATCH = 64  # So many codewords' scores stay in the first cache.


@helper
def _along(rows: NDArray, row: int, origins: NDArray, directions: NDArray, cell: int) -> float:
    """(rows[row] - origins[cell]) @ directions[cell]."""
    d, sums = rows.shape[1], splat8d(0)
    for i in range(0, d - 7, 8):
        gap = load8d(rows, row * d + i) - load8d(origins, cell * d + i)
        sums = fma(gap, load8d(directions, cell * d + i), sums)
    result = total(sums)
    for i in range(d & ~7, d):
        result += (rows[row, i] - origins[cell, i]) * directions[cell, i]
    return result


@helper
def _add_residual(
    rows: NDArray, row: int, origins: NDArray, cell: int, factor: float, out: NDArray, at: int
) -> None:
    """out[at] += factor * (rows[row] - origins[cell])."""
    d = rows.shape[1]
    for i in range(0, d - 7, 8):
        gap = load8d(rows, row * d + i) - load8d(origins, cell * d + i)
        store(out, at * d + i, fma(gap, splat8d(factor), load8d(out, at * d + i)))
    for i in range(d & ~7, d):
        out[at, i] += factor * (rows[row, i] - origins[cell, i])


@kernel(allocates=False)
def sum_halves(
    rows: NDArray, weights: NDArray, members: NDArray, cells: NDArray, origins: NDArray, normals: NDArray,
    mass: NDArray, residual_sums: NDArray,
) -> None:  # fmt: skip
    """Cut each of m cells by a plane, and add the rows `members` to their half of their `cells`.

    origins and normals (m, d) give the planes. mass (2 m,) and residual_sums (2 m, d), the sums of w and of
    w (x - origin), hold each cell's half behind the plane and then the half before it.
    """
    for at in range(len(members)):
        row, cell = np.int64(members[at]), np.int64(cells[at])
        half = 2 * cell + (_along(rows, row, origins, normals, cell) > 0)
        mass[half] += weights[row]
        _add_residual(rows, row, origins, cell, weights[row], residual_sums, half)


@kernel(allocates=False)
def transfer(
    rows: NDArray, weights: NDArray, slack: NDArray, near: NDArray, labels: NDArray, centroids: NDArray,
    mass: NDArray, no_weights: NDArray,
) -> None:  # fmt: skip
    """One sweep of Hartigan's method, which writes labels (n,), centroids (k, d) and mass (k,).

    Each row goes to the best of its cell's neighbours `near` (k, m) if, with both centroids moved, the
    error rises by less than the row's `slack`. no_weights (0, d) float32.
    """
    for row in range(len(rows)):
        home, w = np.int64(labels[row]), weights[row]
        rest = mass[home] - w
        if rest <= 1e-6 * mass[home]:
            continue
        least = distance(rows, no_weights, row, centroids, home) * (mass[home] / rest) + slack[row] / w
        best = home
        for j in range(near.shape[1]):
            other = np.int64(near[home, j])
            cost = distance(rows, no_weights, row, centroids, other) * (mass[other] / (mass[other] + w))
            if cost < least:
                best, least = other, cost
        if best != home:
            labels[row], mass[home] = best, rest
            mass[best] += w
            _add_residual(rows, row, centroids, home, -w / rest, centroids, home)
            _add_residual(rows, row, centroids, best, w / mass[best], centroids, best)


@kernel
def find_neighbours(points: NDArray, words: NDArray, near: NDArray) -> None:
    """Write to near (k, m) each point's m < k nearest other points, in float32 and nearest first.

    points (k, d): read-only float32, centred; words (k, d + 1): the same, as `score` takes them.
    Mini-batches call this, and `Vectors.nearest_few` would make them wait for the exact search to compile.
    """
    (k, d), m = points.shape, near.shape[1]
    tile, scores = np.empty((d, LANES), np.float32), np.empty((_BATCH + SPARE, LANES), np.float32)
    gain, shift, best = np.ones(8, np.float32), np.zeros(d, np.float32), np.zeros(LANES, np.float32)
    ids, kept = np.empty(k + SPARE, np.uint32), np.empty((m, LANES), np.float32)
    for j in range(k + SPARE):
        ids[j] = min(j, k - 1)
    for start in range(0, k, LANES):
        fill(points, start, gain, shift, tile)
        for lane in range(LANES):
            for rank in range(m):
                kept[rank, lane] = np.inf if start + lane < k else -np.inf
        for first in range(0, k, _BATCH):
            score(tile, words, ids[first:], np.int64(0), min(_BATCH, k - first), scores, best)
            for j in range(min(_BATCH, k - first)):
                closer = ~bits_le(load(kept, (m - 1) * LANES), load(scores, j * LANES)) & ((1 << LANES) - 1)
                while closer:
                    lane, rank = lowest_bit(closer), m - 1
                    closer &= closer - 1
                    if start + lane == first + j:
                        continue
                    while rank and kept[rank - 1, lane] > scores[j, lane]:
                        kept[rank, lane] = kept[rank - 1, lane]
                        near[start + lane, rank] = near[start + lane, rank - 1]
                        rank -= 1
                    kept[rank, lane], near[start + lane, rank] = scores[j, lane], first + j
