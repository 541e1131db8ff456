"""A source's rows with all their columns, as Parquet files in a folder for each cell."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.curation.keep import KeepColumn
from dvq.curation.tables import Ids, first_ids, partition_ids
from dvq.datasets.numbered import Numbered, NumberedSource
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import fetched, output_firsts, pieces_of
from dvq.engine.ordered import each_in_order, produce_in_order
from dvq.errors import InputError
from dvq.labelling.labels import Label
from dvq.readers.base import VectorSource
from dvq.readers.whole_rows import Columns
from dvq.storage import tables
from dvq.storage.place import Place
from dvq.writers.label_tables import free_name

if TYPE_CHECKING:
    from pyarrow import Schema, Table

KEY, VECTOR = "label", "vector"

_FILE_BYTES = 1 << 26  # In memory. A task holds its rows about three times.
_SIZED_ROWS = 256  # The first so many show how large a row is.
_ID_BYTES = 16  # A guess, for data that is no table.
_DROPPED, _SKIPPED = -2, -1

Reader = Callable[[], "Table"]
_Piece = tuple[NDArray, "Table"] | None  # Some rows, after the number of each one's file.


def _with_vectors(ids: Ids, source: VectorSource, start: int, stop: int, like: "Schema") -> "Table":
    import pyarrow as pa

    rows, table = source.read(start, stop), tables.arrow_table(ids(), like)
    values = rows.astype(np.float32 if rows.dtype == np.float16 else rows.dtype).ravel()
    return _freeing(table, VECTOR).append_column(
        VECTOR, pa.FixedSizeListArray.from_arrays(values, rows.shape[1])
    )


def _freeing(table: "Table", name: str) -> "Table":
    """A table in which no column has this name."""
    names = table.column_names
    return table.rename_columns([free_name(each, names) if each == name else each for each in names])


class WholeRows:
    """A table's own columns. Other data has its ids, and its vectors in one column."""

    def __init__(self, data: NumberedSource) -> None:
        assert isinstance(data.source, VectorSource)
        self._data, self._source = data, data.source
        self._columns = Columns(data.source) if data.source.is_table else None
        self._like = None if self._columns else tables.arrow_table(first_ids(data)).schema

    def reader(self, at: int) -> Reader:
        start, stop = self._data.recipes[at].first, self._data.recipes[at].last
        if self._columns:
            return self._columns.reader(start, stop)
        ids = partition_ids(self._data, at)
        return partial(_with_vectors, ids, self._source.part(start, stop), start, stop, self._like)

    def row_bytes(self) -> float:
        if self._columns is None:
            return float(self._source.shape[1] * self._source.dtype.itemsize + _ID_BYTES)
        first = self._columns.reader(0, min(_SIZED_ROWS, self._data.count))()
        return float(first.nbytes / len(first))


def _write_kept(read: Reader, keep: Callable[[], NDArray], draft: Place, number: int) -> int:
    table = read().filter(keep())
    if len(table) or not number:  # Even an empty table has its columns.
        tables.write_part(draft, number, table)
    return len(table)


def write_kept(data: NumberedSource, keep: KeepColumn, draft: Place) -> int:
    """The rows to keep, in their order. Returns how many they are."""
    rows = WholeRows(data)

    def task(at: int) -> tuple[object, ...]:
        return rows.reader(at), keep.reader(data.recipes[at].first, data.recipes[at].last), draft, at

    return sum(each_in_order(data.run, "write", _write_kept, task, len(data.recipes)))


class _Census(NamedTuple):
    """Of the labels that a partition uses."""

    labels: NDArray
    counts: NDArray
    starts: NDArray  # The number of each label's first row,
    stops: NDArray  # and one more than that of its last.
    missing: int


def _label(
    label: Label, length: int, keep: Callable[[], NDArray] | None, part: Numbered
) -> tuple[list[NDArray], _Census]:
    labels = np.full(length, _SKIPPED, np.int32)
    if len(part.numbers):
        labels[part.numbers - part.start] = label(part.batch)
    if keep:
        labels[~keep()] = _DROPPED
    used, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
    lasts = length - np.unique(labels[::-1], return_index=True)[1]
    return [labels], _Census(
        used, counts, part.start + firsts, part.start + lasts, length - len(part.numbers)
    )


class _Files(NamedTuple):
    """A cell's files share out the span of its rows' numbers. The skipped rows are the first cell here."""

    firsts: NDArray  # (k + 2,) the number of each cell's first file
    starts: NDArray  # (k + 1,)
    stops: NDArray  # (k + 1,)

    def of(self, labels: NDArray, numbers: NDArray) -> NDArray:
        at = labels - _SKIPPED
        share = (numbers - self.starts[at]) * np.diff(self.firsts)[at] // (self.stops - self.starts)[at]
        return np.asarray(self.firsts[at] + share)


def _cut(
    read: Reader, labels: ScratchPart[NDArray], start: int, files: _Files, firsts: NDArray
) -> tuple[list[_Piece], None]:
    """For each output, its rows' files and the rows. Those are copied: a slice would pickle them all."""
    (own,), table = fetched([labels]), _freeing(read(), KEY)
    places = np.flatnonzero(own != _DROPPED)
    order = np.argsort(numbers := files.of(own[places], start + places), kind="stable")
    spans = pairwise(numbers[order].searchsorted(firsts))
    return [(numbers[order[a:b]], table.take(places[order[a:b]])) if a < b else None for a, b in spans], None


def _write(pieces: list[ScratchPart[_Piece]], files: NDArray, draft: Place) -> None:
    import pyarrow as pa

    found = [piece for piece in fetched(pieces) if piece]
    for file in sorted({file for numbers, _ in found for file in np.unique(numbers).tolist()}):
        spans = [(table, *numbers.searchsorted([file, file + 1])) for numbers, table in found]
        whole = pa.concat_tables([table[a:b] for table, a, b in spans if a < b])
        cell = int(files.searchsorted(file, "right")) - 1
        tables.write_part(draft / f"{KEY}={cell + _SKIPPED}", file - int(files[cell]), whole)


class Written(NamedTuple):
    sizes: NDArray  # (k + 1,) of the folders, first that of the skipped rows
    missing: int


def write_cells(data: NumberedSource, label: Label, k: int, keep: KeepColumn | None, draft: Place) -> Written:
    """Each cell's rows, in their order, as `label=7/part-000000.parquet` and so on."""
    rows, run, count = WholeRows(data), data.run, len(data.recipes)
    sizes, stops, starts = np.zeros(k + 2, np.int64), np.zeros(k + 2, np.int64), np.full(k + 2, data.count)

    def labelling(at: int) -> Callable[[Numbered], tuple[list[NDArray], _Census]]:
        first, last = data.recipes[at].first, data.recipes[at].last
        return partial(_label, label, last - first, keep.reader(first, last) if keep else None)

    labels, missing = [], 0
    for part, (used, counts, lows, highs, skipped), _ in data.produce("label", labelling):
        at, missing = used - _DROPPED, missing + skipped
        sizes[at], starts[at], stops[at] = sizes[at] + counts, np.minimum(starts[at], lows), highs
        labels.append(part)
    loads = sizes[1:] * rows.row_bytes()
    if not loads.any():
        raise InputError("keep: the table keeps no row")
    shares = np.ceil(loads / _FILE_BYTES).astype(np.int64)
    files = _Files(np.append(0, np.cumsum(shares)), starts[1:], stops[1:])
    firsts = output_firsts(np.repeat(loads / shares.clip(1), shares), data.cluster.threads())

    def cutting(at: int) -> tuple[object, ...]:
        return rows.reader(at), labels[at], data.starts[at], files, firsts

    cut = [each.kept for each in produce_in_order(run, "group", _cut, cutting, count)]
    list(
        each_in_order(
            run, "write", _write, lambda at: (pieces_of(cut, at), files.firsts, draft), len(firsts) - 1
        )
    )
    return Written(sizes[1:], missing)
