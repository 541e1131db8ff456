"""A different code for every row: semantic ids."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.codes.auction import separate
from dvq.quantizers.assignment.coded_set import CodedSet

_COSTS_AT_ONCE, _FEWEST_ROWS = 1 << 20, 256  # 8 MB; but enough rows to repay a call.
_SWEEPS = 2  # Under a balance, the moves of the first make room for others.


def code_numbers(codes: NDArray) -> NDArray:
    """A number from 0 for each row of codes (n, s), which equal rows share."""
    numbers = np.zeros(len(codes), np.int64)
    for symbols in codes.T:
        if numbers.max(initial=0) >= 1 << 40:  # A symbol has at most 22 bits.
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * (int(symbols.max(initial=0)) + 1) + symbols
    return np.unique(numbers, return_inverse=True)[1]


def collisions(codes: NDArray) -> int:
    """How many rows have the code of an earlier row."""
    return len(codes) - 1 - int(code_numbers(codes).max(initial=-1))


def ranks(codes: NDArray) -> NDArray:
    """For each row, how many earlier rows have its code."""
    order = np.argsort(numbers := code_numbers(codes), kind="stable")
    result, in_order = np.empty(len(codes), np.int64), numbers[order]
    result[order] = np.arange(len(codes)) - in_order.searchsorted(in_order)
    return result


def separate_codes(coded: CodedSet, room: NDArray) -> None:
    """Move rows that share a code to unused last symbols, the cheapest moves first, while any can be made.

    `room` (k,) is how many more rows each value of the last symbol can take, and is kept up to date.
    """
    codes, k, step = coded.codes, len(room), max(_COSTS_AT_ONCE // len(room), _FEWEST_ROWS)
    usable = np.count_nonzero(room + np.bincount(codes[:, -1], minlength=k))
    order = np.argsort(code_numbers(codes), kind="stable")
    prefixes, symbols = code_numbers(codes[order, :-1]), codes[order, -1].astype(np.int64)
    bounds = prefixes.searchsorted(np.arange(prefixes[-1] + 2))
    for _ in range(_SWEEPS):
        used, places, sizes = np.unique(prefixes * k + symbols, return_inverse=True, return_counts=True)
        movers = np.flatnonzero((sizes[places] > 1) & (np.bincount(used // k) < usable)[prefixes])
        while len(movers):
            some, movers = movers[:step], movers[step:]
            first, last = prefixes[some[[0, -1]]]
            separate(symbols, bounds[first : last + 2], some, coded.last_costs(order[some]), room)
            if len(np.unique(symbols[bounds[last] : bounds[last + 1]])) == usable:
                movers = movers[movers.searchsorted(bounds[last + 1]) :]
    codes[order, -1] = symbols
