"""The sums of unweighted bytes, kept from one search to the next.

Sums of bytes and of their squares are whole numbers, and so exact in any order. Only a vector whose label
has changed is added again, and the result is the same as if all had been. Other rows need `tally.py`,
since their sums would depend on the searches before.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel
from dvq.kernels.search.tile import aligned
from dvq.kernels.simd import fma, load8d, lowest_bit, splat8d, store, total
from dvq.kernels.sums.tally import COUNT, ERROR, FAR_ERROR, FAR_ROW, MASS, Sums, distance

_TRUSTED = 1e28  # A greater distance in the search's units may be that of a codeword brought in from afar.


class RunningSums(NamedTuple):
    """The moments of k cells about zero. With no rows, the search uses `tally`."""

    is_new: bool  # Otherwise it holds the cells that the hints describe.
    firsts: NDArray  # (k, d) float64: the sum of vectors
    totals: NDArray  # (k, 2) float64: their count, and the sum of their squared norms
    farthest: NDArray  # (k,) float32: at most the cell's FAR_ERROR so far, in the search's units


def new_running_sums(k: int, d: int) -> RunningSums:
    """Of k empty cells."""
    return RunningSums(True, aligned((k, d)), np.zeros((k, 2)), np.zeros(k, np.float32))


@helper
def _add_row(running: RunningSums, rows: NDArray, row: int, word: int, sign: float) -> None:
    d, squares = rows.shape[1], splat8d(0)
    for i in range(0, d - 7, 8):
        x, at = load8d(rows, row * d + i), word * d + i
        squares = fma(x, x, squares)
        store(running.firsts, at, fma(x, splat8d(sign), load8d(running.firsts, at)))
    norm = total(squares)
    for i in range(d & ~7, d):
        norm += np.float64(rows[row, i]) ** 2
        running.firsts[word, i] += sign * rows[row, i]
    running.totals[np.uint64(word), 0] += sign
    running.totals[np.uint64(word), 1] += sign * norm


@helper
def move_rows(
    running: RunningSums, rows: NDArray, start: int, lanes: int, old: NDArray, new: NDArray
) -> None:
    """Move a tile's rows, those whose bit is set in `lanes`, from the cells old (n,) to new (LANES,)."""
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        if not running.is_new:
            _add_row(running, rows, start + lane, np.int64(old[np.uint64(start + lane)]), -1.0)
        _add_row(running, rows, start + lane, np.int64(new[np.uint64(lane)]), 1.0)


@helper
def keep_farthest(
    running: RunningSums, rows: NDArray, no_weights: NDArray, gain: float, start: int, stop: int,
    labels: NDArray, ceilings: NDArray, codebook: NDArray, sums: Sums,
) -> None:  # fmt: skip
    """Keep each cell's farthest row. labels and ceilings (LANES,): a tile's, and bounds on its distances.

    `gain` brings rows to the search's units. no_weights (0, d) float32.
    """
    for lane in range(np.uint64(stop - start)):
        word = np.int64(labels[lane])
        if ceilings[lane] > running.farthest[np.uint64(word)]:
            row = start + np.int64(lane)
            error = distance(rows, no_weights, row, codebook, word)
            if error > sums.totals[word, FAR_ERROR]:
                sums.totals[word, FAR_ERROR], sums.totals[word, FAR_ROW] = error, row
                running.farthest[word] = min(error * gain**2, _TRUSTED)


@kernel(allocates=False)
def write_sums(running: RunningSums, codebook: NDArray, sums: Sums) -> None:
    """Write the counts, errors and residual sums about codebook (k, d) to `sums`."""
    for word in range(len(codebook)):
        count, whole, rest = running.totals[word, 0], running.totals[word, 1], 0.0
        if not count:
            continue
        # Moments move to the nearest bytes exactly, so that the last, small step cancels little.
        for i in range(codebook.shape[1]):
            near = np.rint(min(max(codebook[word, i], 0.0), 255.0))
            first, step = running.firsts[word, i] - count * near, codebook[word, i] - near
            whole -= near * (first + running.firsts[word, i])
            rest += step * (count * step - 2 * first)
            sums.residual_sums[word, i] = first - count * step
        sums.totals[word, COUNT] = sums.totals[word, MASS] = count
        sums.totals[word, ERROR] = whole + rest
