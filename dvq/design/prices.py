"""Codebooks with a price for each codeword, which the search adds to its distance.

Prices that rise with a cell's size balance the cells. Prices of λ times the length of a codeword's index give
Chou, Lookabaugh and Gray's entropy-constrained quantizer.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dvq.design.dataset import Dataset
from dvq.design.loop import Design, Fit, Stopping, mean_error, minimize
from dvq.design.options import Options
from dvq.design.partition import Partition
from dvq.engine import Run
from dvq.kernels.sums.cells import CellStatistics

PRICE = "price"

_BALANCING_PASSES = {"fast": 12, "default": 30, "best": 80}
_SETTLING = 0.2  # The last share of those passes, in which only the prices move.
_MOVING = 0.3  # The first share, in which codewords jump from the smallest cells into the largest.
_MARGIN_ROWS = 2048  # Of each partition.
_FIRST_STEP = 0.5  # Of the margin between a vector's two nearest codewords, for a cell e times too large.
_FASTER, _SLOWER, _FASTEST = (
    1.2,
    0.6,
    8.0,
)  # A step grows while a cell errs one way, and shrinks when it turns.
_UNSEEN = 0.1  # How many vectors an empty cell counts for, so that its price is finite.


def _priced_cells(partition: Partition, design: Design) -> CellStatistics:
    return partition.cells(design["codebook"], design[PRICE])


def _margins(partition: Partition, codebook: NDArray) -> NDArray:
    """The sum of the gaps between the two nearest codewords of some vectors, and their count."""
    count, _ = partition.weights()
    few = partition.take(np.arange(0, count, max(count // _MARGIN_ROWS, 1)))
    _, costs = few.vectors(prune=False).nearest_few(codebook, min(2, len(codebook)))
    return np.array([(costs[:, -1] - costs[:, 0]).sum(), len(costs)])


def _jumped(design: Design, cells: CellStatistics, limit: float) -> Design:
    """The codewords of cells under half of the limit go to split those that are half as large again."""
    order, half = np.argsort(cells.count, kind="stable"), len(cells.count) // 2
    small, large = order[:half], order[::-1][:half]
    worthy = (cells.count[large] > 1.5 * limit) & (cells.count[small] < limit / 2) & (cells.error[large] > 0)
    small, large, design = small[worthy], large[worthy], {name: each.copy() for name, each in design.items()}
    apart = 1e-3 * (cells.far[large] - design["codebook"][large])
    for each in design.values():
        each[small] = each[large]
    design["codebook"][small] += apart
    design["codebook"][large] -= apart
    return design


def balanced(data: Dataset, codebook: NDArray, balance: float, options: Options, run: Run) -> Fit:
    """From a plain codebook, one whose largest cells hold about `balance` times the mean."""
    k, passes = len(codebook), _BALANCING_PASSES[options.effort]
    gaps, count = data.reduce(_margins, codebook)

    def solve(design: Design, cells: CellStatistics, turn: int) -> Design:
        limit = balance * cells.count.sum() / k
        excess = np.log((cells.count + 1) / (limit + 1)).clip(-1, 1)
        excess[(design[PRICE] == 0) & (excess < 0)] = 0
        agreement = np.sign(excess * design["excess"])
        speed = design["speed"] * np.select([agreement > 0, agreement < 0], [_FASTER, _SLOWER], 1)
        speed = np.minimum(speed, _FASTEST)
        prices = np.maximum(design[PRICE] + _FIRST_STEP * gaps / count * speed * excess, 0)
        words = design["codebook"]
        words = cells.centroids(words) if turn < (1 - _SETTLING) * passes else words
        after = {"codebook": words, PRICE: prices - prices.min(), "speed": speed, "excess": excess}
        after = _jumped(after, cells, limit) if turn < _MOVING * passes else after
        return after | {"codebook": data.constrain(after["codebook"])}

    start = {"codebook": codebook, PRICE: np.zeros(k), "speed": np.ones(k), "excess": np.zeros(k)}
    stop = Stopping(0, passes, least=passes, monotone=True)
    return minimize(run, "balance", start, lambda design: data.reduce(_priced_cells, design), solve, stop)


def entropy_constrained(
    data: Dataset, codebook: NDArray, multiplier: float, options: Options, run: Run
) -> Fit:
    """From a plain codebook, one that lowers the squared distance plus `multiplier` times the bits."""

    def costs(design: Design) -> CellStatistics:
        cells = data.reduce(_priced_cells, design)
        return replace(cells, error=cells.error + design[PRICE] * cells.mass[:, 0])

    def solve(design: Design, cells: CellStatistics, _: int) -> Design:
        shares = np.maximum(cells.mass[:, 0] / cells.mass.sum(), _UNSEEN / cells.count.sum())
        prices = multiplier * -np.log2(shares)
        return {"codebook": data.constrain(cells.centroids(design["codebook"])), PRICE: prices}

    start = {"codebook": codebook, PRICE: np.full(len(codebook), multiplier * np.log2(len(codebook)))}
    fit = minimize(run, "entropy", start, costs, solve, Stopping(options.tol, options.max_iter))
    cells = data.reduce(_priced_cells, fit["design"])
    return fit | {"error": float(cells.error.sum()), "distortion": mean_error(cells)}
