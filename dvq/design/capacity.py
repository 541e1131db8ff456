"""Rows into cells of limited size, at nearly the least cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.codes.auction import Market, auction, first_fit
from dvq.measures import Batch

_MOST_CANDIDATES = 1 << 23  # In all, in a round that asks again about some rows: about 100 MB.
_CANDIDATES = 8  # For each row. Nearly all rows end in one of their first three.
_ROUNDS = 40  # Of the auction. Rows that are still left are mostly copies, which no price can part.
_LAST_CANDIDATES = 256  # For each row that is left, whose nearest cells are full.
_SHORT_LIST = 32  # The search keeps its list sorted by insertion, so a longer one is found by sorting.
_SCORES_AT_ONCE = 1 << 22  # 32 MB.


class Candidates(NamedTuple):
    """The m cheapest codewords for some rows, cheapest first."""

    symbols: NDArray  # (n, m) int32
    costs: NDArray  # (n, m) float64: the distance plus the prices


# Of some rows in rising order, how many each, more prices (k,), and the codewords that may be chosen.
CandidateSearch = Callable[[NDArray, int, NDArray | None, NDArray | None], Candidates]


def cheapest(
    batch: Batch, codebook: NDArray, count: int, prices: NDArray | None, among: NDArray | None
) -> Candidates:
    among = np.arange(len(codebook), dtype=np.int32) if among is None else among.astype(np.int32)
    codebook, prices = codebook[among], np.zeros(len(among)) if prices is None else prices[among]
    if count <= _SHORT_LIST:
        places, costs = batch.vectors(prune=False).nearest_few(codebook, count, prices)
        return Candidates(among[places], costs)
    from scipy.spatial.distance import cdist

    found, step = [], max(_SCORES_AT_ONCE // len(codebook), 1)
    for start in range(0, len(batch.rows), step):
        costs = cdist(batch.rows[start : start + step], codebook, "sqeuclidean") + prices
        order = np.argsort(costs, axis=1, kind="stable")[:, :count]
        found.append((among[order], np.take_along_axis(costs, order, axis=1)))
    return Candidates(*map(np.concatenate, zip(*found, strict=True)))


def fill_cells(n: int, k: int, capacity: NDArray | int, search: CandidateSearch) -> tuple[NDArray, NDArray]:
    """Labels (n,) that keep each cell within its `capacity`, and the prices (k,) that about bring them."""
    market = Market.empty(np.minimum(np.broadcast_to(capacity, k), n))
    count = min(_CANDIDATES, len(open_cells := np.flatnonzero(market.capacities)))
    cells, costs, bounds = np.empty((n, count), np.int32), np.empty((n, count)), np.empty(n)
    labels = np.full(n, -1, np.int32)
    for _ in range(_ROUNDS):
        if not len(waiting := np.flatnonzero(labels < 0)):
            break
        found = search(waiting, count, market.prices, open_cells)
        cells[waiting], costs[waiting] = found.symbols, found.costs - market.prices[found.symbols]
        # The very sum that the auction takes, so that rounding cannot turn a row away at once.
        bounds[waiting] = costs[waiting, -1] + market.prices[cells[waiting, -1]]
        auction(waiting, cells, costs, bounds, market, labels)
    room = market.capacities - market.sizes
    # Each round places all of its rows, or fills some cells.
    while len(waiting := np.flatnonzero(labels < 0)[: _MOST_CANDIDATES // _LAST_CANDIDATES]):
        open_cells = np.flatnonzero(room)
        found = search(waiting, min(_LAST_CANDIDATES, len(open_cells)), None, open_cells)
        first_fit(found.symbols, room, placed := np.empty(len(waiting), np.int32))
        labels[waiting] = placed
    return labels, market.prices
