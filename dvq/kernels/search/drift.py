"""Exact pruning across iterations, for wide vectors that no few axes explain.

Each point has a *radius*, at least its distance to its codeword, and each tile has a *slack* for each
codeword: no point is nearer to that codeword than its radius plus the slack. When a codeword moves, its
slack shrinks by as much. Only a codeword whose slack is used up needs a score. This is Elkan's bound, kept
for a tile so that it is small and the register tile still does the work.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper
from dvq.kernels.simd import (
    LANES,
    Lanes,
    bits_le,
    fma,
    largest,
    load,
    lowest_bit,
    maximum,
    smallest,
    splat,
    sqrt,
    store,
)

_SAFER = np.float32(2.0**-20)  # Covers the rounding of one update.


class Bounds(NamedTuple):
    """What one search leaves for the next, in float32. With no rows of slack, nothing is kept."""

    slack: NDArray  # (tiles, k rounded up to whole tiles)
    radii: NDArray  # (tiles * LANES,)
    drift: NDArray  # (k rounded up,): how far each codeword has moved, or more


@helper
def list_candidates(
    bounds: Bounds, tile: int, near: Lanes, seen: NDArray, ids: NDArray, count: int
) -> int:  # fmt: skip
    """Append to `ids[:count]` each codeword that may lie within the squared distances `near` of some point.

    Codewords with `seen == tile` are on the list already. Returns the new count.
    """
    k, slack, radii = len(seen), bounds.slack[tile], sqrt(near) * splat(1 + _SAFER)
    rise = splat(largest(radii - load(bounds.radii, tile * LANES) * splat(1 - _SAFER)))
    store(bounds.radii, tile * LANES, radii)
    for at in range(0, k, LANES):
        left = load(slack, at) * splat(1 - _SAFER) - (load(bounds.drift, at) + rise)
        store(slack, at, left)
        spent = bits_le(left, splat(0)) & ((1 << min(k - at, LANES)) - 1)
        while spent:
            word = at + lowest_bit(spent)
            spent &= spent - 1
            ids[np.uint64(count)] = word
            count += seen[np.uint64(word)] != tile
    return count


@helper
def reset_slack(
    bounds: Bounds, tile: int, norm: Lanes, error: Lanes, scores: NDArray, ids: NDArray, first: int, last: int
) -> None:
    """Set the slack of the codewords `ids[first:last]` from scores that are too high by at most `error`."""
    slack, radii = bounds.slack[tile], load(bounds.radii, tile * LANES)
    shrink = splat(1) - splat(2) * error
    twice, least = shrink + shrink, norm * (shrink - splat(8) * error) - splat(1e-20)
    for j in range(first, last):
        slack[ids[j]] = smallest(sqrt(maximum(fma(load(scores, j * LANES), twice, least), splat(0))) - radii)
