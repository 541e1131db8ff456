"""Any columns of a table, beside its vectors: what a worker reads to copy or to show whole rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.base import VectorSource
from dvq.readers.reading import few

if TYPE_CHECKING:
    from pyarrow import Schema, Table


class Columns:
    """Some columns of a source that `is_table`, or all. Every range of rows gets the same `schema`."""

    def __init__(self, source: VectorSource, names: Sequence[str] | None = None) -> None:
        name = source.file or "the data"
        pyarrow = optional("pyarrow", "parquet", f"reading the columns of {name}")
        if (schema := source.table_schema()) is None:
            raise InputError(f"{name} is no table, so it has no columns")
        if absent := [key for key in names or () if key not in schema.names]:
            raise InputError(f"{name} has no column {few(absent)}; it has {few(schema.names)}")
        self._source = source
        self.schema: Schema = schema if names is None else pyarrow.schema(map(schema.field, names))

    def reader(self, start: int, stop: int) -> "Callable[[], Table]":
        """What to send to a worker. There it gives rows `start` to `stop`, skipped ones included."""
        if self._source.locations:
            return partial(self._source.part(start, stop).table, start, stop, self.schema)
        # Rows that only this process holds are sent. A pickled slice would take the whole table along.
        table = self._source.table(start, stop, self.schema)
        return table.take(np.arange(len(table))).combine_chunks
