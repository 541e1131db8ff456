"""Vectors from Parquet: one column of lists, or columns of numbers."""

import atexit
import os
import threading
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.readers.vectors.binary import FileVectors
from dvq.readers.vectors.tables import is_id_name
from dvq.storage.locations import Location, open_file, redact

_BATCH_VALUES = 1 << 20


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    name = redact(location)
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name} needs a package that is not installed: pip install 'dvq[parquet]'"
        ) from None
    with open_file(location) as file:
        try:
            yield pyarrow.parquet.ParquetFile(
                file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
            )
        except (pyarrow.ArrowException, OSError, UnicodeError, StopIteration) as error:
            raise InputError(f"{name} is not a Parquet file, or is damaged: {redact(str(error))}") from None


def _dtype(kind: Any) -> np.dtype | None:
    """The NumPy type of an Arrow type, if it is a number."""
    from pyarrow import types

    if types.is_decimal(kind):
        return np.dtype(np.float64)
    if types.is_floating(kind) or types.is_integer(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        return np.dtype(f"{letter}{kind.bit_width // 8}")
    return np.dtype(bool) if types.is_boolean(kind) else None


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _choose(schema: Any, name: str) -> tuple[dict[str, np.dtype], bool]:
    """The columns that hold the vectors, with their types, and whether that is one column of lists."""
    kinds = {field.name: getattr(field.type, "storage_type", field.type) for field in schema}
    if len(kinds) != len(schema):
        raise InputError(f"{name} has two columns of the same name")
    inner = {key: _dtype(kind.value_type) for key, kind in kinds.items() if _is_list(kind)}
    lists = {key: dtype for key, dtype in inner.items() if dtype is not None}
    lists = {key: dtype for key, dtype in lists.items() if dtype.kind == "f"} or lists
    if len(lists) > 1:
        raise InputError(f"{name} has several columns of vectors ({', '.join(lists)}): keep only one")
    if lists:
        return lists, True
    index = [key for key in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(key, str)]
    types = {key: _dtype(kind) for key, kind in kinds.items() if key not in index}
    numbers = {key: dtype for key, dtype in types.items() if dtype is not None and not is_id_name(key)}
    if not numbers:
        raise InputError(f"{name} has no column of numbers, or of lists of numbers")
    if left := [key for key in types if key not in numbers]:
        warnings.warn(f"{name}: columns left out as ids or text: {', '.join(left)}", DvqWarning, stacklevel=2)
    return numbers, False


class _Cursor(NamedTuple):
    """Where a read stopped within a row group: the batch from `row` on, and those after it."""

    fingerprint: str
    row: int
    batch: Any
    rest: Iterator[Any]


# A row group decodes only from its start and may hold gigabytes, so a read goes on from an earlier one.
_CURSORS: deque[_Cursor] = deque(maxlen=os.cpu_count() or 1)
_LOCK = threading.Lock()
atexit.register(_CURSORS.clear)  # while pyarrow is still there to close their files


class ParquetFile(FileVectors):
    """The rows of a Parquet file, decoded a batch at a time."""

    def __init__(self, location: Location) -> None:
        with _opened(location) as file:
            columns, self._lists = _choose(file.schema_arrow, redact(location))
            self._keys, width = list(columns), len(columns)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            if self._lists and sum(sizes):
                first = next(file.iter_batches(1, columns=self._keys)).column(0)
                if (values := getattr(first, "storage", first)[0].as_py()) is None:
                    raise InputError(f"row 0 of {redact(location)} has a missing value")
                width = len(values)
        super().__init__(location, (sum(sizes), width), np.result_type(*set(columns.values())))
        self._starts, self.chunk_rows = np.cumsum([0, *sizes]), max(sizes)
        self.columns = () if self._lists else self._keys

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[0])
        rows = np.empty((max(0, stop - start), self.shape[1]), self.dtype)
        if not len(rows):
            return rows
        _, at, first, rest = self._cursor(start)
        for batch in chain([first], rest):
            low, high = max(at, start), min(at + len(batch), stop)
            if low < high:
                self._convert(batch.slice(low - at, high - low), rows[low - start : high - start], low)
            if high == stop:
                if stop not in self._starts:
                    with _LOCK:
                        _CURSORS.append(_Cursor(self.fingerprint, at, batch, rest))
                return rows
            at += len(batch)
        raise InputError(f"{self.name} is cut short")

    def _cursor(self, start: int) -> _Cursor:
        """The cursor nearest before a row, which is then no other reader's."""
        group, fingerprint = int(np.searchsorted(self._starts, start, "right")) - 1, self.fingerprint
        first = int(self._starts[group])
        with _LOCK:
            rows = [each.row if each.fingerprint == fingerprint else -1 for each in _CURSORS]
            if (row := max((row for row in rows if row <= start), default=-1)) >= first:
                cursor = _CURSORS[rows.index(row)]
                del _CURSORS[rows.index(row)]
                return cursor
        rest = self._batches(group)
        return _Cursor(fingerprint, first, next(rest, ()), rest)

    def _batches(self, first: int) -> Iterator[Any]:
        size = max(1, _BATCH_VALUES // self.shape[1])
        with _opened(self.locations[0]) as file:
            for group in range(first, file.num_row_groups):
                yield from file.iter_batches(size, [group], self._keys, use_threads=False)

    def _convert(self, batch: Any, out: np.ndarray, first: int) -> None:
        if not self._lists:
            for index, key in enumerate(self._keys):
                self._refuse_nulls(column := batch.column(key), first, 1)
                out[:, index] = column.to_numpy(zero_copy_only=False)
            return
        column, width = getattr(batch.column(0), "storage", batch.column(0)), self.shape[1]
        self._refuse_nulls(column, first, 1)
        lengths = column.value_lengths().to_numpy()
        if len(wrong := np.flatnonzero(lengths != width)):
            raise InputError(
                f"{self.describe_row(first + wrong[0])} has width {lengths[wrong[0]]}, not {width}"
            )
        self._refuse_nulls(values := column.flatten(), first, width)
        out[:] = values.to_numpy(zero_copy_only=False).reshape(out.shape)

    def _refuse_nulls(self, values: Any, first: int, width: int) -> None:
        if values.null_count:
            row = first + int(values.is_null().to_numpy(zero_copy_only=False).argmax()) // width
            raise InputError(f"{self.describe_row(row)} has a missing value")
