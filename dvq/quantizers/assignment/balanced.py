"""Codes of which no value of any symbol is used by more than a given number of rows."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.codes.auction import Market, auction, first_fit
from dvq.quantizers.assignment.coded_set import MOST_CANDIDATES, CodedSet

_CANDIDATES = 8  # For each row. Nearly all rows end in one of their first three.
_ROUNDS = 12  # Of the auction. Rows that are still left are mostly copies, which no price can part.
_LAST_CANDIDATES = 256


def balance_codes(coded: CodedSet, capacity: int) -> int:
    """Settle each symbol in turn, given those before it. Returns how many rows' codes changed."""
    before = coded.codes.copy()
    for at in range(len(coded.alphabets)):
        is_stale = (coded.codes[:, :at] != before[:, :at]).any()
        if is_stale or np.bincount(coded.codes[:, at]).max() > capacity:
            coded.codes[:, at] = _balanced_symbol(coded, at, capacity)
    return int((coded.codes != before).any(axis=1).sum())


def _balanced_symbol(coded: CodedSet, at: int, capacity: int) -> NDArray:
    n, k = len(coded.codes), coded.alphabets[at]
    market, count = Market.empty(np.zeros(k), capacity), min(_CANDIDATES, k)
    cells, costs, bounds = np.empty((n, count), np.int32), np.empty((n, count)), np.empty(n)
    labels = np.full(n, -1, np.int32)
    for _ in range(_ROUNDS):
        if not len(waiting := np.flatnonzero(labels < 0)):
            break
        found = coded.candidates(waiting, at, count, market.prices)
        cells[waiting], costs[waiting] = found.symbols, found.costs - market.prices[found.symbols]
        # The very sum that the auction takes, so that rounding cannot turn a row away at once.
        bounds[waiting] = costs[waiting, -1] + market.prices[cells[waiting, -1]]
        auction(waiting, cells, costs, bounds, market, labels)
    room = capacity - market.sizes
    # Each round places all of its rows, or fills some cells.
    while len(waiting := np.flatnonzero(labels < 0)[: MOST_CANDIDATES // _LAST_CANDIDATES]):
        open_cells = np.flatnonzero(room)
        found = coded.candidates(waiting, at, min(_LAST_CANDIDATES, len(open_cells)), among=open_cells)
        first_fit(found.symbols, room, placed := np.empty(len(waiting), np.int32))
        labels[waiting] = placed
    return labels
