"""Group rows by cell, on the workers: one task for each run of input partitions, and one for each output.

An input task sorts its rows by output, and keeps the pieces as scratch data, which spills to disk. An
output's task fetches its piece of each. So a row crosses the network once, and the driver sees none.
"""

import itertools
from collections.abc import Callable, Container, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.engine.backends.cluster import FutureOr, current_worker
from dvq.engine.backends.references import Indexed, by_reference
from dvq.engine.backends.scratch import ScratchLost, ScratchPart, read_parts
from dvq.engine.partitions import MANY_TASKS, Partitions, Recipe
from dvq.engine.recovery import Losses

_T = TypeVar("_T")
_TASKS_A_THREAD = 4  # Enough to share the load.
TASK_BYTES = 1 << 25  # Of an input task's rows, which it holds twice while it sorts them.


class Rows(NamedTuple):
    """Rows, each with its cell, its number in the whole set, and its value in any number of columns."""

    cells: NDArray  # (n,) int32
    numbers: NDArray  # (n,) int64
    columns: tuple[NDArray, ...]  # each (n, ...)

    @property
    def arrays(self) -> tuple[NDArray, ...]:
        return self.cells, self.numbers, *self.columns

    def span(self, start: int, stop: int) -> "Rows":
        return _rows([array[start:stop] for array in self.arrays])


Tally = Callable[[Rows], NDArray]  # The places at which rows are counted.


def _rows(arrays: Sequence[NDArray]) -> Rows:
    return Rows(arrays[0], arrays[1], tuple(arrays[2:]))


def by_cell(rows: Rows) -> NDArray:
    return rows.cells


def by_number(rows: Rows) -> NDArray:
    return rows.numbers


def _items(array: NDArray) -> NDArray:
    """Each row as one item, which NumPy copies several times as fast."""
    if array.ndim != 2 or array.dtype.hasobject or not array.shape[1]:
        return array
    return array.view(f"V{array.shape[1] * array.itemsize}")[:, 0]


def _stable_order(keys: NDArray) -> NDArray:
    """Where a key leaves room for its place, NumPy's vector sort finds the order ten times as fast."""
    bits = len(keys).bit_length()
    if keys.dtype.kind != "i" or keys.min(initial=0) < 0 or int(keys.max(initial=0)) >> 63 - bits:
        return np.argsort(keys, kind="stable")
    return np.sort(keys.astype(np.int64) << bits | np.arange(len(keys))) & (1 << bits) - 1


def _sorted(pieces: Sequence[Rows], key: Callable[[Rows], NDArray]) -> Rows:
    """The rows of all pieces, in the stable order of their keys. Each is copied once."""
    order = _stable_order(np.concatenate([key(piece) for piece in pieces]))
    places, at = np.empty_like(order), 0
    places[order] = np.arange(len(order))
    whole = [np.empty((len(order), *array.shape[1:]), array.dtype) for array in pieces[0].arrays]
    for piece in pieces:
        for array, part in zip(whole, piece.arrays, strict=True):
            _items(array)[places[at : at + len(part)]] = _items(np.ascontiguousarray(part))
        at += len(piece.cells)
    return _rows(whole)


def fetched(pieces: Sequence[ScratchPart[_T]]) -> list[_T]:
    """The values of scratch data, in a task of any kind."""
    if current_worker() is None:
        return read_parts(pieces)
    from dvq.engine.backends.peers import fetch

    return read_parts(pieces, fetch)


def joined(pieces: Sequence[ScratchPart[Rows]], key: Callable[[Rows], NDArray] = by_cell) -> Rows:
    """One output, in a task. Rows with equal keys keep the order of the source, on any workers."""
    return _sorted(fetched(pieces), key)


def pieces_by_cell(some: Sequence[Rows], firsts: NDArray) -> list[Rows]:
    """What a task keeps of its rows, so that later tasks can have them `joined`: a piece for each output."""
    rows = _sorted(some, by_cell)
    return [rows.span(*span) for span in itertools.pairwise(rows.cells.searchsorted(firsts))]


def pieces_by_number(numbers: NDArray, columns: Sequence[NDArray], starts: NDArray) -> list[Rows]:
    """The same, for rows that go back to their partitions. Those begin at the numbers `starts`."""
    partitions = (starts.searchsorted(numbers, "right") - 1).astype(np.int32)
    return pieces_by_cell([Rows(partitions, numbers, tuple(columns))], np.arange(len(starts) + 1))


def pieces_of(kept: Sequence[ScratchPart[_T]], output: int) -> list[ScratchPart[_T]]:
    """One output's piece of what each of some tasks has kept."""
    return [each.part(output) for each in kept]


def output_firsts(loads: NDArray, threads: int) -> NDArray:
    """The `firsts` of outputs of about equal size, given the bytes of each cell."""
    count = max(min(_TASKS_A_THREAD * threads, MANY_TASKS), int(loads.sum() // TASK_BYTES))
    before = np.cumsum(loads) - loads
    return np.unique([*before.searchsorted(np.arange(count) * (loads.sum() / count)), len(loads)])


def _cut(
    recipes: Indexed[Recipe[_T]],
    count: int,
    rows_of: Callable[[_T], Rows],
    firsts: NDArray,
    tally: Tally,
    *inputs: NDArray,
) -> tuple[list[Rows], tuple[NDArray, NDArray]]:
    some = [rows_of(recipes[at].load(*inputs[at : at + 1])) for at in range(count)]
    return pieces_by_cell(some, firsts), np.unique(np.concatenate([*map(tally, some)]), return_counts=True)


def input_tasks(partitions: int, threads: int, nbytes: int) -> int:
    """How many tasks read the source, if its rows take about `nbytes` once they are made."""
    return min(partitions, max(min(_TASKS_A_THREAD * threads, MANY_TASKS), threads, -(-nbytes // TASK_BYTES)))


class GroupedRows:
    """A source's rows by cell. Output i has the cells from `firsts[i]` up to `firsts[i + 1]`.

    `rows_of(partition)` must give the same each time, since what is lost is made again. A large one may be
    given as the future that `Cluster.broadcast` makes of it.
    """

    def __init__(
        self,
        source: Partitions[_T],
        rows_of: FutureOr[Callable[[_T], Rows]],
        firsts: NDArray,
        nbytes: int,
        tally: Tally = by_cell,
    ) -> None:
        self._cluster, length = source.cluster, len(source.recipes)
        count = input_tasks(length, self._cluster.threads(), nbytes)
        self._tasks = [
            (
                by_reference(self._cluster, source.recipes[a:b]),
                b - a,
                rows_of,
                firsts,
                tally,
                *source.inputs[a:b],
            )
            for a, b in itertools.pairwise(length * task // count for task in range(count + 1))
        ]
        self._kept: dict[int, ScratchPart[Rows]] = {}
        self._counted = set[int]()

    def cut(self, sizes: NDArray | None = None) -> Iterator[tuple[int, int]]:
        """Run the input tasks whose pieces are not there. Yields how many have ended, and of how many.

        Each row is counted in `sizes`, at its cell or its `tally`, once however often its task runs.
        If a worker is lost on the way, its tasks are run again.
        """
        losses = Losses(len(self._kept))
        while missing := [at for at in range(len(self._tasks)) if at not in self._kept]:
            yield len(self._kept), len(self._tasks)
            try:
                for index, outcome in self._cluster.produce(
                    _cut, [self._tasks[at] for at in missing], "group"
                ):
                    self._kept[missing[index]] = outcome.kept
                    if sizes is not None and missing[index] not in self._counted:
                        self._counted.add(missing[index])
                        np.add.at(sizes, *outcome.summary)
                    yield len(self._kept), len(self._tasks)
            except ScratchLost as lost:
                if all(kept.place != lost.place for kept in self._kept.values()):
                    raise  # It is of something that `rows_of` reads.
                losses.add(lost, len(self._kept))
                self.keep_only(self._cluster.survivors(lost))

    def pieces(self, output: int) -> list[ScratchPart[Rows]]:
        """What a task needs for `joined`, once `cut` has ended."""
        return [self._kept[at].part(output) for at in range(len(self._tasks))]

    def keep_only(self, workers: Container[str]) -> None:
        """Let go of the pieces that lie elsewhere. The next `cut` makes them again."""
        self._kept = {at: kept for at, kept in self._kept.items() if kept.place in workers}
