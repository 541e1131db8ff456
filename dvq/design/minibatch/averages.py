"""What mini-batches remember of each cell: moving averages of its sums."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.schedule import MOST_RATE, BatchStep
from dvq.design.minibatch.sums import BatchStatistics
from dvq.engine import Threads
from dvq.kernels.forms import frozen
from dvq.kernels.sums.batches import COUNT, CUBES, ERROR, MASS, SQUARES, UTILITY, add_rows, normalize_axes

_MEMORY = 0.25  # A step's share in utilities and axes: about one over the steps between two moves.
_YOUTH = 12  # Steps: an epoch, after which a thirtieth of the first place is left.
_SIZES = 0.1, 4  # The least and the most that a cell counts as, beside the mean, in its rate.
_VALUES_A_THREAD = 1 << 17  # Fewer are not worth waking a thread for.


class Cells(NamedTuple):
    """Moving averages over mini-batches, for each of k cells."""

    means: NDArray  # (k, d) float32: the centroids
    mass: NDArray  # (k,)
    utility: NDArray  # (k,) what the error would rise by without this codeword
    axes: NDArray  # (k, d) float32: principal axes, of length 1 or 0
    spread: NDArray  # (k,) the weighted sum of squared residuals along the axis, by power iteration
    moments: NDArray  # (k, 2) the same, measured directly, and the sum of their cubes
    age: NDArray  # (k,) steps since the cell was split
    scatter: NDArray  # (k, 2) the count of rows, and their weighted error


def _rates(rate: float, cells: Cells) -> NDArray:
    """A small cell averages over more steps: a noisy codeword would lose rows, and shrink further.

    A new cell averages over few, however late it comes, so that it forgets where the split put it.
    """
    sizes = np.clip(cells.mass / (cells.mass.mean() or 1), *_SIZES)
    young = 2 / (cells.age + 4) * (cells.age < _YOUTH)
    return np.asarray(np.minimum(np.maximum(rate, young) * np.sqrt(sizes), MOST_RATE))


def averaged(cells: Cells, statistics: BatchStatistics, step: BatchStep, threads: Threads) -> Cells:
    """New cells, in which a mini-batch has its share. Its sums for any further codewords are left out."""
    totals, memory = statistics.totals[:, : len(cells.mass)], 1 if step.rate == 1 else _MEMORY
    rate = 1 if step.rate == 1 else _rates(step.rate, cells)
    mass = cells.mass + rate * (totals[MASS] - cells.mass)
    scatter = cells.scatter + np.reshape(rate, (-1, 1)) * (totals[[COUNT, ERROR]].T - cells.scatter)
    utility = cells.utility + memory * (totals[UTILITY] - cells.utility)
    means, axes, spread = np.empty_like(cells.means), cells.axes, cells.spread.copy()
    moments = cells.moments + memory * step.axes * (totals[[SQUARES, CUBES]].T - cells.moments)
    rates = frozen(rate / np.where(mass > 1e-30, mass, np.inf), np.float32)
    if step.axes:
        axes, shares = np.empty_like(axes), frozen(np.full(len(mass), memory), np.float32)

    def update(first: int, last: int) -> None:
        part = slice(first, last)
        means[part] = cells.means[part]
        if step.axes:
            np.multiply(cells.axes[part], ((1 - memory) * spread[part, None]).astype(np.float32), axes[part])
        for piece in statistics.pieces:
            touched = frozen(piece.cells, np.int32)
            add_rows(means, touched, frozen(piece.residuals, np.float32), rates, first, last)
            if step.axes:
                add_rows(axes, touched, frozen(piece.spreads, np.float32), shares, first, last)
        if step.axes:
            normalize_axes(axes, frozen(cells.axes, np.float32), spread, first, last)

    count = min(threads.local_threads, 1 + means.size // _VALUES_A_THREAD)
    threads.submit(update, list(pairwise(len(mass) * at // count for at in range(count + 1))))
    return Cells(means, mass, utility, axes, spread, moments, cells.age + 1, scatter)
