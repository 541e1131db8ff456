"""Balanced and unique codes, settled on the workers in groups of rows that depend on the data alone.

For a balance, each group is a fair sample of the rows, with its share of each cell's room. For unique codes,
a group has all the rows of some prefixes, since only those can collide.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import Numbered, NumberedSource
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import Rows, by_number, joined, pieces_by_cell, pieces_by_number, pieces_of
from dvq.engine.ordered import produce_in_order
from dvq.errors import InputError
from dvq.quantizers.assignment.balanced import apportioned, balance_codes, shared_room
from dvq.quantizers.assignment.coded_set import CodedSet, Coder
from dvq.quantizers.assignment.unique import collisions, ranks, separate_codes
from dvq.quantizers.base import capacity_of

# A row may move only to its group's share of a cell, so a larger group has more choice.
_GROUP_ROWS, _GROUP_BYTES, _ROWS_A_CELL = 1 << 18, 1 << 26, 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash: 2⁶⁴ over the golden ratio.


class Settled(NamedTuple):
    """Each of `kept` has a piece for each partition: `Rows` with a column of codes, and one of ranks."""

    kept: list[ScratchPart]
    capacity: int | None = None
    moved: int = 0  # Rows, for the balance.
    collisions: int = 0  # Before the codes were made unique.
    ranked: int = 0  # Those of them that no last symbol could resolve.
    highest_rank: int = 0


class _Grouping(NamedTuple):
    coder: Coder
    groups: int

    def _of_keys(self, keys: NDArray) -> NDArray:
        return (((keys * _GOLDEN) >> np.uint64(32)) * np.uint64(self.groups) >> np.uint64(32)).astype(
            np.int32
        )

    def evenly(self, numbers: NDArray, codes: NDArray) -> NDArray:
        return self._of_keys(numbers.astype(np.uint64))

    def by_prefix(self, numbers: NDArray, codes: NDArray) -> NDArray:
        """A code of one symbol has no prefix. Then each group has some of that symbol's values."""
        keys = np.zeros(len(codes), np.uint64)
        for symbols in codes.T[:-1] if codes.shape[1] > 1 else codes.T:
            keys = keys * _GOLDEN + symbols.astype(np.uint64)
        return self._of_keys(keys)

    def rows(self, is_balanced: bool, part: Numbered) -> Rows:
        codes, key = self.coder.encode(part.batch), self.evenly if is_balanced else self.by_prefix
        return Rows(key(part.numbers, codes), part.numbers, (part.batch.rows, codes))

    def tally(self, rows: Rows) -> NDArray:
        """For each symbol of each row, its place among counts (s, g, k) of each group's values."""
        codes, k = rows.columns[1], max(self.coder.alphabets)
        return np.ravel((np.arange(codes.shape[1]) * self.groups + rows.cells[:, None]) * k + codes)


def _balance(
    pieces: list[ScratchPart], grouping: _Grouping, rooms: list[NDArray], starts: NDArray | None
) -> tuple[list[Rows], tuple[int, NDArray]]:
    """Without the partitions' `starts`, the rows go on to be made unique."""
    _, numbers, (rows, codes) = joined(pieces)
    moved = balance_codes(CodedSet(grouping.coder, rows, codes), rooms)
    summary = moved, np.bincount(codes[:, -1], minlength=len(rooms[-1]))
    if starts is not None:
        return pieces_by_number(numbers, (codes,), starts), summary
    regrouped = Rows(grouping.by_prefix(numbers, codes), numbers, (rows, codes))
    return pieces_by_cell([regrouped], np.arange(grouping.groups + 1)), summary


def _separate(
    pieces: list[ScratchPart], coder: Coder, room: NDArray, starts: NDArray
) -> tuple[list[Rows], tuple[int, int, int]]:
    _, numbers, (rows, codes) = joined(pieces, by_number)
    before = collisions(codes)
    if before:
        separate_codes(CodedSet(coder, rows, codes), room.copy())
    extra = ranks(codes)
    summary = before, int(np.count_nonzero(extra)), int(extra.max(initial=0))
    return pieces_by_number(numbers, (codes, extra), starts), summary


def _group_count(data: NumberedSource, k: int) -> int:
    row_bytes = sum(recipe.nbytes for recipe in data.recipes) / data.count
    return math.ceil(data.count / max(min(_GROUP_ROWS, _GROUP_BYTES / row_bytes), _ROWS_A_CELL * k))


def settle(data: NumberedSource, coder: Coder, balance: float | None, unique: bool) -> Settled:
    """The codes of all rows, which stay on the workers."""
    alphabets, nbytes = coder.alphabets, sum(recipe.nbytes for recipe in data.recipes)
    grouping = _Grouping(coder, groups := _group_count(data, max(alphabets)))
    rows_of = partial(grouping.rows, balance is not None)
    counts = np.zeros((len(alphabets), groups, max(alphabets)), np.int64)
    grouped = data.grouped(
        "codes", rows_of, np.arange(groups + 1), nbytes, counts.reshape(-1), grouping.tally
    )
    pieces, found = grouped.pieces, Settled([])
    if not (count := int(counts[0].sum())):
        raise InputError("every vector has a missing value")
    room = np.full((groups, alphabets[-1]), count)

    if balance is not None:
        capacity = capacity_of(balance, count, alphabets[0])
        rooms = [shared_room(each[:, :k], capacity) for each, k in zip(counts, alphabets, strict=True)]

        def balancing(at: int) -> tuple[object, ...]:
            return grouped.pieces(at), grouping, [each[at] for each in rooms], None if unique else data.starts

        kept, moved, free = [], 0, np.full(alphabets[-1], capacity)
        for each in produce_in_order(data.run, "balance", _balance, balancing, groups):
            kept.append(each.kept)
            moved, free = moved + each.summary[0], free - each.summary[1]
        found, pieces = Settled(kept, capacity, moved), partial(pieces_of, kept)
        if not unique:
            return found
        grouped.keep_only(())
        room = apportioned(free, np.ones_like(room))
        # Rounding favours the last groups, so each cell's shares start with another.
        room = np.take_along_axis(room, np.add.outer(np.arange(groups), np.arange(len(free))) % groups, 0)

    if len(alphabets) == 1:
        values = np.arange(alphabets[0])
        room = room.sum(axis=0) * (grouping.by_prefix(values, values[:, None]) == np.arange(groups)[:, None])
    separated = list(
        produce_in_order(
            data.run, "unique", _separate, lambda at: (pieces(at), coder, room[at], data.starts), groups
        )
    )
    before, ranked, highest = zip(*(each.summary for each in separated), strict=True)
    return found._replace(
        kept=[each.kept for each in separated],
        collisions=sum(before),
        ranked=sum(ranked),
        highest_rank=max(highest),
    )
