"""Assignment to cells of limited size, from a short list of candidates for each row."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper, kernel

# A bid overshoots by this share of the spread of a row's candidates. That ends every war of bids in a bounded
# number of steps, and a row pays at most that much more than it would at the optimum.
_OVERBID = 1 / 64


class Market(NamedTuple):
    """The state of an auction of k cells, with c seats in all."""

    prices: NDArray  # (k,) float64; a full cell's is its lowest bid
    sizes: NDArray  # (k,) int64
    capacities: NDArray  # (k,) int64
    firsts: NDArray  # (k,) int64, where each cell's seats begin
    bids: NDArray  # (c,) float64, each cell's as a heap with the lowest first
    holders: NDArray  # (c,) int64, the row that made each bid

    @classmethod
    def empty(cls, capacities: NDArray) -> "Market":
        k, ends = len(capacities), np.cumsum(capacities := capacities.astype("i8"))
        seats = np.empty(ends[-1]), np.empty(ends[-1], "i8")
        return cls(np.zeros(k), np.zeros(k, "i8"), capacities, ends - capacities, *seats)


@helper
def _push(bids: NDArray, holders: NDArray, at: int, bid: float, row: int) -> None:
    while at and bids[(at - 1) // 2] > bid:
        bids[at], holders[at] = bids[(at - 1) // 2], holders[(at - 1) // 2]
        at = (at - 1) // 2
    bids[at], holders[at] = bid, row


@helper
def _replace_lowest(bids: NDArray, holders: NDArray, bid: float, row: int) -> None:
    at = 0
    while 2 * at + 1 < len(bids):
        child = 2 * at + 1
        if child + 1 < len(bids) and bids[child + 1] < bids[child]:
            child += 1
        if bids[child] >= bid:
            break
        bids[at], holders[at] = bids[child], holders[child]
        at = child
    bids[at], holders[at] = bid, row


@kernel(_nrt=False)
def auction(
    rows: NDArray, cells: NDArray, costs: NDArray, bounds: NDArray, market: Market, labels: NDArray
) -> None:
    """Bertsekas's auction: each of `rows` bids for its cheapest cell, and a full cell drops its lowest bid.

    cells (n, m) int32 and costs (n, m), without the market's prices, are each row's candidates. No other cell
    costs a row less than its `bounds` (n,), price included. Writes `market` and `labels` (n,): -1 for a row
    whose candidates have all grown dearer than its bound, so that it needs new ones.
    """
    prices, sizes, capacities, firsts, bids, holders = market
    for row in rows:
        while row >= 0:
            best, second, cheapest, cell = np.inf, np.inf, np.inf, 0
            for at in range(cells.shape[1]):
                cost = costs[row, at] + prices[cells[row, at]]
                cheapest, second = min(cheapest, costs[row, at]), min(second, max(best, cost))
                if cost < best:
                    best, cell = cost, cells[row, at]
            bound, is_full = bounds[row], sizes[cell] == capacities[cell]
            if not (best < bound or (best == bound and not is_full)):
                labels[row] = -1
                break
            bid = prices[cell] + (min(second, bound) - best) + _OVERBID * (bound - cheapest) + 1e-9 * bound
            labels[row] = cell
            first, last = firsts[cell], firsts[cell] + capacities[cell]
            if is_full:
                dropped = holders[first]
                _replace_lowest(bids[first:last], holders[first:last], bid, row)
                row = dropped
            else:
                _push(bids[first:last], holders[first:last], sizes[cell], bid, row)
                sizes[cell] += 1
                row = -1
            if sizes[cell] == capacities[cell]:
                prices[cell] = bids[first]


@kernel(_nrt=False)
def first_fit(cells: NDArray, room: NDArray, labels: NDArray) -> None:
    """Each row in turn takes the first of its `cells` (n, m) that has `room` (k,), or else the label -1."""
    for row in range(len(cells)):
        labels[row] = -1
        for cell in cells[row]:
            if room[cell]:
                room[cell] -= 1
                labels[row] = cell
                break


@kernel(_nrt=False)
def separate(
    rows: NDArray, targets: NDArray, slots: NDArray, sizes: NDArray, symbols: NDArray, room: NDArray
) -> None:
    """Try in turn the moves of `rows` to `targets`: from a shared slot to an empty one whose symbol has room.

    slots (n,) is where each row is; sizes (s,) counts the rows of each slot, and symbols (s,) is its index
    into room (k,). Writes `slots`, `sizes` and `room`.
    """
    for move in range(len(rows)):
        source, target = slots[rows[move]], targets[move]
        if sizes[source] > 1 and sizes[target] == 0 and room[symbols[target]] > 0:
            slots[rows[move]] = target
            sizes[source] -= 1
            sizes[target] += 1
            room[symbols[source]] += 1
            room[symbols[target]] -= 1
