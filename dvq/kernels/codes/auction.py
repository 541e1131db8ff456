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


@kernel(allocates=False)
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


@kernel(allocates=False)
def first_fit(cells: NDArray, room: NDArray, labels: NDArray) -> None:
    """Each row in turn takes the first of its `cells` (n, m) that has `room` (k,), or else the label -1."""
    for row in range(len(cells)):
        labels[row] = -1
        for cell in cells[row]:
            if room[cell]:
                room[cell] -= 1
                labels[row] = cell
                break


@helper
def _cheapest_move(costs: NDArray, own: int, free: NDArray) -> tuple[float, int]:
    least, target = np.inf, -1
    for symbol in free:
        if costs[symbol] < least:
            least, target = costs[symbol], int(symbol)
    return least - costs[own], target


@kernel
def separate(symbols: NDArray, bounds: NDArray, movers: NDArray, costs: NDArray, room: NDArray) -> None:
    """Within each prefix, move rows from shared symbols to unused ones with `room` (k,), the cheapest first.

    Prefix i has `symbols[bounds[i] : bounds[i + 1]]`. Only the rows at the rising places `movers` (m,) move,
    and `costs` (m, k) are theirs for each symbol. Writes `symbols` and `room`.
    """
    sizes, free = np.empty(len(room), np.int64), np.empty(len(room), np.uint32)
    rises, targets, first = np.empty(len(movers)), np.empty(len(movers), np.int64), 0
    for prefix in range(len(bounds) - 1):
        last, count = first, 0
        while last < len(movers) and movers[last] < bounds[prefix + 1]:
            last += 1
        if last == first:
            continue
        sizes[:] = 0
        for row in range(bounds[prefix], bounds[prefix + 1]):
            sizes[symbols[row]] += 1
        for symbol in range(len(room)):
            free[count] = symbol
            count += sizes[symbol] == 0 and room[symbol] > 0
        taken = -1
        for at in range(first, last):
            targets[at] = taken
        while count:
            best = -1
            for at in range(first, last):
                own = symbols[movers[at]]
                if sizes[own] > 1:
                    if targets[at] == taken:
                        rises[at], targets[at] = _cheapest_move(costs[at], own, free[:count])
                    if targets[at] >= 0 and (best < 0 or rises[at] < rises[best]):
                        best = at
            if best < 0:
                break
            source, taken = symbols[movers[best]], targets[best]
            symbols[movers[best]] = taken
            count -= 1
            sizes[taken] += 1
            sizes[source] -= 1
            room[source] += 1
            room[taken] -= 1
            for at in range(count):
                if free[at] == taken:
                    free[at] = free[count]
        first = last
