"""Codebooks with a price for each codeword, which the search adds to its distance.

Prices that rise with a cell's size balance the cells. Prices of λ times the length of a codeword's index give
Chou, Lookabaugh and Gray's entropy-constrained quantizer.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Final

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.design.averaging import shuffled_sample
from dvq.design.capacity import Candidates, cheapest, fill_cells
from dvq.design.loop import Design, Fit, Stopping, mean_error, minimize, with_design
from dvq.design.options import Options
from dvq.design.refine import LEAST_SAMPLED_WORDS
from dvq.engine import Run
from dvq.engine.run import Progress
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch

PRICE: Final = "price"

_BALANCING_PASSES = {"fast": 15, "default": 45, "best": 120}  # Prices settle slowly, and all are run.
_SETTLING = 0.15  # The last share of those passes, in which only the prices move.
_MOMENTUM = 0.9  # Of the codewords, which have far to drift towards the dense regions.
_AUCTIONS = 8  # Iterations on the sample. Each is slow, and the first few gain most.
_TOLERATED = 0.02  # The share of the vectors that may be left for `assign` to move.
_ROWS_A_CELL = 128  # In the sample that auctions settle.
_MARGIN_ROWS = 512  # Of each partition.
_FIRST_STEP = 0.5  # Of the margin between a vector's two nearest codewords, for a cell e times too large.
# A step grows while a cell errs one way, and shrinks when it turns, as in Rprop.
_FASTER, _SLOWER, _FASTEST = 1.2, 0.6, 8.0
_UNSEEN = 0.1  # How many vectors an empty cell counts for, so that its price is finite.


class PricedDesign(Design):
    price: NDArray  # (k,)


class _Balancing(PricedDesign):
    speed: NDArray  # (k,) of each price, times its first step
    excess: NDArray  # (k,) the last logarithm of each cell's size over its capacity
    stride: NDArray  # (k, d) each codeword's last move


def _priced_cells(partition: Partition, design: PricedDesign) -> CellStatistics:
    return partition.cells(design["codebook"], design[PRICE])


def _spacing(codebook: NDArray) -> NDArray:
    """Each codeword's mean squared distance to its nearest few."""
    _, distances = Batch(codebook).vectors(prune=False).nearest_few(codebook, min(3, len(codebook)))
    return np.asarray(distances.mean(axis=1))


def _margins(partition: Partition, codebook: NDArray, spacing: NDArray) -> list[NDArray]:
    """For some vectors, the gap between their two nearest codewords, as a share of the spacing there."""
    count, _ = partition.weights()
    few = partition.take(np.arange(0, count, max(count // _MARGIN_ROWS, 1)))
    labels, costs = few.vectors(prune=False).nearest_few(codebook, min(2, len(codebook)))
    near = spacing[labels[:, 0]]
    return [(costs[:, -1] - costs[:, 0]) / np.where(near > 0, near, np.inf)]


def _equal_cells(rows: NDArray, k: int) -> NDArray:
    """The centroids of k cells of equal size, from cuts across principal axes."""
    if k == 1 or len(rows) < k:
        return np.tile(rows.mean(axis=0, dtype=np.float64), (k, 1))
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    along = centred @ centred[np.abs(centred).sum(axis=1).argmax()]
    for _ in range(3):
        along = centred @ (along / (np.abs(along).max() or 1) @ centred)
    low, high = np.split(rows[np.argsort(along, kind="stable")], [len(rows) * (k // 2) // k])
    return np.concatenate([_equal_cells(low, k // 2), _equal_cells(high, k - k // 2)])


def _overflow(counts: NDArray, balance: float) -> float:
    """The share of the vectors for which their cell has no room."""
    return float(np.maximum(counts - np.ceil(balance * counts.mean()), 0).sum() / counts.sum())


def balanced(
    data: Dataset, codebook: NDArray, balance: float, options: Options, run: Run
) -> Fit[PricedDesign]:
    """From a plain codebook, one whose largest cells hold about `balance` times the mean."""
    k, passes = len(codebook), _BALANCING_PASSES[options.effort]
    fit = run.stage("from plain", lambda: _priced(data, codebook, balance, passes, run))
    if _overflow(fit["counts"], balance) <= _TOLERATED:
        return fit

    # Under heavy tails, most plain codewords lie far out, and prices that follow the counts swing wildly.
    design = run.stage("auctions", lambda: _by_auctions(data, k, balance, options.seed, run))
    other = minimize(
        run,
        "measure",
        design,
        lambda each: data.reduce(_priced_cells, each),
        lambda each, *_: each,
        Stopping(0, 0),
    )
    return min(fit, other, key=lambda each: _overflow(each["counts"], balance))


def _by_auctions(data: Dataset, k: int, balance: float, seed: int, run: Run) -> PricedDesign:
    """Lloyd's iteration on a sample, with cells that an auction keeps balanced. It is slower, and sure."""
    sample = shuffled_sample(data, _ROWS_A_CELL * max(k, LEAST_SAMPLED_WORDS), seed)
    n, codebook = len(sample.rows), data.constrain(_equal_cells(sample.rows, k))
    for turn in range(_AUCTIONS):
        run.report(Progress("auctions", turn, _AUCTIONS))
        labels, prices = fill_cells(
            n, k, min(math.ceil(balance * n / k), n), partial(_candidates, sample, codebook)
        )
        design = PricedDesign(codebook=codebook, price=prices)
        codebook = data.constrain(sample.cells(labels, codebook).centroids(codebook))
    return design


def _candidates(
    sample: Batch, codebook: NDArray, rows: NDArray, count: int, prices: NDArray | None, among: NDArray | None
) -> Candidates:
    return cheapest(sample.take(rows), codebook, count, prices, among)


def _priced(data: Dataset, codebook: NDArray, balance: float, passes: int, run: Run) -> Fit[PricedDesign]:
    """Lloyd's iteration, while each price follows its cell's size."""
    k = len(codebook)
    margin = np.median(np.concatenate(data.reduce(_margins, codebook, _spacing(codebook))))

    def solve(design: _Balancing, cells: CellStatistics, turn: int) -> _Balancing:
        words, prices, left = design["codebook"], design[PRICE], 1 - turn / passes
        excess = np.log((cells.count + 1) / (balance * cells.count.mean() + 1)).clip(-1, 1)
        steps = _FIRST_STEP * margin * _spacing(words)
        excess[(prices == 0) & (excess < 0)] = 0
        agreement = np.sign(excess * design["excess"])
        speed = np.minimum(
            design["speed"] * np.select([agreement > 0, agreement < 0], [_FASTER, _SLOWER], 1), _FASTEST
        )
        prices = np.maximum(prices + steps * speed * excess, 0)
        stride = cells.centroids(words) - words + _MOMENTUM * min(left / _SETTLING - 1, 1) * design["stride"]
        stride *= left > _SETTLING
        words, prices = data.constrain(words + stride), prices - prices.min()
        return _Balancing(codebook=words, price=prices, speed=speed, excess=excess, stride=stride)

    zeros = np.zeros(k)
    start = _Balancing(codebook=codebook, price=zeros, speed=np.ones(k), excess=zeros, stride=0 * codebook)
    stop = Stopping(0, passes, least=passes, monotone=True)
    fit = minimize(run, "balance", start, lambda design: data.reduce(_priced_cells, design), solve, stop)
    design: PricedDesign = fit["design"]
    return with_design(fit, design)


def entropy_constrained(
    data: Dataset, codebook: NDArray, multiplier: float, options: Options, run: Run
) -> Fit[PricedDesign]:
    """From a plain codebook, one that lowers the squared distance plus `multiplier` times the bits."""

    def costs(design: PricedDesign) -> CellStatistics:
        cells = data.reduce(_priced_cells, design)
        return replace(cells, error=cells.error + design[PRICE] * cells.mass[:, 0])

    def solve(design: PricedDesign, cells: CellStatistics, _: int) -> PricedDesign:
        shares = np.maximum(cells.mass[:, 0] / cells.mass.sum(), _UNSEEN / cells.count.sum())
        prices = multiplier * -np.log2(shares)
        return PricedDesign(codebook=data.constrain(cells.centroids(design["codebook"])), price=prices)

    start = PricedDesign(codebook=codebook, price=np.full(len(codebook), multiplier * np.log2(len(codebook))))
    fit = minimize(run, "entropy", start, costs, solve, Stopping(options.tol, options.max_iter))
    cells = data.reduce(_priced_cells, fit["design"])
    return fit | {"error": float(cells.error.sum()), "distortion": mean_error(cells)}
