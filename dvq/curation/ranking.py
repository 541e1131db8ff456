"""The first few rows of each cell, in some order: what `sample` draws, and what `describe` shows."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dvq.curation.tables import Ids, Make, Table, first_ids, partition_ids
from dvq.datasets.numbered import Numbered, NumberedSource
from dvq.datasets.training_set import Source
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import Rows, by_number, joined, output_firsts, pieces_by_number, pieces_of
from dvq.engine.ordered import produce_in_order
from dvq.errors import InputError
from dvq.labelling.labels import Distance, Label
from dvq.readers.base import VectorSource
from dvq.readers.whole_rows import Columns
from dvq.writers.label_tables import free_name, with_columns

if TYPE_CHECKING:
    import pyarrow as pa
    from pandas import DataFrame

Pick = Literal["random", "near", "far"]

_ROW_BYTES = 20  # A cell, a number and a key.


@dataclass(frozen=True)
class Keys:
    """Each row's cell, and a key that puts the rows of one cell in order."""

    label: Label
    distance: Distance
    pick: Pick
    seed: int = 0

    def __call__(self, part: Numbered) -> Rows:
        if not len((batch := part.batch).rows):
            return Rows(np.zeros(0, np.int32), part.numbers, (np.zeros(0),))
        labels = self.label(batch)
        if self.pick == "random":
            keys = part.random(self.seed)
        else:
            keys = self.distance(batch, labels) * (1 if self.pick == "near" else -1)
            if batch.weights is not None:
                keys[batch.weights == 0] = np.nan  # A row of zeros has no cosine. It comes last.
        return Rows(labels.astype(np.int32), part.numbers, (keys,))


def even_quotas(sizes: NDArray, n: int, seed: int) -> NDArray:
    """n rows in all: the same number from each cell, to within one, or all that it has."""
    level = bisect_right(range(sizes.max() + 1), n, key=lambda each: np.minimum(sizes, each).sum()) - 1
    quotas = np.minimum(sizes, level)
    quotas[np.random.default_rng(seed).permutation(np.flatnonzero(sizes > level))[: n - quotas.sum()]] += 1
    return quotas


def _choose(
    pieces: list[ScratchPart[Rows]], first: int, quotas: NDArray, starts: NDArray
) -> tuple[list[Rows], tuple[NDArray, NDArray]]:
    """Also tells the partitions that have chosen rows, and the sum of each cell's squared keys."""
    cells, numbers, (keys,) = joined(pieces)
    order = np.lexsort((keys, cells))
    chosen = order[np.arange(len(cells)) - cells.searchsorted(cells) < quotas[cells - first]]
    parts = pieces_by_number(numbers[chosen], (cells[chosen], keys[chosen]), starts)
    squares = np.bincount(cells - first, np.square(np.nan_to_num(keys)), len(quotas))
    return parts, (np.flatnonzero([len(part.cells) for part in parts]), squares)


class ShownColumns(NamedTuple):
    """The columns that the user wants beside the ids."""

    columns: Columns  # Those of them that are no ids, and so are not in the table already.
    titles: dict[str, str]  # The name of each in the table, where ids and results have theirs.

    @classmethod
    def of(cls, source: Source, names: Sequence[str], results: Sequence[str]) -> Self | None:
        """Refuses a column that the data lacks. `results` are the columns that the verb adds."""
        if not names:
            return None
        if not isinstance(source, VectorSource):
            raise InputError("show names columns of a table, and the data is pictures")
        Columns(source, names)
        others = [name for name in dict.fromkeys(names) if name not in source.id_columns]
        places = [] if source.is_identified else list(source.places(0, 1))
        taken, titles = [*results, *places], {}
        for name in dict.fromkeys(names):
            titles[name] = free_name(name, [*taken, *source.id_columns, *others]) if name in taken else name
        return cls(Columns(source, others), titles)

    def reader(self, start: int, stop: int) -> Callable[[], "pa.Table"] | None:
        """What gives a worker those columns of some rows, under their titles."""
        titles = [self.titles[name] for name in self.columns.schema.names]
        return partial(_titled, self.columns.reader(start, stop), titles) if titles else None


def _titled(read: Callable[[], "pa.Table"], titles: list[str]) -> "pa.Table":
    return read().rename_columns(titles)


def _table(ids: "DataFrame", shown: "pa.Table | None", labels: NDArray, keys: NDArray | None) -> "DataFrame":
    from pandas import ArrowDtype

    ids = ids.reset_index(drop=True)
    if shown is not None:
        ids = ids.join(shown.to_pandas(types_mapper=ArrowDtype, ignore_metadata=True))
    return with_columns(ids, {"label": labels} | ({} if keys is None else {"distance": keys}))


def _rows(
    pieces: list[ScratchPart[Rows]],
    ids: Ids,
    shown: Callable[[], "pa.Table"] | None,
    start: int,
    has_keys: bool,
) -> tuple["DataFrame", int]:
    _, numbers, (labels, keys) = joined(pieces, by_number)
    more = shown().take(numbers - start) if shown else None
    return _table(ids().iloc[numbers - start], more, labels, keys if has_keys else None), len(numbers)


class Ranking:
    """A source's rows by cell, on the workers. `sizes` (k,) counts them."""

    def __init__(self, data: NumberedSource, keys: Keys, k: int) -> None:
        self._data, self.sizes = data, np.zeros(k, np.int64)
        self._firsts = output_firsts(np.full(k, data.count * _ROW_BYTES / k), data.cluster.threads())
        self._grouped = data.grouped("label", keys, self._firsts, data.count * _ROW_BYTES, self.sizes)
        self.missing = data.count - int(self.sizes.sum())
        if self.missing == data.count:
            raise InputError("every vector has a missing value")

    def choose(self, quotas: NDArray, shown: ShownColumns | None, has_keys: bool) -> tuple[Table, NDArray]:
        """The table of each cell's first `quotas` rows, in the data's order; and its sum of squared keys."""
        data, firsts = self._data, self._firsts

        def task(at: int) -> tuple[object, ...]:
            return self._grouped.pieces(at), firsts[at], quotas[firsts[at] : firsts[at + 1]], data.starts

        parts, used, squares = [], np.zeros(len(data.starts), bool), []
        for each in produce_in_order(data.run, "choose", _choose, task, len(firsts) - 1):
            parts.append(each.kept)
            used[each.summary[0]] = True
            squares.append(each.summary[1])

        def make(at: int) -> Make:
            recipe = data.recipes[at]
            more = shown.reader(recipe.first, recipe.last) if shown else None
            return partial(_rows, pieces_of(parts, at), partition_ids(data, at), more, recipe.start, has_keys)

        def first() -> "DataFrame":
            read = shown and shown.reader(0, 1)
            more = read() if read else None
            return _table(first_ids(data), more, np.zeros(1, np.int32), np.zeros(1) if has_keys else None)

        return Table(data, make, np.flatnonzero(used).tolist(), first), np.concatenate(squares)
