"""A different code for every row: semantic ids."""

import numpy as np
from numpy.typing import NDArray

from dvq.design.capacity import MOST_CANDIDATES
from dvq.kernels.codes.auction import separate
from dvq.quantizers.assignment.coded_set import CodedSet

_FIRST_CANDIDATES, _GROWTH = 16, 16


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
    codes, k, at = coded.codes, len(room), coded.codes.shape[1] - 1
    prefixes, untried = code_numbers(codes[:, :-1]), np.ones(len(codes), bool)
    usable = np.count_nonzero(room + np.bincount(codes[:, -1], minlength=k))
    count = min(_FIRST_CANDIDATES, k)
    while True:
        used, places, sizes = np.unique(prefixes * k + codes[:, -1], return_inverse=True, return_counts=True)
        has_space = np.bincount(used // k) < usable
        rows = np.flatnonzero((sizes[places] > 1) & has_space[prefixes] & untried)
        if not len(rows):
            if count == k or untried.all():
                return
            count, untried[:] = min(count * _GROWTH, k), True
            continue
        # The rows of one prefix compete for its symbols, so they are tried together.
        rows = np.sort(rows[np.argsort(prefixes[rows], kind="stable")[: max(MOST_CANDIDATES // count, 2)]])
        untried[rows] = False
        symbols, costs = coded.candidates(at, rows, count)
        keys, slots = np.unique(
            prefixes[rows, None] * k + np.column_stack([codes[rows, -1], symbols]), return_inverse=True
        )
        known = np.minimum(used.searchsorted(keys), len(used) - 1)
        sizes, held = np.where(used[known] == keys, sizes[known], 0), slots[:, 0].copy()
        movers, picks = np.nonzero(sizes[slots[:, 1:]] == 0)
        order = np.argsort(costs[movers, picks] - costs[movers, 0], kind="stable")
        separate(movers[order], slots[movers, picks + 1][order], held, sizes, keys % k, room)
        codes[rows, -1] = keys[held] % k
