"""Exact pruning: two cheap lower bounds rule out most codewords for a whole tile.

A vector's *sketch* is its coordinates on a few orthonormal axes, and the length of what they leave. The
distance between two sketches never exceeds the distance between their vectors. The first bound compares
codewords with a box round the tile's four-number sketches; the second, for wide vectors, compares longer
sketches point by point. Both are widened by the worst case of float32 rounding.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.tile import SPARE, products, score
from dvq.kernels.simd import (
    LANES,
    Lanes,
    bits_le,
    fma,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    sqrt,
    store,
)

BOX_AXES = 3  # With the length of the rest, a box then has four sides, and its corners fill eight lanes.
_BATCH = 16 * SPARE  # So many bounds are scored at once, and stay in the first cache.


class Index(NamedTuple):
    """A codebook, seen from one set of axes. With no axes, nothing is pruned."""

    axes: NDArray  # (a, d + 1) float32, laid out as words; the last is zero, and holds the rest's place
    sketches: NDArray  # (k, a + 1) float32, as words
    corners: NDArray  # (4, k + LANES) float32: short sketches, sorted by their first number
    order: NDArray  # (k,) uint32: the codeword in each column of `corners`
    posts: NDArray  # (LANES,) float32: every ceil(k / LANES)-th first number, then infinities


@helper
def rounding(d: int) -> np.float32:
    """A bound on the relative error of a float32 inner product of length `d` between rounded vectors."""
    return np.float32((d + 8) * 2.0**-24)


@helper
def reach(norm: Lanes, distance: Lanes) -> Lanes:
    """A bound on the squared norm of a codeword within `distance` of a point, both given as squares."""
    # (a + b)² <= 1.25 a² + 5 b² needs no root. The floor covers underflow.
    return fma(maximum(distance, splat(0)), splat(5), fma(norm, splat(1.25), splat(1e-25)))


@helper
def keep_below(
    limit: Lanes, scores: NDArray, offset: int, ids: NDArray, first: int, last: int, count: int
) -> int:
    """Append to `ids[:count]` each ids[j], first <= j < last, with any scores[offset + j] <= `limit`."""
    for j in range(first, last):
        ids[np.uint64(count)] = ids[np.uint64(j)]
        count += bits_le(load(scores, (offset + j) * LANES), limit) != 0
    return count


@kernel(allocates=False)
def sketch(tile: NDArray, axes: NDArray, counting: NDArray, out: NDArray) -> None:
    """Write the tile's sketches into `out`, (a + SPARE, LANES). `counting` is 0, 1, 2, ... as uint32.

    Rows 0 to a - 2 are coordinates, and row a - 1 an upper bound on the rest's length. Then come a lower
    and an upper bound on the length that the box's axes leave, and the squared norm.
    """
    a, d = axes.shape[0], axes.shape[1] - 1
    score(tile, axes, counting, np.int64(0), a, out, out[a + 3])
    norm, zero = products(tile, tile, d), splat(0)
    error = norm * splat(rounding(d) * np.float32(2 * np.sqrt(a) + 2))
    rest = norm - products(out, out, BOX_AXES)
    store(out, (a - 1) * LANES, sqrt(maximum(norm - products(out, out, a - 1) + error, zero)))
    store(out, a * LANES, sqrt(maximum(rest - error, zero)))
    store(out, (a + 1) * LANES, sqrt(maximum(rest + error, zero)))
    store(out, (a + 2) * LANES, norm)


@helper
def _posts_up_to(posts: NDArray, bound: float) -> int:
    return lowest_bit(~bits_le(load(posts, 0), splat(bound)))


@helper
def _add_gap(corners: NDArray, axis: int, at: int, box: NDArray, squares: Lanes) -> Lanes:
    """`squares`, plus those of how far LANES codewords lie outside the box along one axis."""
    words = load(corners, axis * corners.shape[1] + at)
    gap = words - minimum(maximum(words, splat(box[axis])), splat(box[4 + axis]))
    return fma(gap, gap, squares)


@kernel(allocates=False)
def write_box(points: NDArray, a: int, box: NDArray) -> None:
    """Write to box (8,) the least, and then the greatest, of the short sketches in a tile."""
    for i in range(BOX_AXES):
        box[i], box[4 + i] = smallest(load(points, i * LANES)), largest(load(points, i * LANES))
    box[3], box[7] = smallest(load(points, a * LANES)), largest(load(points, (a + 1) * LANES))


@helper
def shortlist(
    index: Index, points: NDArray, box: NDArray, norm: Lanes, limit: Lanes, seen: NDArray, mark: int,
    ids: NDArray, count: int, scores: NDArray, unused: NDArray,
) -> int:  # fmt: skip
    """Append to `ids[:count]` each codeword that may lie within `limit` of some point; return the new count.

    points: the tile's sketches, needed only if they are long; norm and limit: squares. Codewords with
    `seen == mark` are on the list already. `scores` from row `count` on, and unused (LANES,), are scratch.
    """
    a, d = index.axes.shape[0], index.axes.shape[1] - 1
    corners, k = index.corners, len(index.order)
    limit = fma(reach(norm, limit), splat(rounding(d) * np.float32(2 * np.sqrt(a) + 8)), limit)
    widest = largest(limit)
    radius, end = np.sqrt(widest), count
    step = int(np.int64(np.uint64(k + LANES - 1) // np.uint64(LANES)))
    stop = min(_posts_up_to(index.posts, box[4] + radius) * step, k)
    for at in range(max(_posts_up_to(index.posts, box[0] - radius) - 1, 0) * step, stop, LANES):
        bound = _add_gap(corners, 1, at, box, _add_gap(corners, 0, at, box, splat(0)))
        bound = _add_gap(corners, 3, at, box, _add_gap(corners, 2, at, box, bound))
        near = bits_le(bound, splat(widest)) & ((1 << min(stop - at, LANES)) - 1)
        while near:
            word = index.order[np.uint64(at + lowest_bit(near))]
            near &= near - 1
            ids[np.uint64(end)] = word
            end += seen[word] != mark
    if a == BOX_AXES + 1:
        return end

    limit = (limit - norm) * splat(0.5)
    kept = count
    for first in range(count, end, _BATCH):
        last = min(first + _BATCH, end)
        score(points, index.sketches, ids[first - count :], count, count + last - first, scores, unused)
        kept = keep_below(limit, scores, count - first, ids, first, last, kept)
    return kept


@kernel(fastmath={"reassoc", "contract"})
def sketch_codewords(centred: NDArray, axes: NDArray, sketches: NDArray, corners: NDArray) -> None:
    """Write the sketches of the codewords `centred` (k, d), on `axes` (a - 1, d), both float64.

    sketches (k, a + 1): negated, then half the squared norm; corners (4, k): short sketches.
    """
    k, d = centred.shape
    a = len(axes) + 1
    for j in range(k):
        norm = 0.0
        for i in range(d):
            norm += centred[j, i] * centred[j, i]
        rest = norm
        for axis in range(a - 1):
            along = 0.0
            for i in range(d):
                along += centred[j, i] * axes[axis, i]
            rest -= along * along
            sketches[j, axis] = -along
            if axis < BOX_AXES:
                corners[axis, j] = along
                corners[BOX_AXES, j] = np.sqrt(max(rest, 0.0))
        sketches[j, a - 1] = -np.sqrt(max(rest, 0.0))
        sketches[j, a] = norm / 2
