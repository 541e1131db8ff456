"""The ids that a search returns: a column of integers, or the rows' numbers and a table that maps them."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import chain, islice
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import DvqWarning, InputError
from dvq.optional_packages import optional
from dvq.quantizers.index.earlier import Earlier
from dvq.readers.base import VectorSource, counted
from dvq.storage import tables
from dvq.storage.locations import redact
from dvq.storage.resolve import resolve
from dvq.writers.label_tables import write_csv_rows

if TYPE_CHECKING:
    from pandas import DataFrame, Series

FAISS_ID = "faiss_id"  # The first column of a table of ids.
TABLE_ENDINGS = ".ids.parquet", ".ids.csv"
_AT_ONCE = 1 << 20  # Rows. As text, their ids take about 100 MB.
_BUCKET = 1 << 22  # Ids that are sorted at once, in the search for repeats.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio spreads any run of ids evenly.
_RULE = "faiss's ids are whole numbers from 0 to 2^63 - 1"


class _Fault(NamedTuple):
    """Why a column of numbers cannot be faiss's ids."""

    row: int
    value: str


def _integers(values: "Series") -> NDArray | _Fault | None:
    """Ids that faiss can give back as they are; None for text. Text counts if it is a plain number."""
    if (is_null := values.isna().to_numpy()).any():
        return _Fault(int(is_null.argmax()), "no value")
    if values.dtype.kind in "iu":
        numbers = values.to_numpy()
    elif (
        isinstance(values.iloc[0], str | int | np.integer)
        and (text := values.astype(str)).str.fullmatch(r"0|-?[1-9][0-9]{0,18}").all()
    ):
        if (is_negative := text.str.startswith("-").to_numpy(bool)).any():
            return _Fault(row := int(is_negative.argmax()), text.iloc[row])
        numbers = text.to_numpy(str).astype(np.uint64)
    else:
        return None
    ids = numbers.astype(np.int64)
    return _Fault(row := int((ids < 0).argmax()), str(numbers[row])) if ids.min() < 0 else ids


def _column(source: VectorSource, name: str, start: int, stop: int) -> NDArray:
    if not isinstance(ids := _integers(source.ids(start, stop)[name]), np.ndarray):
        raise InputError(f"the column {name} has changed since it was first read")
    return ids


def _spans(source: VectorSource) -> Iterator[tuple[int, int]]:
    return ((start, min(start + _AT_ONCE, source.shape[0])) for start in range(0, source.shape[0], _AT_ONCE))


def _buckets(pieces: Iterable[NDArray], count: int) -> Iterator[NDArray]:
    """Ids in `count` sorted arrays, so that equal ones meet. They wait on disk."""
    with ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile(prefix="dvq-")) for _ in range(count)]
        for ids in pieces:
            keys = ((ids.view(np.uint64) * _MIXER >> np.uint64(32)) % np.uint64(count)).astype(np.uint16)
            parts = np.split(
                ids[np.argsort(keys, kind="stable")], np.bincount(keys, minlength=count).cumsum()
            )
            for file, part in zip(files, parts, strict=False):
                file.write(part.data)
        for file in files:
            file.seek(0)
            yield np.sort(np.frombuffer(file.read(), np.int64))


def _overlap(own: Iterable[NDArray], taken: Iterable[NDArray], count: int) -> tuple[int, int, int | None]:
    """Of `count` ids in all: how many of `own` are repeats, how many are `taken`, and one of those."""
    repeats, shared, example, buckets = 0, 0, None, 1 + count // _BUCKET
    for ids, others in zip(_buckets(own, buckets), _buckets(taken, buckets), strict=True):
        both = ids[np.isin(ids, others)]
        repeats, shared = repeats + int(np.count_nonzero(ids[1:] == ids[:-1])), shared + len(both)
        example = int(both[0]) if len(both) else example
    return repeats, shared, example


def _hashes(table: "DataFrame") -> NDArray:
    """Of the text of each row's own ids."""
    from pandas.util import hash_pandas_object

    own = table.drop(columns=FAISS_ID).apply(tables.without_bytes).astype(str)
    return np.asarray(hash_pandas_object(own, index=False, categorize=False)).view(np.int64)


def _read_table(location: str) -> "Iterator[DataFrame]":
    import pandas as pd

    with resolve(location).open() as file:
        if location.endswith(".csv"):
            yield from pd.read_csv(file, dtype=str, keep_default_na=False, chunksize=_AT_ONCE)
            return
        for batch in (
            optional("pyarrow.parquet", "parquet", redact(location)).ParquetFile(file).iter_batches(_AT_ONCE)
        ):
            yield batch.to_pandas(types_mapper=pd.ArrowDtype)


class _Range(NamedTuple):
    """Of a column's ids so far."""

    first: int
    largest: int
    rises: bool  # Then none repeats.

    def then(self, ids: NDArray) -> "_Range":
        rises = self.rises and self.largest < ids[0] and bool((ids[1:] > ids[:-1]).all())
        return _Range(int(ids[0]) if self.first < 0 else self.first, max(self.largest, int(ids.max())), rises)


def _integer_columns(source: VectorSource, names: tuple[str, ...]) -> tuple[dict[str, _Range], list[str]]:
    """Those that could be faiss's ids; and in words, what is wrong with any that nearly could."""
    found, faults = dict.fromkeys(names, _Range(-1, -1, True)), []
    for start, stop in _spans(source):
        table = source.ids(start, stop) if found else {}
        for name in list(found):
            if isinstance(ids := _integers(table[name]), np.ndarray):
                found[name] = found[name].then(ids)
                continue
            del found[name]
            if ids is not None:
                faults.append(f"the column {name} has {ids.value} in {source.describe_row(start + ids.row)}")
    return found, faults


@dataclass(frozen=True)
class Ids:
    source: VectorSource
    column: str | None  # Without one, a row's id is `first` plus its number.
    first: int
    next_id: int  # Where a later addition starts to number its rows.
    mapped: tuple[str, ...]  # The columns of the table beside the index.

    @classmethod
    def of(cls, source: VectorSource, asked: str | None, earlier: Earlier | None) -> "Ids":
        names, first = () if source.components.is_cube else source.id_columns, 0
        if earlier:
            first = (
                earlier.note.next_id
                if earlier.note
                else 1 + max((int(x.max(initial=-1)) for x in earlier.ids()), default=-1)
            )
        is_mapped = bool(earlier and earlier.note and earlier.note.table)
        own = tuple(name for name in names if name not in source.key_columns)
        found, faults = _integer_columns(source, () if is_mapped else (asked,) if asked else own)
        if len(found) > 1:
            raise InputError(f"the columns {', '.join(found)} could each be the ids: choose one with --id")
        for name, span in found.items():
            ids = cls(source, name, 0, max(first, span.largest + 1), ())
            if not span.rises or span.first < first:
                ids._check_distinct(earlier, warn=asked is None)
            return ids
        if faults and asked:
            raise InputError(f"{_RULE}, and {faults[0]}")
        if faults:
            message = f"{_RULE}, and {faults[0]}. So ids are row numbers, and a table maps them"
            warnings.warn(message, DvqWarning, stacklevel=4)
        if first + source.shape[0] >= 1 << 63:
            raise InputError(
                f"{_RULE}, and too few are left above those of the index: name a column with --id"
            )
        return cls(source, None, first, first + source.shape[0], names if own or asked else ())

    def _check_distinct(self, earlier: Earlier | None, warn: bool) -> None:
        count = self.source.shape[0] + (earlier.count if earlier else 0)
        own = (self.reader(*span)() for span in _spans(self.source))
        repeats, shared, first = _overlap(own, earlier.ids() if earlier else (), count)
        if shared:
            raise InputError(f"the index already has the id {first}, of the column {self.column}")
        if repeats and earlier:
            raise InputError(f"the column {self.column} has {counted(repeats, 'repeated id')}")
        if repeats and warn:
            message = f"the column {self.column} has {counted(repeats, 'repeated id')}"
            warnings.warn(message, DvqWarning, stacklevel=5)

    def reader(self, start: int, stop: int) -> Callable[[], NDArray]:
        """What gives a worker the ids of some rows. It reads them itself from files."""
        if self.column is None:
            return partial(np.arange, self.first + start, self.first + stop, dtype=np.int64)
        if self.source.locations and self.source.grid is None:
            return partial(_column, self.source.part(start, stop), self.column, start, stop)
        return _column(self.source, self.column, start, stop).copy

    def at(self, numbers: NDArray) -> NDArray:
        """Of rising rows that lie close together."""
        return np.asarray(self.reader(int(numbers[0]), int(numbers[-1]) + 1)()[numbers - numbers[0]])

    def _tables(self) -> "Iterator[DataFrame]":
        from pandas.api.types import infer_dtype

        for start, stop in _spans(self.source):
            table = self.source.ids(start, stop).rename(columns={FAISS_ID: f"input_{FAISS_ID}"})
            mixed = [name for name, x in table.items() if x.dtype == object and "mixed" in infer_dtype(x)]
            table = table.astype(dict.fromkeys(mixed, str))  # Parquet has no column for numbers and text.
            table.insert(0, FAISS_ID, self.reader(start, stop)())
            yield table

    def write_table(self, file: IO[bytes], ending: str, earlier: str | None) -> None:
        """The table that maps faiss's ids to the data's own, after the rows of an `earlier` one."""
        with ExitStack() as stack:
            before = stack.enter_context(resolve(earlier).open()) if earlier else None
            (_write_csv if ending.endswith(".csv") else _write_parquet)(file, self._tables(), before)

    def check_table(self, earlier: str, count: int) -> None:
        """Refuse rows that an earlier table of `count` could not take, and tell of ids that it has."""
        if any(list(piece.columns) != [FAISS_ID, *self.mapped] for piece in islice(_read_table(earlier), 1)):
            own = f"theirs are {', '.join(self.mapped)}" if self.mapped else "they have none"
            raise InputError(f"the new rows need the id columns of {redact(earlier)}, and {own}: see --id")
        if shared := _overlap(
            map(_hashes, self._tables()), map(_hashes, _read_table(earlier)), count + self.source.shape[0]
        )[1]:
            message = f"{redact(earlier)} has the ids of {shared:,} of the new rows already; both are kept"
            warnings.warn(message, DvqWarning, stacklevel=2)


def table_ending() -> str:
    return TABLE_ENDINGS[find_spec("pyarrow") is None]


def _write_csv(file: IO[bytes], pieces: "Iterator[DataFrame]", earlier: IO[bytes] | None) -> None:
    first = next(pieces)
    if earlier:
        shutil.copyfileobj(earlier, file)
    else:
        file.write(tables.csv_header(list(first.columns), ","))
    if caveat := write_csv_rows(file, (tables.csv_rows(table, ",") for table in chain([first], pieces))):
        message = f"{caveat}; with the extra `parquet`, the table keeps ids exactly"
        warnings.warn(message, DvqWarning, stacklevel=2)


def _write_parquet(file: IO[bytes], pieces: "Iterator[DataFrame]", earlier: IO[bytes] | None) -> None:
    from pyarrow.parquet import ParquetFile, ParquetWriter

    before = ParquetFile(earlier) if earlier else None
    first = tables.arrow_table(next(pieces), before and before.schema_arrow)
    with ParquetWriter(file, first.schema) as writer:
        for batch in before.iter_batches(_AT_ONCE) if before else ():
            writer.write_batch(batch)
        writer.write_table(first)
        for table in pieces:
            writer.write_table(tables.arrow_table(table, first.schema))
