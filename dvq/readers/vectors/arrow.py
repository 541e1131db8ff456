"""Vectors from Parquet and Arrow files, through pyarrow."""

import atexit
import os
import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import SKIP_ADVICE, NoRows, with_nan
from dvq.readers.inputs import Input
from dvq.readers.reading import Reading
from dvq.readers.vectors import cells
from dvq.readers.vectors.binary import FileVectors
from dvq.readers.vectors.columns import VECTORS, Kind, TableColumn, choose, is_id_name
from dvq.storage.locations import redact

_BATCH_VALUES = 1 << 20
_SAMPLED_ROWS = 16
_SEARCHED_ROWS = 1 << 14  # for the first cells of a column that starts empty
_SPARK_VECTOR = {"type", "size", "indices", "values"}


def _plain(kind: Any) -> Any:
    """What an extension type, such as a tensor, or a dictionary holds."""
    from pyarrow import types

    return kind.value_type if types.is_dictionary(kind) else getattr(kind, "storage_type", kind)


def _number(kind: Any) -> np.dtype | None:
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

    return bool(
        types.is_nested(kind)
        and hasattr(kind, "value_type")
        and not types.is_map(kind)
        and not types.is_run_end_encoded(kind)
    )


def _is_spark(kind: Any) -> bool:
    from pyarrow import types

    return types.is_struct(kind) and {field.name for field in kind} == _SPARK_VECTOR


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _dtype(kind: Any) -> np.dtype | None:
    """The type of the numbers in a column."""
    if _is_spark(kind):
        kind = kind.field("values").type
    return _number(kind.value_type if _is_list(kind) else kind)


def _is_nested(kind: Any) -> bool:
    """Whether a column holds lists of lists of fractions."""
    return _is_list(kind) and _is_list(kind.value_type) and _kind(kind.value_type, None) == Kind.VECTOR


def _fields(fields: Iterable[Any], above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The path and the type of each column, and of the lists of fractions inside its records."""
    from pyarrow import types

    for field in fields:
        path, kind = (*above, field.name), _plain(field.type)
        # The `values` of a sparse vector mean nothing without its `indices`.
        is_record = types.is_struct(kind) and "indices" not in {each.name for each in kind}
        inside = list(_fields(kind, path)) if is_record else []
        yield from inside or [(path, kind)] * (not above or _kind(kind, None) == Kind.VECTOR)


def _values(column: Any) -> Any:
    column = getattr(column, "storage", column)
    return column.dictionary_decode() if hasattr(column, "dictionary_decode") else column


def _numbers(column: Any) -> np.ndarray:
    """With NaN for null."""
    if column.null_count or str(column.type).startswith("decimal"):
        column = column.cast("float64", safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _lengths(column: Any) -> np.ndarray:
    """The width of each vector; 0 if it is absent."""
    if column.null_count == len(column):
        return np.zeros(len(column), int)
    if _is_spark(column.type):
        fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
        is_sparse = _numbers(fields["type"]) == 0
        return np.where(
            is_sparse, np.nan_to_num(_numbers(fields["size"])), _lengths(fields["values"])
        ).astype(int)
    return np.asarray(column.value_lengths().fill_null(0).to_numpy())


class _Cursor(NamedTuple):
    """Where a read stopped within a group of rows: the batch from `row` on, and those after it."""

    key: Hashable
    row: int
    batch: Any
    rest: Iterator[Any]


# A row group decodes only from its start and may hold gigabytes, so a read goes on from an earlier one.
# Each thread may have one cursor for vectors, one for ids and one for other columns.
_CURSORS: deque[_Cursor] = deque(maxlen=3 * (os.cpu_count() or 1))
_LOCK = threading.Lock()
atexit.register(_CURSORS.clear)  # while pyarrow is still there to close their files


class _Table(FileVectors):
    """The rows of a file of record batches, decoded one at a time."""

    what: str
    _index: range | None = None

    def __init__(self, file: Input, reading: Reading) -> None:
        self.input, self.file, self._keeps_nan = file, file.name, reading.keeps_nan
        schema, sizes = self._survey()
        if not sum(sizes):
            raise NoRows(f"{file.name} is empty: it holds no vectors")
        self._schema = schema.remove_metadata()
        if len(set(schema.names)) != len(schema):
            raise InputError(f"{file.name} has two columns of the same name")
        fields = dict(_fields(schema))
        self._paths = {".".join(path): path for path in fields}
        kinds = {key: fields[path] for key, path in self._paths.items()}
        sample = self._sample([key for key, kind in kinds.items() if _is_text(kind) or _is_nested(kind)])
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        columns = [
            TableColumn(key, _kind(kind, sample.get(key)), is_id_name(key) or key in index, key)
            for key, kind in kinds.items()
        ]
        choice = choose(columns, file.name, reading)
        picked = [columns[at] for at in choice.picked]
        self._widths = {
            each.name: self._width(each.name) if each.kind in VECTORS else None for each in picked
        }
        self._id_keys = [columns[at].name for at in choice.ids.values()]
        dtype = np.result_type(*{_dtype(kinds[key]) or np.dtype(float) for key in self._widths})
        shape = (sum(sizes), sum(width or 1 for width in self._widths.values()))
        super().__init__(file, shape, with_nan(dtype) if reading.keeps_nan else dtype)
        self._starts, self.chunk_rows = np.cumsum([0, *sizes]), max(sizes)
        choice.describe(self)
        # pandas keeps an index of evenly spaced numbers in the metadata alone.
        for each in index:
            if isinstance(each, dict) and each.get("name") and not choice.is_identified:
                numbers = range(each["start"], each["stop"], each["step"])
                if len(numbers) == shape[0]:  # A part may carry the metadata of the whole.
                    self._index, self.id_columns, self.is_identified = numbers, (str(each["name"]),), True

    @abstractmethod
    def _survey(self) -> tuple[Any, list[int]]:
        """The schema, and the rows of each group at which a read can start."""

    @abstractmethod
    def _batches(self, group: int, keys: Sequence[str], size: int) -> Iterator[Any]:
        """Some columns from a group on, in batches of about `size` rows where there is a choice."""

    @contextmanager
    def _errors(self) -> Iterator[None]:
        pyarrow = self.input.needs("pyarrow", "parquet")
        try:
            yield
        except (pyarrow.ArrowException, OSError, UnicodeError, StopIteration) as error:
            raise InputError(f"{self.file} is not {self.what}, or is damaged: {redact(str(error))}") from None

    def _column(self, batch: Any, key: str) -> Any:
        top, *inside = self._paths[key]
        column = _values(batch.column(top))
        for name in inside:
            column = _values(column.flatten()[column.type.get_field_index(name)])
        return column

    def _tops(self, keys: Iterable[str]) -> list[str]:
        """The file's own columns that hold these."""
        return list(dict.fromkeys(self._paths[key][0] for key in keys))

    def _sample(self, keys: list[str]) -> dict[str, list[Any]]:
        """The first few cells of some columns that are not null."""
        found, seen = {key: list[Any]() for key in keys}, 0
        for batch in self._batches(0, self._tops(keys), _SAMPLED_ROWS) if keys else ():
            for key in keys:
                found[key] = found[key] or self._column(batch, key).drop_null()[:_SAMPLED_ROWS].to_pylist()
            if all(found.values()) or (seen := seen + len(batch)) > _SEARCHED_ROWS:
                break
        return found

    def _width(self, key: str) -> int:
        for batch in self._batches(0, self._tops([key]), _SAMPLED_ROWS):
            column = self._column(batch, key)
            if _is_text(column.type) or _is_nested(column.type):
                if some := column.drop_null()[:_SAMPLED_ROWS].to_pylist():
                    return cells.width_of(some, f"{self.file}: {key}")
            elif len(present := np.flatnonzero(lengths := _lengths(column))):
                return int(lengths[present[0]])
        raise InputError(f"every row of {self.file} has a missing value in the column {key}")

    def _slices(self, start: int, stop: int, keys: Sequence[str]) -> Iterator[tuple[int, Any]]:
        """The batches of a range that is not empty, each with its first row."""
        key, at, first, rest = self._cursor(start, keys)
        for batch in chain([first], rest):
            low, high = max(at, start), min(at + len(batch), stop)
            if low < high:
                yield low, batch.slice(low - at, high - low)
            if high == stop:
                if stop not in self._starts:
                    with _LOCK:
                        _CURSORS.append(_Cursor(key, at, batch, rest))
                return
            at += len(batch)
        raise InputError(f"{self.file} is cut short")

    def _cursor(self, start: int, keys: Sequence[str]) -> _Cursor:
        """The cursor nearest before a row, which is then no other reader's."""
        group, key = int(np.searchsorted(self._starts, start, "right")) - 1, (self.input.token, *keys)
        first = int(self._starts[group])
        with _LOCK:
            rows = [each.row if each.key == key else -1 for each in _CURSORS]
            if (row := max((row for row in rows if row <= start), default=-1)) >= first:
                cursor = _CURSORS[rows.index(row)]
                del _CURSORS[rows.index(row)]
                return cursor
        rest = self._batches(group, keys, max(1, _BATCH_VALUES // self.shape[1]))
        return _Cursor(key, first, next(rest, ()), rest)

    def ids(self, start: int, stop: int) -> Any:
        import pandas as pd
        import pyarrow as pa

        if self._index:
            numbers = self._index[start:stop]
            return pd.DataFrame({self.id_columns[0]: pd.array(numbers, pd.ArrowDtype(pa.int64()))})
        batches = [batch for _, batch in self._slices(start, stop, self._tops(self._id_keys))]
        columns = [pa.chunked_array([self._column(batch, key) for batch in batches]) for key in self._id_keys]
        return pa.table(columns, names=list(self.id_columns)).to_pandas(types_mapper=pd.ArrowDtype)

    def table_schema(self) -> Any:
        import pyarrow as pa

        return self._schema.append(pa.field(self.id_columns[0], pa.int64())) if self._index else self._schema

    def table(self, start: int, stop: int, schema: Any) -> Any:
        import pyarrow as pa

        from dvq.readers.vectors.schemas import conformed

        count, keys = (
            max(0, min(stop, self.shape[0]) - start),
            [key for key in schema.names if key in self._schema.names],
        )
        batches = [batch for _, batch in self._slices(start, start + count, keys)] if count and keys else []
        columns = {key: pa.chunked_array([batch.column(key) for batch in batches]) for key in keys if batches}
        if self._index:
            columns[self.id_columns[0]] = pa.array(self._index[start:stop], pa.int64())
        return conformed(columns, count, schema, self.input.name)

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[0])
        rows = np.empty((max(0, stop - start), self.shape[1]), self.dtype)
        for first, batch in self._slices(start, stop, self._tops(self._widths)) if len(rows) else ():
            at = 0
            for key, width in self._widths.items():
                out = rows[first - start : first - start + len(batch), at : (at := at + (width or 1))]
                self._convert(self._column(batch, key), out, first)
        return rows

    def _convert(self, column: Any, out: np.ndarray, first: int) -> None:
        """Write a column's numbers to `out`. Its first row is the file's row `first`."""
        if _is_text(column.type) or _is_nested(column.type):
            cells.fill_vectors(
                out, column.to_pylist(), self._keeps_nan, lambda at: self.describe_row(first + at)
            )
            return
        if _number(column.type) is not None:
            self._refuse_nulls(column, first, 1)
            out[:, 0] = _numbers(column)
            return
        self._refuse_nulls(column, first, 1)
        lengths, width = _lengths(column), out.shape[1]
        present = (lengths > 0) | (not self._keeps_nan)
        if len(wrong := np.flatnonzero(present & (lengths != width))):
            raise InputError(
                f"{self.describe_row(first + wrong[0])} has width {lengths[wrong[0]]}, not {width}"
            )
        if _is_spark(column.type):
            self._convert_spark(column, out, first)
        else:
            self._refuse_nulls(values := column.flatten(), first, width)
            out[slice(None) if present.all() else present] = _numbers(values).reshape(-1, width)
        if not present.all():
            out[~present] = np.nan

    def _convert_spark(self, column: Any, out: np.ndarray, first: int) -> None:
        """Spark ML's vectors: of `type` 0 they are sparse, and `indices` places their `values`."""
        fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
        counts, is_sparse = _lengths(fields["values"]), _numbers(fields["type"]) == 0
        rows = np.repeat(np.arange(len(out)), counts)
        places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        is_damaged = is_sparse & (_lengths(fields["indices"]) != counts)
        if is_sparse.any() and not is_damaged.any():
            places[is_sparse[rows]] = _numbers(fields["indices"].filter(is_sparse).flatten())
            is_damaged[rows[(places < 0) | (places >= out.shape[1])]] = True
        if is_damaged.any():
            raise InputError(
                f"{self.describe_row(first + is_damaged.argmax())} has indices that do not fit it"
            )
        out[:] = 0
        out[rows, places] = _numbers(fields["values"].flatten())

    def _refuse_nulls(self, values: Any, first: int, width: int) -> None:
        if values.null_count and not self._keeps_nan:
            row = first + int(values.is_null().to_numpy(zero_copy_only=False).argmax()) // width
            raise InputError(f"{self.describe_row(row)} has a missing value{SKIP_ADVICE}")


def _kind(kind: Any, sample: Sequence[Any] | None) -> Kind:
    if sample is not None:
        return found if (found := cells.kind_of(sample)) in VECTORS else Kind.TEXT
    if (dtype := _dtype(kind)) is None:
        return Kind.OTHER
    if _number(kind) is not None:
        return Kind.NUMBER
    return Kind.VECTOR if dtype.kind == "f" else Kind.WHOLE_VECTOR


class ParquetFile(_Table):
    what = "a Parquet file"

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = self.input.needs("pyarrow.parquet", "parquet")
        with self.input.open() as opened, self._errors():
            yield parquet.ParquetFile(
                opened, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
            )

    def _survey(self) -> tuple[Any, list[int]]:
        with self._opened() as file:
            return file.schema_arrow, [
                file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)
            ]

    def _batches(self, group: int, keys: Sequence[str], size: int) -> Iterator[Any]:
        with self._opened() as file:
            for at in range(group, file.num_row_groups):
                yield from file.iter_batches(size, [at], list(keys), use_threads=False)


class ArrowFile(_Table):
    """Arrow's file format, which is Feather's; or its stream format, as Hugging Face's datasets save it."""

    what = "an Arrow file"

    def _from(self, group: int) -> Iterator[Any]:
        pyarrow = self.input.needs("pyarrow", "parquet")
        with self.input.open() as opened, self._errors():
            is_file = opened.read(6) == b"ARROW1"
            opened.seek(0)
            # In a mapped file, passing over a batch or a column costs nothing.
            data = opened if self.input.is_remote else pyarrow.memory_map(self.input.location)
            if is_file:
                reader = pyarrow.ipc.open_file(data)
                yield from map(reader.get_batch, range(group, reader.num_record_batches))
            else:
                yield from islice(pyarrow.ipc.open_stream(data), group, None)

    def _survey(self) -> tuple[Any, list[int]]:
        found = [(batch.schema, len(batch)) for batch in self._from(0)]
        return found[0][0] if found else None, [size for _, size in found]

    def _batches(self, group: int, keys: Sequence[str], size: int) -> Iterator[Any]:
        return (batch.select(list(keys)) for batch in self._from(group))
