"""The generalized Lloyd iteration: one loop, for a set on a cluster and for a sample in the driver."""

from typing import Any, Protocol, TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Run
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.kernels.sums.cells import CellStatistics


class Searchable(Protocol):
    def cells(self, codebook: NDArray) -> CellStatistics: ...

    def constrain(self, codebook: NDArray) -> NDArray: ...


class Fit(TypedDict):
    """A codebook in the search space, and how it codes the training set."""

    codebook: NDArray
    counts: NDArray  # (k,) vectors in each cell
    error: float  # the weighted sum of distances
    distortion: float  # its mean for one component
    iterations: int


def mean_error(cells: CellStatistics) -> float:
    """The weighted mean of the squared error in one component."""
    error, mass = float(cells.error.sum()), float(cells.mass.mean(axis=1).sum())
    if not mass > 0:
        raise InputError("every vector has zero weight")
    if not np.isfinite(error):
        raise InputError("the sum of squared distances passes 1e308: rescale the data or the weights")
    return error / mass / cells.far.shape[1]


def update_codebook(data: Searchable, codebook: NDArray, cells: CellStatistics) -> tuple[NDArray, int]:
    """The centroids, and how many codewords of empty cells moved to the farthest vectors of the worst."""
    centroids, moved = cells.centroids(codebook), 0
    if len(empty := np.flatnonzero(cells.count == 0)):
        donors = np.flatnonzero((cells.count > 1) & (cells.error > 0) & (cells.far != centroids).any(axis=1))
        donors = donors[np.argsort(-cells.error[donors], kind="stable")[: len(empty)]]
        centroids[empty[: len(donors)]], moved = cells.far[donors], len(donors)
    return data.constrain(centroids), moved


def iterate(data: Searchable, codebook: NDArray, iterations: int) -> NDArray:
    """The codebook after a few iterations."""
    for _ in range(iterations):
        codebook, _ = update_codebook(data, codebook, data.cells(codebook))
    return codebook


def lloyd(data: Searchable, codebook: NDArray, max_iter: int, tol: float, run: Run) -> Fit:
    """Iterate until every cell is in use and distortion falls by less than the share `tol`.

    With `tol` 0, exactly `max_iter` times. The figures are those of the codebook that is returned.
    """

    def step(before: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        codebook, iterations = before["next"], before["iterations"] + 1
        cells = data.cells(codebook)
        distortion, fall = (distortion := mean_error(cells)), before["distortion"] - distortion
        following, moved = update_codebook(data, codebook, cells)
        converged = tol > 0 and (distortion == 0 or fall <= (0 if moved else tol * distortion))
        # Falls shrink about as the square of the iteration count.
        stretch = (
            np.sqrt(fall / (tol * distortion)) if tol and distortion and iterations and fall > 0 else np.inf
        )
        total = iterations if converged else int(min(max_iter, (iterations + 1) * max(stretch, 1)))
        run.report(
            Progress("lloyd", iterations, total, distortion, int(cells.count.sum()), cells.count, codebook)
        )
        fit = Fit(
            codebook=codebook,
            counts=cells.count,
            error=float(cells.error.sum()),
            distortion=distortion,
            iterations=iterations,
        )
        return {**fit, "next": following}, converged or iterations >= max_iter

    start: dict[str, Any] = {"next": codebook, "iterations": -1, "distortion": np.inf}
    last = run.loop("lloyd", start, step)
    return Fit(**{key: value for key, value in last.items() if key != "next"})  # type: ignore[typeddict-item]
