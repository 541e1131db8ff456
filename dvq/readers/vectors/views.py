"""Sources that are made of other sources."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dvq.errors import InputError
from dvq.limits import check_width
from dvq.readers.account import merged
from dvq.readers.base import VectorSource, digest
from dvq.readers.reading import few

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyarrow import Schema, Table


def _check_alike(sources: Sequence[VectorSource], names: Sequence[str]) -> None:
    tables = [(name, each.components.columns) for each, name in zip(sources, names, strict=True)]
    tables = [(name, columns) for name, columns in tables if columns]
    for name, columns in tables[1:]:
        other, first = tables[0]
        if columns == first:
            continue
        if set(columns) == set(first):
            what = f"the columns of {other} in another order"
        else:
            what = f"the columns {few(columns)}, but {other} has {few(first)}"
        raise InputError(f"{name} has {what}; --column picks the same ones from each")
    for source, name in zip(sources, names, strict=True):
        if source.shape[1] != sources[0].shape[1]:
            raise InputError(
                f"the vectors of {name} have {source.shape[1]} components, "
                f"but those of {names[0]} have {sources[0].shape[1]}"
            )


def end_to_end(frames: Sequence["DataFrame"]) -> "DataFrame":
    """Frames of ids as one. pandas would join int64 with uint64, or with floats, by rounding both."""
    from pandas import concat

    joined = concat(frames, ignore_index=True)
    if any(dtype.kind == "f" for dtype in joined.dtypes):
        for name in joined:
            if len({frame[name].dtype for frame in frames if name in frame}) > 1:
                joined[name] = concat([x.astype(object) for x in frames], ignore_index=True)[name]
    return joined


class JoinedVectors(VectorSource):
    """Several sources of one width, end to end."""

    def __init__(self, sources: Sequence[VectorSource], names: Sequence[str]) -> None:
        _check_alike(sources, names)
        self._sources, self._names = list(sources), list(names)
        self._starts = np.cumsum([0, *(source.shape[0] for source in sources)])
        self.shape = (int(self._starts[-1]), sources[0].shape[1])
        self.dtype = np.result_type(*{source.dtype for source in sources})
        self.chunk_rows = max(source.chunk_rows for source in sources)
        self.locations = [location for source in sources for location in source.locations]
        first = sources[0]
        self.components = next((each for each in sources if each.components.columns), first).components
        self.masked = any(source.masked for source in sources)
        self.left_out = merged(each for source in sources for each in source.left_out)
        self.stored_rows = sum(source.account().stored for source in sources)
        self.is_table = all(source.is_table for source in sources)
        if all(source.id_columns == first.id_columns for source in sources):
            self.id_columns, self.key_columns = first.id_columns, first.key_columns
            self.is_identified = first.is_identified and first.grid is None

    def _overlaps(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """For each source that the range touches: its index, and the range in its own rows."""
        first = int(np.searchsorted(self._starts, start, "right")) - 1
        last = min(int(np.searchsorted(self._starts, stop)), len(self._sources))
        bounds = self._starts[first : last + 1].tolist()
        return [
            (index, max(start, low) - low, min(stop, high) - low)
            for index, (low, high) in enumerate(pairwise(bounds), first)
        ]

    def read(self, start: int, stop: int) -> np.ndarray:
        pieces = [self._sources[index].read(low, high) for index, low, high in self._overlaps(start, stop)]
        if len(pieces) == 1:
            return pieces[0].astype(self.dtype, copy=False)
        return np.concatenate(pieces or [np.empty((0, self.shape[1]), self.dtype)], dtype=self.dtype)

    def part(self, start: int, stop: int) -> VectorSource:
        overlaps, part = self._overlaps(start, stop), copy.copy(self)
        first = overlaps[0][0] if overlaps else 0
        part._sources = [self._sources[index].part(low, high) for index, low, high in overlaps]
        part._names = self._names[first : first + len(overlaps)]
        part._starts = self._starts[first : first + len(overlaps) + 1]
        part.locations = [location for source in part._sources for location in source.locations]
        return part

    @cached_property
    def fingerprint(self) -> str:
        return digest(source.fingerprint for source in self._sources)

    def describe_row(self, row: int) -> str:
        index, within, _ = self._overlaps(row, row + 1)[0]
        return f"row {row} (row {within} of {self._names[index]})"

    def ids(self, start: int, stop: int) -> "DataFrame":
        return self._table(start, stop, lambda source, low, high: source.ids(low, high))

    def places(self, start: int, stop: int) -> "DataFrame":
        return self._table(start, stop, lambda source, low, high: source.places(low, high))

    def table_schema(self) -> "Schema | None":
        from dvq.readers.vectors.schemas import joined_schema

        schemas = [source.table_schema() for source in self._sources]
        return None if any(each is None for each in schemas) else joined_schema(schemas)

    def table(self, start: int, stop: int, schema: "Schema") -> "Table":
        from pyarrow import concat_tables

        pieces = [self._sources[at].table(low, high, schema) for at, low, high in self._overlaps(start, stop)]
        return concat_tables(pieces or [schema.empty_table()])

    def _table(
        self, start: int, stop: int, of: Callable[[VectorSource, int, int], "DataFrame"]
    ) -> "DataFrame":
        return end_to_end([of(self._sources[at], low, high) for at, low, high in self._overlaps(start, stop)])


class SideBySide(VectorSource):
    """Several sources of as many rows, as the columns of one."""

    def __init__(self, sources: Sequence[VectorSource], names: Sequence[str]) -> None:
        for source, name in zip(sources, names, strict=True):
            if source.shape[0] != sources[0].shape[0]:
                raise InputError(
                    f"{name} has {source.shape[0]:,} rows and {names[0]} has {sources[0].shape[0]:,}, "
                    "so they cannot make up one vector"
                )
        self._sources, self.file = list(sources), sources[0].file
        self.shape = (sources[0].shape[0], sum(source.shape[1] for source in sources))
        check_width(self.shape[1], few(names))
        self.dtype = np.result_type(*(source.dtype for source in sources))
        self.chunk_rows = max(source.chunk_rows for source in sources)
        self.locations = [location for source in sources for location in source.locations]
        self.masked = any(source.masked for source in sources)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([source.read(start, stop) for source in self._sources], dtype=self.dtype)

    def part(self, start: int, stop: int) -> VectorSource:
        part = copy.copy(self)
        part._sources = [source.part(start, stop) for source in self._sources]
        return part

    @cached_property
    def fingerprint(self) -> str:
        return digest(source.fingerprint for source in self._sources)


class Folded(VectorSource):
    """A column of numbers, as rows of `width`."""

    def __init__(self, source: VectorSource, width: int, name: str) -> None:
        check_width(width, name)
        if source.shape[1] != 1:
            raise InputError(f"--width is for 1-D data, and {name} has rows of {source.shape[1]}")
        if source.shape[0] % width:
            raise InputError(f"{name} holds {source.shape[0]:,} numbers, which make no whole rows of {width}")
        self._source, self.shape, self.dtype = source, (source.shape[0] // width, width), source.dtype
        self.file, self.locations, self.masked = source.file, source.locations, source.masked
        self.left_out, self.caveats = source.left_out, source.caveats

    def read(self, start: int, stop: int) -> np.ndarray:
        width = self.shape[1]
        return self._source.read(start * width, stop * width).reshape(-1, width)

    def part(self, start: int, stop: int) -> VectorSource:
        part = copy.copy(self)
        part._source = self._source.part(start * self.shape[1], stop * self.shape[1])
        return part

    @property
    def fingerprint(self) -> str:
        return self._source.fingerprint
