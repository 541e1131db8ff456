"""Joining the schemas of a table's parts, and bringing each part to the result. No value is rounded."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dvq.errors import InputError
from dvq.readers.reading import few

Column: TypeAlias = "pa.Array | list[object]"

ANY_INTEGER = pa.decimal128(20, 0)  # holds both int64 and uint64


def without_views(kind: pa.DataType) -> pa.DataType:
    """pyarrow can neither filter nor take from the views of strings that Polars and deltalake write."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(kind) else kind


def _stored(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def joined_type(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """The type that pyarrow's datasets would give a column. Where they give none, text."""
    distinct = [kind for kind in dict.fromkeys(kinds) if kind != pa.null()]
    if len(distinct) < 2:
        return distinct[0] if distinct else pa.null()
    distinct = list(map(_stored, distinct))
    if pa.uint64() in distinct and any(map(pa.types.is_signed_integer, distinct)):
        return ANY_INTEGER  # pyarrow takes int64, which half of uint64 does not fit.
    try:
        schemas = [pa.schema([("", kind)]) for kind in distinct]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return pa.string()


def joined_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """Every column of any part, matched by name, in the order in which they first come."""
    kinds: dict[str, list[pa.DataType]] = {}
    for schema, _ in groupby(schemas):  # Most parts repeat the one before.
        for field in schema:
            kinds.setdefault(field.name, []).append(without_views(field.type))
    return pa.schema([(name, joined_type(each)) for name, each in kinds.items()])


def as_type(column: Column, field: pa.Field, name: str) -> pa.Array:
    """An array or a list in the type of a field, if that loses nothing."""
    try:
        column = pa.array(column, field.type) if isinstance(column, list) else column
        if column.type == field.type:
            return column
        return pa.nulls(len(column), field.type) if column.type == pa.null() else column.cast(field.type)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(
            f"the column {few([field.name])} of {name} does not fit the type {field.type}, "
            f"which it has elsewhere: {error}"
        ) from None


def conformed(columns: Mapping[str, Column], rows: int, schema: pa.Schema, name: str) -> pa.Table:
    """Arrays or lists as a table of this schema. A column that is not among them is null."""
    absent = pa.nulls(rows)
    return pa.Table.from_arrays(
        [as_type(columns.get(x.name, absent), x, name) for x in schema], schema=schema
    )


def as_lists(rows: np.ndarray) -> pa.Array:
    """Vectors (n, d) as a column of lists."""
    return pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1]).cast(pa.list_(pa.float64()))
