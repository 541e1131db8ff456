"""The generalized Lloyd iteration: centroids, and a new place for the codeword of each empty cell."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.loop import Design, Fit, Stopping, minimize
from dvq.engine import Run
from dvq.kernels.sums.cells import CellStatistics


def update_codebook(
    codebook: NDArray, cells: CellStatistics, groups: ArrayLike | None = None, reach: float = 1.0
) -> NDArray:
    """The centroids. An empty cell's codeword moves into one of the worst cells of its group.

    `groups` are the sizes of runs of codewords. It goes the share `reach` of the way from that cell's
    centroid to its farthest vector.
    """
    centroids = cells.centroids(codebook)
    if cells.count.all():
        return centroids
    divisible = (cells.count > 1) & (cells.error > 0) & (cells.far != centroids).any(axis=1)
    for first, last in pairwise(np.append(0, np.cumsum(len(codebook) if groups is None else groups))):
        empty, donors = (
            first + np.flatnonzero(chosen[first:last]) for chosen in (cells.count == 0, divisible)
        )
        donors = donors[np.argsort(-cells.error[donors], kind="stable")[: len(empty)]]
        centroids[empty[: len(donors)]] = (1 - reach) * centroids[donors] + reach * cells.far[donors]
    return centroids


def iterate(data: Dataset, codebook: NDArray, iterations: int) -> NDArray:
    """The codebook after a few iterations."""
    for _ in range(iterations):
        codebook = data.constrain(update_codebook(codebook, data.cells(codebook)))
    return codebook


def lloyd(data: Dataset, codebook: NDArray, max_iter: int, tol: float, run: Run) -> Fit[Design]:
    """Iterate until every cell is in use and distortion falls by less than the share `tol`.

    With `tol` 0, exactly `max_iter` times. The figures are those of the codebook that is returned.
    """

    def solve(design: Design, cells: CellStatistics, _: int) -> Design:
        return {"codebook": data.constrain(update_codebook(design["codebook"], cells))}

    stop = Stopping(tol, max_iter, least=0 if tol else max_iter, monotone=True)
    return minimize(
        run, "lloyd", Design(codebook=codebook), lambda each: data.cells(each["codebook"]), solve, stop
    )
