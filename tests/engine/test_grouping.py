"""Rows grouped by cell, scratch data, and where tasks are placed."""

import math
import os
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pytest

from dvq.engine import Partitions, Threads
from dvq.engine.backends.cluster import Member
from dvq.engine.backends.scratch import Host, ScratchLost, produced
from dvq.engine.grouping import GroupedRows, Rows, joined
from dvq.engine.placement import placement
from dvq.errors import StorageError

RNG = np.random.default_rng(0)
CELLS, VALUES = RNG.integers(50, size=40_000, dtype=np.int32), RNG.random((40_000, 12))
FIRSTS = np.array([0, 7, 7, 30, 50])  # The second output is empty.


class Span(NamedTuple):
    start: int
    stop: int
    nbytes: int = 0

    def load(self):
        return np.arange(self.start, self.stop)


def rows_of(numbers):
    return Rows(CELLS[numbers], numbers, (VALUES[numbers], VALUES[numbers, 0]))


def grouped(cluster):
    return GroupedRows(
        Partitions(cluster, [Span(at, at + 2000) for at in range(0, 40_000, 2000)]), rows_of, FIRSTS, 0
    )


def check(rows):
    for output in range(len(FIRSTS) - 1):
        numbers = np.flatnonzero((FIRSTS[output] <= CELLS) & (FIRSTS[output + 1] > CELLS))
        expected = rows_of(numbers[np.argsort(CELLS[numbers], kind="stable")])
        for found, wanted in zip(joined(rows.pieces(output)).arrays, expected.arrays, strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize(("threads", "room"), [(1, 1 << 30), (3, 1 << 30), (2, -(1 << 40))])
def test_rows_keep_their_numbers_and_their_order_in_memory_or_on_disk(threads, room):
    with closing(Threads(threads)) as cluster:
        cluster.own_memory = lambda: room
        rows = grouped(cluster)
        assert list(rows.cut())[-1] == (4 * threads, 4 * threads)
        assert all(isinstance(piece.anchor.parts, list) == (room > 0) for piece in rows.pieces(0))
        check(rows)


def test_damaged_scratch_data_is_made_again():
    with closing(Threads(1)) as cluster:
        cluster.own_memory = lambda: -(1 << 40)
        list((rows := grouped(cluster)).cut())
        os.ftruncate(rows.pieces(0)[2].anchor.parts._file.fileno(), 1000)
        with pytest.raises(ScratchLost, match="cut short") as lost:
            check(rows)
        assert not list(rows.cut())
        rows.keep_only(cluster.survivors(lost.value))
        assert list(rows.cut()) == [(done, 4) for done in range(5)]
        check(rows)


def test_spilled_data_has_no_name_and_a_bad_disk_is_named(tmp_path):
    kept = produced(Host("", 0, str(tmp_path)), lambda: ([VALUES], None)).kept
    assert np.array_equal(kept.read(), VALUES) and not list(tmp_path.iterdir())
    with pytest.raises(StorageError, match=r"cannot write scratch data in .*missing.*--local-directory"):
        produced(Host("", 0, str(tmp_path / "missing")), lambda: ([VALUES], None))


def test_tasks_are_spread_by_threads_and_stay_unless_a_move_pays():
    def longest(homes, members):
        return max(
            sum(c for c, x in zip(costs, homes, strict=True) if x == m.address) / m.threads for m in members
        )

    costs, (a, b, c) = (
        RNG.uniform(1, 2, 32).tolist(),
        (Member(name, n, 0) for name, n in zip("abc", (1, 3, 4), strict=True)),
    )
    first = placement(costs, [a, b], [None] * 32)
    assert longest(first, [a, b]) < 1.05 * math.fsum(costs) / 4
    assert placement(costs, [a, b], first) == first
    grown = placement(costs, [a, b, c], first)
    assert longest(grown, [a, b, c]) < 1.15 * math.fsum(costs) / 8
    assert all(now in (before, "c") for before, now in zip(first, grown, strict=True))
    shrunk = placement(costs, [b, c], grown)
    assert all(now == before for before, now in zip(grown, shrunk, strict=True) if before != "a")
