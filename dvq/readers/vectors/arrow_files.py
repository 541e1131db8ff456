"""One part of a table, in a Parquet or Arrow file: its live rows, with the columns that it only implies."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.base import NoRows
from dvq.readers.membership import Membership
from dvq.readers.vectors.cursors import Cursors
from dvq.storage.locations import redact
from dvq.storage.place import Place

if TYPE_CHECKING:
    from pyarrow import Array, RecordBatch, Schema, parquet


_BUFFER_BYTES = 1 << 20  # With no buffer, pyarrow loads a column of a whole row group.


class _Cursor(NamedTuple):
    """Where a read stopped within a group of rows: the batch from `row` on, and those after it."""

    row: int
    batch: "RecordBatch"
    rest: Iterator["RecordBatch"]


# A row group decodes only from its start and may hold gigabytes, so a read goes on from an earlier one.
_CURSORS = Cursors[_Cursor]()


class Part(ABC):
    """A file of record batches, decoded one at a time."""

    what: str

    def __init__(self, file: Place, membership: Membership) -> None:
        self.place, self.deleted = file, membership.deleted
        self._token = uuid.uuid4()  # the same in each task's copy
        pyarrow = optional("pyarrow", "parquet", file.name)
        schema, sizes = self._survey()
        self._stored_starts = np.cumsum([0, *sizes])
        self.stored_rows = int(self._stored_starts[-1])
        self.starts = self._stored_starts - np.searchsorted(self._deleted, self._stored_starts)
        if not self.starts[-1]:
            raise NoRows(f"{file.name} is empty: it holds no vectors")
        if len(set(schema.names)) != len(schema):
            raise InputError(f"{file.name} has two columns of the same name")
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.index_names = [each for each in index if isinstance(each, str)]
        self._stored_names = set(schema.names)
        self.keys = {name: value for name, value in membership.keys if name not in self._stored_names}
        # pandas keeps an index of evenly spaced numbers in the metadata alone.
        self.ranges: dict[str, range] = {}
        for each in index:
            if isinstance(each, dict) and each.get("name") and str(each["name"]) not in self._stored_names:
                numbers = range(each["start"], each["stop"], each["step"])
                if len(numbers) == self.stored_rows:  # A part may carry the metadata of the whole.
                    self.ranges[str(each["name"])] = numbers
        self.schema = schema.remove_metadata()
        for name in self.ranges:
            self.schema = self.schema.append(pyarrow.field(name, pyarrow.int64()))
        for name, value in self.keys.items():
            self.schema = self.schema.append(pyarrow.field(name, value.type))

    @property
    def _deleted(self) -> np.ndarray:
        return np.frombuffer(self.deleted, np.int64)

    @abstractmethod
    def _survey(self) -> tuple["Schema", list[int]]:
        """The schema, and the rows of each group at which a read can start."""

    @abstractmethod
    def _stored(self, group: int, names: Sequence[str], size: int) -> Iterator["RecordBatch"]:
        """Some of the file's columns from a group on, in batches of `size` rows where there is a choice."""

    @contextmanager
    def _errors(self) -> Iterator[None]:
        from pyarrow import ArrowException

        try:
            yield
        except (ArrowException, OSError, UnicodeError, StopIteration) as error:
            if self.place.is_remote and getattr(error, "errno", None):
                raise  # the storage's
            raise InputError(
                f"{self.place.name} is not {self.what}, or is damaged: {redact(str(error))}"
            ) from None

    def batches(self, group: int, names: Sequence[str], size: int) -> Iterator["RecordBatch"]:
        """The live rows of some columns, from a group on. A column that this part lacks is null."""
        import pyarrow as pa

        from dvq.readers.vectors.schemas import joined_schema

        first, deleted = int(self._stored_starts[group]), self._deleted
        for batch in self._stored(group, [name for name in names if name in self._stored_names], size):
            last = first + len(batch)
            if batch.num_columns < len(names):
                batch = pa.record_batch([self._column(batch, name, first, last) for name in names], names)
            if len(gone := deleted[slice(*np.searchsorted(deleted, [first, last]))]):
                batch = batch.cast(joined_schema([batch.schema])).take(
                    np.delete(np.arange(last - first), gone - first)
                )
            first = last
            yield batch

    def _column(self, batch: "RecordBatch", name: str, first: int, last: int) -> "Array":
        import pyarrow as pa

        if name in self._stored_names:
            return batch.column(name)
        if name in self.ranges:
            numbers = self.ranges[name][first:last]
            return pa.array(np.arange(numbers.start, numbers.stop, numbers.step))
        return pa.repeat(self.keys.get(name), last - first)

    def slices(
        self, start: int, stop: int, names: Sequence[str], size: int
    ) -> Iterator[tuple[int, "RecordBatch"]]:
        """The batches of a range that is not empty, each with its first row."""
        group, key = int(np.searchsorted(self.starts, start, "right")) - 1, (self._token, *names)
        if (cursor := _CURSORS.take(key, int(self.starts[group]), start)) is None:
            rest = self.batches(group, names, size)
            cursor = _Cursor(int(self.starts[group]), next(rest, ()), rest)
        at = cursor.row
        for batch in chain([cursor.batch], cursor.rest):
            low, high = max(at, start), min(at + len(batch), stop)
            if low < high:
                yield low, batch.slice(low - at, high - low)
            if high == stop:
                if stop not in self.starts:
                    _CURSORS.put(key, at, _Cursor(at, batch, cursor.rest))
                return
            at += len(batch)
        raise InputError(f"{self.place.name} is cut short")


class ParquetFile(Part):
    what = "a Parquet file"

    @contextmanager
    def _opened(self) -> Iterator["parquet.ParquetFile"]:
        library = optional("pyarrow.parquet", "parquet", self.place.name)
        with self.place.open() as opened, self._errors():
            yield library.ParquetFile(
                opened, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )

    def _survey(self) -> tuple["Schema", list[int]]:
        with self._opened() as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            return file.schema_arrow, [group.num_rows for group in groups]

    def _stored(self, group: int, names: Sequence[str], size: int) -> Iterator["RecordBatch"]:
        with self._opened() as file:
            for at in range(group, file.num_row_groups):
                yield from file.iter_batches(size, [at], list(names), use_threads=False)


class ArrowFile(Part):
    """Arrow's file format, which is Feather's; or its stream format, as Hugging Face's datasets save it."""

    what = "an Arrow file"

    def _from(self, group: int) -> Iterator["RecordBatch"]:
        import pyarrow

        with self.place.open() as opened, self._errors():
            is_file = opened.read(6) == b"ARROW1"
            opened.seek(0)
            # In a mapped file, passing over a batch or a column costs nothing.
            data = opened if self.place.is_remote else pyarrow.memory_map(self.place.address)
            if is_file:
                reader = pyarrow.ipc.open_file(data)
                yield from map(reader.get_batch, range(group, reader.num_record_batches))
            else:
                yield from islice(pyarrow.ipc.open_stream(data), group, None)

    def _survey(self) -> tuple["Schema", list[int]]:
        found = [(batch.schema, len(batch)) for batch in self._from(0)]
        return found[0][0] if found else None, [size for _, size in found]

    def _stored(self, group: int, names: Sequence[str], size: int) -> Iterator["RecordBatch"]:
        return (batch.select(list(names)) for batch in self._from(group))
