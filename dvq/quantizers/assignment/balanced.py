"""Codes of which no value of any symbol is used by more than a given number of rows."""

from functools import partial

import numpy as np

from dvq.design.capacity import fill_cells
from dvq.quantizers.assignment.coded_set import CodedSet


def balance_codes(coded: CodedSet, capacity: int) -> int:
    """Settle each symbol in turn, given those before it. Returns how many rows' codes changed."""
    before = coded.codes.copy()
    for at, k in enumerate(coded.alphabets):
        is_stale = (coded.codes[:, :at] != before[:, :at]).any()
        if is_stale or np.bincount(coded.codes[:, at], minlength=1).max() > capacity:
            coded.codes[:, at] = fill_cells(len(before), k, capacity, partial(coded.candidates, at))[0]
    return int((coded.codes != before).any(axis=1).sum())
