"""Codes of which no value of any symbol is used by more than a given number of rows."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.design.capacity import fill_cells
from dvq.quantizers.assignment.coded_set import CodedSet


def apportioned(total: NDArray | int, weights: NDArray) -> NDArray:
    """Whole shares of `total`, in proportion to `weights` along their first axis."""
    sums = np.cumsum(weights, axis=0, dtype=np.int64)
    return np.diff(sums * total // np.maximum(sums[-1], 1), axis=0, prepend=0)


def shared_room(counts: NDArray, capacity: int) -> NDArray:
    """Each group's share (g, k) of each cell's capacity, given how many of its rows (g, k) lie in that cell.

    A cell that has room for all of its rows keeps that for them. The rest goes to the groups by their need.
    """
    demand = counts.sum(axis=0)
    room = apportioned(np.minimum(demand, capacity), counts)
    free, needs = np.maximum(capacity - demand, 0), (counts - room).sum(axis=1)
    spare = apportioned(int(free.sum() - needs.sum()), counts.sum(axis=1))
    for group, seats in enumerate((needs + spare).tolist()):
        # In Python's integers, since a loose balance has more free seats than a product in int64 can hold.
        ends = np.cumsum(free).astype(object) * seats // max(int(free.sum()), 1)
        share = np.diff(ends.astype(np.int64), prepend=0)
        room[group] += share
        free -= share
    return room


def balance_codes(coded: CodedSet, rooms: list[NDArray]) -> int:
    """Settle each symbol in turn, given those before it and its room (k,). Returns how many codes changed."""
    before = coded.codes.copy()
    for at, room in enumerate(rooms):
        is_stale = (coded.codes[:, :at] != before[:, :at]).any()
        if is_stale or (np.bincount(coded.codes[:, at], minlength=len(room)) > room).any():
            coded.codes[:, at] = fill_cells(len(before), len(room), room, partial(coded.candidates, at))[0]
    return int((coded.codes != before).any(axis=1).sum())
