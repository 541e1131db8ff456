"""Approximate labels: each row is searched, in 8 bits, among the codewords of a few groups."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.approximate import (
    CHUNK,
    ByteRows,
    Scratch,
    decide,
    exact_distance,
    round_list,
    round_rows,
    rounding_margin,
    search_rows,
)


@helper
def _picked(probed: NDArray, start: int, picks: NDArray) -> tuple[int, int]:
    """Write the next rows that are marked to `picks`. Returns how many, and where to go on."""
    count = 0
    while start < len(probed) and count < CHUNK:
        picks[count] = start
        count, start = count + probed[start], start + 1
    return count, start


@kernel(allocates=False)
def probe_rows(
    rows: NDArray, probed: NDArray, centres: NDArray, members: NDArray, ends: NDArray, codebook: NDArray,
    rounded: ByteRows, picks: NDArray, s: Scratch, labels: NDArray, distances: NDArray,
) -> None:  # fmt: skip
    """Lower each row's squared distance, and set its label, by the groups that `probed` (g, n) marks for it.

    Group i has the codewords `members[ends[i] : ends[i + 1]]`. `rounded` and `picks` (2, CHUNK), zeroed, are
    scratch. Wherever rounding leaves a codeword a chance, float32 decides.
    """
    for group in range(len(centres)):
        listed, start = members[ends[group] : ends[group + 1]], 0
        round_list(codebook, listed, centres[group], s)
        while start < len(rows):
            count, start = _picked(probed[group], start, picks[0])
            if not count:
                break
            round_rows(rows, picks[0, :count], centres[group : group + 1], picks[1], s.gap, rounded)
            search_rows(rounded, 0, count, len(listed), s)
            for at in range(count):
                row, rank = picks[0, at], int(s.ranks[at])
                if not 0 <= rank < len(listed):  # The row overflows float32.
                    continue
                margin = rounding_margin(rounded.units[at], s, at, rank, rows.shape[1])
                if s.nearest[at] - 2 * margin > distances[row]:
                    continue
                if s.second[at] - s.nearest[at] <= 2 * margin:
                    rank = decide(rows, row, codebook, listed, s, at, margin)
                distance = exact_distance(rows, row, codebook, np.int64(listed[rank]))
                if distance < distances[row]:
                    labels[row], distances[row] = listed[rank], distance
