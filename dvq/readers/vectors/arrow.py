"""Vectors from Parquet and Arrow files, through pyarrow."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import types

from dvq.errors import InputError
from dvq.readers.account import LeftOut
from dvq.readers.base import SKIP_ADVICE, VectorSource, with_nan
from dvq.readers.reading import Reading, few
from dvq.readers.vectors import cells
from dvq.readers.vectors.arrow_files import Part
from dvq.readers.vectors.binary import FileVectors
from dvq.readers.vectors.columns import VECTORS, Kind, TableColumn, choose, is_id_name
from dvq.readers.vectors.schemas import ANY_INTEGER, as_type, conformed, joined_schema, without_views

if TYPE_CHECKING:
    from pandas import DataFrame

_Path: TypeAlias = tuple[str, ...]  # of a column, and of the fields within it

_BATCH_VALUES = 1 << 20  # decoded at a time: a few MB, whatever the size of a row group
_SAMPLED_ROWS = 16  # enough for `cells.kind_of` to outvote a bad cell
_SEARCHED_ROWS = 1 << 14  # for the first cells of a column that starts empty
_SPARK_VECTOR = {"type", "size", "indices", "values"}


def _plain(kind: pa.DataType) -> pa.DataType:
    """What an extension type, such as a tensor, or a dictionary holds."""
    return kind.value_type if types.is_dictionary(kind) else getattr(kind, "storage_type", kind)


def _number(kind: pa.DataType) -> np.dtype | None:
    """The NumPy type of an Arrow type, if it is a number."""
    if types.is_decimal(kind):
        return np.dtype(np.float64)
    if types.is_floating(kind) or types.is_integer(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        return np.dtype(f"{letter}{kind.bit_width // 8}")
    return np.dtype(bool) if types.is_boolean(kind) else None


def _is_list(kind: pa.DataType) -> bool:
    return bool(
        types.is_nested(kind)
        and hasattr(kind, "value_type")
        and not types.is_map(kind)
        and not types.is_run_end_encoded(kind)
    )


def _is_spark(kind: pa.DataType) -> bool:
    return types.is_struct(kind) and {field.name for field in kind} == _SPARK_VECTOR


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _dtype(kind: pa.DataType) -> np.dtype | None:
    """The type of the numbers in a column."""
    if _is_spark(kind):
        kind = kind.field("values").type
    return _number(kind.value_type if _is_list(kind) else kind)


def _is_nested(kind: pa.DataType) -> bool:
    """Whether a column holds lists of lists of fractions."""
    return _is_list(kind) and _is_list(kind.value_type) and _kind(kind.value_type, None) == Kind.VECTOR


def _fields(fields: Iterable[pa.Field], above: _Path = ()) -> Iterator[tuple[_Path, pa.DataType]]:
    """The path and the type of each column, and of the lists of fractions inside its records."""
    for field in fields:
        path, kind = (*above, field.name), _plain(field.type)
        # The `values` of a sparse vector mean nothing without its `indices`.
        is_record = types.is_struct(kind) and "indices" not in {each.name for each in kind}
        inside = list(_fields(kind, path)) if is_record else []
        yield from inside or [(path, kind)] * (not above or _kind(kind, None) == Kind.VECTOR)


def _values(column: pa.Array) -> pa.Array:
    column = getattr(column, "storage", column)
    if (kind := without_views(column.type)) != column.type:
        column = column.cast(kind)
    return column.dictionary_decode() if hasattr(column, "dictionary_decode") else column


def _numbers(column: pa.Array) -> np.ndarray:
    """With NaN for null."""
    if column.null_count or str(column.type).startswith("decimal"):
        column = column.cast("float64", safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _lengths(column: pa.Array) -> np.ndarray:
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


def _column(batch: "pa.RecordBatch | dict[str, pa.Array]", path: Sequence[str]) -> pa.Array:
    """A column, or a field within one, in the type that it is stored with."""
    column = batch[path[0]]
    for name in path[1:]:
        column = _values(column)
        at = column.type.get_field_index(name) if types.is_struct(column.type) else -1
        column = column.flatten()[at] if at >= 0 else pa.nulls(len(column))
    return column


def _tops(paths: Iterable[Sequence[str]]) -> list[str]:
    """The file's own columns that hold these."""
    return list(dict.fromkeys(path[0] for path in paths))


def _sample(part: Part, paths: list[_Path]) -> dict[_Path, list[object]]:
    """The first few cells of some columns that are not null."""
    found, seen = {path: list[object]() for path in paths}, 0
    for batch in part.batches(0, _tops(paths), _SAMPLED_ROWS) if paths else ():
        for path in paths:
            found[path] = found[path] or _values(_column(batch, path)).drop_null()[:_SAMPLED_ROWS].to_pylist()
        if all(found.values()) or (seen := seen + len(batch)) > _SEARCHED_ROWS:
            break
    return found


def _width(part: Part, path: _Path) -> int | None:
    """Of the first vector in a column; None if there is none."""
    for batch in part.batches(0, path[:1], _SAMPLED_ROWS):
        column = _values(_column(batch, path))
        if _is_text(column.type) or _is_nested(column.type):
            if some := column.drop_null()[:_SAMPLED_ROWS].to_pylist():
                return cells.width_of(some, f"{part.place.name}: {'.'.join(path)}")
        elif len(present := np.flatnonzero(lengths := _lengths(column))):
            return int(lengths[present[0]])
    return None


def _integer_type(parts: Sequence[Part], name: str) -> pa.DataType:
    """For a column that is int64 in some parts and uint64 in others: one of the two, if its values allow."""
    kinds = [pa.int64(), pa.uint64()]
    for part in parts:
        for batch in part.batches(0, [name], _BATCH_VALUES):
            for kind in list(kinds):
                try:
                    batch.column(name).cast(kind)
                except pa.ArrowInvalid:
                    kinds.remove(kind)
    return kinds[0] if kinds else ANY_INTEGER


def open_parts(parts: Sequence[Part], reading: Reading) -> list[VectorSource]:
    """The parts of one table. Columns are matched by name, and each has one type throughout."""
    schema = joined_schema([part.schema for part in parts])
    for at, field in enumerate(schema):
        if field.type == ANY_INTEGER and all(part.schema.types.count(ANY_INTEGER) == 0 for part in parts):
            schema = schema.set(at, field.with_type(_integer_type(parts, field.name)))

    @cache
    def any_width(path: _Path) -> int | None:
        return next(filter(None, (_width(part, path) for part in parts)), None)

    return parts[0].place.map_requests(lambda part: _Table(part, schema, reading, any_width), parts)


def _visible(part: Part, schema: pa.Schema, reading: Reading) -> list[pa.Field]:
    """A part's fields, in the table's order. One that it lacks counts only as an id, or if asked for."""
    if not part.ranges and part.schema == schema:
        return list(schema)
    own = dict(zip(part.schema.names, part.schema, strict=True))
    asked = {*(reading.column or reading.like.columns), *reading.ids}
    # An index that pandas only describes gives way to any other ids.
    has_ids = reading.ids or any(is_id_name(name) for name in own if name not in (*part.ranges, *part.keys))
    return [
        own[field.name] if field.name in own and own[field.name].type != pa.null() else field
        for field in schema
        if field.name in asked
        or (not has_ids if field.name in part.ranges else field.name in own or is_id_name(field.name))
    ]


class _Table(FileVectors):
    """The vectors of one part of a table that has this schema."""

    def __init__(
        self, part: Part, schema: pa.Schema, reading: Reading, any_width: Callable[[_Path], int | None]
    ) -> None:
        self._part, self._schema, self._keeps_nan, name = part, schema, reading.keeps_nan, part.place.name
        fields = dict(_fields(_visible(part, schema, reading)))
        sample = _sample(part, [path for path, kind in fields.items() if _is_text(kind) or _is_nested(kind)])
        index, paths = {*part.index_names, *part.ranges}, list(fields)
        columns = [
            TableColumn(
                key,
                _kind(fields[path], sample.get(path)),
                is_id_name(key) or key in index,
                key,
                key in part.keys,
            )
            for path, key in zip(paths, map(".".join, paths), strict=True)
        ]
        choice = choose(columns, name, reading)
        self._widths: dict[_Path, int | None] = {}
        for path, column in ((paths[at], columns[at]) for at in choice.picked):
            if not reading.keeps_nan and part.schema.get_field_index(path[0]) < 0:
                raise InputError(f"{name} has no column {few([column.name])}, as other parts do{SKIP_ADVICE}")
            is_vector = column.kind in VECTORS
            self._widths[path] = (_width(part, path) or any_width(path)) if is_vector else None
            if is_vector and self._widths[path] is None:
                raise InputError(f"every row of {name} has a missing value in the column {column.name}")
        self._id_paths = [paths[at] for at in choice.ids.values()]
        dtype = np.result_type(*{_dtype(fields[path]) or np.dtype(float) for path in self._widths})
        shape = (int(part.starts[-1]), sum(width or 1 for width in self._widths.values()))
        super().__init__(part.place, shape, with_nan(dtype) if reading.keeps_nan else dtype)
        self.chunk_rows, self.stored_rows = int(np.diff(part.starts).max()), part.stored_rows
        self.left_out = LeftOut.unnamed("row", "deleted from the table", len(part.deleted) // 8)
        self._deleted = part.deleted
        choice.describe(self)

    def _slices(self, start: int, stop: int, names: Sequence[str]) -> Iterator[tuple[int, pa.RecordBatch]]:
        stop, size = min(stop, self.shape[0]), max(1, _BATCH_VALUES // self.shape[1])
        return self._part.slices(start, stop, names, size) if start < stop else iter(())

    def ids(self, start: int, stop: int) -> "DataFrame":
        import pandas as pd

        found = []
        batches = [batch for _, batch in self._slices(start, stop, _tops(self._id_paths))]
        for path in self._id_paths:
            field = self._schema.field(path[0])
            pieces = [as_type(batch[path[0]], field, self.place.name) for batch in batches]
            found.append(_column({path[0]: pa.concat_arrays(pieces)}, path))
        plain = [each.dictionary_decode() if types.is_dictionary(each.type) else each for each in found]
        return pa.table(plain, names=list(self.id_columns)).to_pandas(types_mapper=pd.ArrowDtype)

    def table_schema(self) -> pa.Schema:
        return self._schema

    def table(self, start: int, stop: int, schema: pa.Schema) -> pa.Table:
        tables = [
            conformed({name: batch[name] for name in schema.names}, len(batch), schema, self.place.name)
            for _, batch in self._slices(start, stop, schema.names)
        ]
        return pa.concat_tables(tables or [schema.empty_table()])

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((max(0, min(stop, self.shape[0]) - start), self.shape[1]), self.dtype)
        for first, batch in self._slices(start, stop, _tops(self._widths)):
            at = 0
            for path, width in self._widths.items():
                out = rows[first - start : first - start + len(batch), at : (at := at + (width or 1))]
                self._convert(_values(_column(batch, path)), out, first)
        return rows

    def _convert(self, column: pa.Array, out: np.ndarray, first: int) -> None:
        """Write a column's numbers to `out`. Its first row is the file's row `first`."""
        if _is_text(column.type) or _is_nested(column.type):
            cells.fill_vectors(
                out, column.to_pylist(), self._keeps_nan, lambda at: self.describe_row(first + at)
            )
            return
        if _number(column.type) is not None or types.is_null(column.type):
            self._refuse_nulls(column, first, 1)
            out[:] = _numbers(column)[:, None]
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

    def _convert_spark(self, column: pa.Array, out: np.ndarray, first: int) -> None:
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

    def _refuse_nulls(self, values: pa.Array, first: int, width: int) -> None:
        if values.null_count and not self._keeps_nan:
            row = first + int(values.is_null().to_numpy(zero_copy_only=False).argmax()) // width
            raise InputError(f"{self.describe_row(row)} has a missing value{SKIP_ADVICE}")


def _kind(kind: pa.DataType, sample: Sequence[object] | None) -> Kind:
    if sample is not None:
        return found if (found := cells.kind_of(sample)) in VECTORS else Kind.TEXT
    if (dtype := _dtype(kind)) is None:
        return Kind.OTHER
    if _number(kind) is not None:
        return Kind.NUMBER
    return Kind.VECTOR if dtype.kind == "f" else Kind.WHOLE_VECTOR
