"""What a training set is to the rest of dvq: numbered vectors or pictures, which any worker can read."""

import hashlib
import logging
import warnings
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.limits import MAX_VALUE, check_width
from dvq.readers.account import Account, LeftOut, in_brief
from dvq.readers.reading import Components, counted, few
from dvq.storage.locations import redact
from dvq.storage.place import Place

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyarrow import Schema, Table

    from dvq.readers.cubes.grid import Grid


_CHECKED_BYTES = 1 << 22  # copied at a time, where rows do not lie in order


class NoRows(InputError):
    """A whole file that holds no vectors. Among others, it is passed over."""


def digest(items: Iterable[object]) -> str:
    """A short hash of the text of some items."""
    state = hashlib.sha256()
    for item in items:
        state.update(ascii(item).encode() + b"\0")
    return state.hexdigest()[:32]


def file_fingerprint(file: Place, deleted: bytes = b"") -> str:
    """Text that changes when a file is written again, or when its table deletes more of its rows."""
    return digest([redact(file.address), file.stamp(), *[deleted] * bool(deleted)])


def checksum(array: np.ndarray) -> int:
    """The CRC-32 of an array's values in row order, with no large copy."""
    value, step = 0, max(1, _CHECKED_BYTES // max(1, array[:1].nbytes))
    for start in range(0, len(array), step):
        value = zlib.crc32(np.ascontiguousarray(array[start : start + step]).view(np.uint8).data, value)
    return value


def check_vectors(shape: Sequence[int], dtype: np.dtype, name: str) -> None:
    """Refuse an array that is not some rows of real numbers."""
    if len(shape) != 2:
        advice = (
            "--features dim_N names the axis that makes up a vector" if shape[1:] else "--width N cuts it"
        )
        raise InputError(
            f"{name} has shape {tuple(shape)}; vectors must be the rows of a 2-D array: {advice}"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}; vectors must be real numbers")
    if shape[0] < 1:
        raise NoRows(f"{name} is empty: it holds no vectors")
    check_width(shape[1], name)


class _Listed:
    files: int = 0  # that were opened; none for data in memory
    other_files: tuple[LeftOut, ...] = ()  # those in the folders given that are not read

    @property
    def skipped(self) -> int:
        return sum(each.count for each in self.other_files)


class VectorSource(_Listed, ABC):
    """Rows of numbers. A source is small to pickle, and safe to read from several threads."""

    shape: tuple[int, int]
    dtype: np.dtype  # in the machine's byte order
    chunk_rows: int = 1  # reads that start and stop at multiples of this waste nothing
    locations: Sequence[str] = ()  # what workers must be able to see
    file: str | None = None  # how messages and tables of labels name the one file that holds the rows

    components = Components()
    grid: "Grid | None" = None  # where the rows lie, if the data has named dimensions
    grids: "Sequence[Grid]" = ()  # instead, those of several cubes that follow each other
    id_columns: tuple[str, ...] = ()  # what `ids` gives
    key_columns: tuple[str, ...] = ()  # those of them that are the keys of a partition, as in `site=a/`
    is_identified = False  # whether those tell rows apart, with no need of the file and the row
    is_flat = False  # whether the data is 1-D
    is_table = False  # whether its columns can be chosen
    masked = False  # whether NaN stands for what the data itself marks as missing
    skips = False  # whether rows with NaN are left out, and not refused

    stored_rows: int | None = None  # in the files, where that is counted apart from `shape`
    left_out: tuple[LeftOut, ...] = ()  # Rows that are named here are not among those of `shape`.
    caveats: tuple[str, ...] = ()  # guesses to warn of: once, however many files share them

    def __str__(self) -> str:
        return f"{counted(self.shape[0], 'vector')} of {counted(self.shape[1], 'component')}, {self.dtype}"

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, in the source's dtype. The result may be a view: do not write to it."""

    def part(self, start: int, stop: int) -> "VectorSource":
        """What a worker needs to `read` within this range. Rows keep their numbers."""
        return self

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the data does, as far as can be known cheaply."""

    def describe_row(self, row: int) -> str:
        """How a message names a row."""
        return f"row {row}" + (f" of {self.file}" if self.file else "")

    def ids(self, start: int, stop: int) -> "DataFrame":
        """The `id_columns` of some rows."""
        assert self.grid is not None
        return self.grid.ids(start, stop)[list(self.id_columns)]

    def places(self, start: int, stop: int) -> "DataFrame":
        """The file of some rows, if they have one, and their numbers within it."""
        from pandas import DataFrame

        file = {"file": self.file.encode(errors="replace").decode()} if self.file else {}
        return DataFrame(file | {"row": np.arange(start, stop)})

    def table_schema(self) -> "Schema | None":
        """All the columns of a table. `dvq.readers.whole_rows` is the way to read them."""
        return None

    def table(self, start: int, stop: int, schema: "Schema") -> "Table":
        """Some columns of some rows, in these types. A column that this source lacks is null."""
        raise NotImplementedError

    def account(self, missing: int = 0) -> Account:
        """Where the rows went, given how many of `shape` were skipped. Raises unless they add up."""
        reason = f"with {'masked' if self.masked else 'missing'} values"
        stored = self.shape[0] if self.stored_rows is None else self.stored_rows
        return Account(
            stored, self.shape[0] - missing, LeftOut.unnamed("row", reason, missing) + self.left_out
        )

    def described_as(self, other: "VectorSource") -> Self:
        """This source, which holds the rows of another, with all that is known of them."""
        for key in _DESCRIPTION:
            setattr(self, key, getattr(other, key))
        return self


_DESCRIPTION = (
    "file",
    "is_table",
    "components",
    "grid",
    "id_columns",
    "key_columns",
    "is_identified",
    "masked",
    "stored_rows",
    "left_out",
    "caveats",
)


def what_was_read(source: "VectorSource | PictureSource", missing: int = 0) -> str:
    """One line: the rows, the width, the columns or variables, and whatever was left out."""
    left = [counted(source.skipped, "other file")] * bool(source.skipped)
    if isinstance(source, PictureSource):
        text = str(source)
    else:
        account = source.account(missing)
        count, width = counted(account.used, "vector"), counted(source.shape[1], "component")
        origin = str(source.components)
        text = f"{count} of {width}, {source.dtype}" + (
            f", {'' if origin.startswith('along ') else 'from '}{origin}" if origin else ""
        )
        if source.grid and source.components.is_cube:
            text += f", one for each ({', '.join(source.grid.dims)})"
        left = [*in_brief(account.left_out), *left]
    return text + (f"; left out: {'; '.join(left)}" if left else "")


def say_read(source: "VectorSource | PictureSource", missing: int = 0) -> None:
    """Check the account of vectors, of which `missing` were skipped, and log `what_was_read`."""
    if not isinstance(source, VectorSource):
        return
    logging.getLogger("dvq").info("Read %s", what_was_read(source, missing))
    if 2 * missing > source.shape[0]:
        message = (
            f"{missing:,} of {source.shape[0]:,} rows are left out, since each has a missing value, and "
            f"{source.shape[0] - missing:,} are used; `dvq info` shows which components lack values"
        )
        warnings.warn(message, DvqWarning, stacklevel=2)


def missing_rows(rows: np.ndarray) -> np.ndarray | None:
    """Which rows hold NaN; None if none does."""
    if rows.dtype.kind != "f" or not rows.size or not np.isnan(rows.min()):
        return None
    return np.asarray(np.isnan(rows).any(axis=1))


def with_nan(dtype: np.dtype) -> np.dtype:
    """The smallest type that holds both NaN and the values of a type."""
    return dtype if dtype.kind == "f" else np.promote_types(dtype, np.float32)


def unusable(rows: np.ndarray) -> np.ndarray:
    """Which rows hold NaN, infinity or a value that is too large to square."""
    limit = np.float64(MAX_VALUE)
    if rows.dtype == np.float16:  # NumPy compares these slowly. Only NaN and infinity have a full exponent.
        return np.asarray((rows.view(np.uint16) & 0x7FFF).max(axis=1, initial=0) >= 0x7C00)
    # The extremes are NaN if any value is, and need no mask as large as the data.
    if rows.dtype.kind != "f" or (rows.min(initial=0) >= -limit and rows.max(initial=0) <= limit):
        return np.zeros(len(rows), bool)
    with np.errstate(invalid="ignore"):
        return ~((rows.min(axis=1) >= -limit) & (rows.max(axis=1) <= limit))


SKIP_ADVICE = "; --missing skip leaves such rows out"


def check_values(rows: np.ndarray, source: VectorSource, start: int, kept: np.ndarray | None = None) -> None:
    """Refuse NaN, infinity and values too large to square, in the rows of `source` from `start` on.

    If `rows` are only some of those, `kept` marks which.
    """
    if not (refused := unusable(rows)).any():
        return
    row = int(refused.argmax())
    with np.errstate(invalid="ignore"):
        column = int(np.argmin(np.abs(rows[row]) <= np.float64(MAX_VALUE)))
    place = source.describe_row(start + (row if kept is None else int(np.flatnonzero(kept)[row])))
    value, names = rows[row, column], source.components.columns
    where = f"in column {few([names[column]]) if len(names) == rows.shape[1] else column}"
    if np.isfinite(value):
        raise InputError(
            f"{place} holds {value:.3g}, {where}; "
            f"values must lie from {-MAX_VALUE:g} to {MAX_VALUE:g}: rescale the data"
        )
    if np.isnan(value):
        raise InputError(f"{place} holds NaN, {where}{SKIP_ADVICE}")
    raise InputError(f"{place} holds infinity, {where}")


class PictureSource(_Listed, ABC):
    """Whole pictures. A source is small to pickle, and safe to read from several threads."""

    names: Sequence[str]
    shapes: np.ndarray  # (n, 3): the height, width and channels that `read` gives
    dtype: np.dtype
    locations: Sequence[str] = ()  # what workers must be able to see

    def __len__(self) -> int:
        return len(self.shapes)

    def __str__(self) -> str:
        kinds = " and ".join("grey" if count == 1 else "colour" for count in np.unique(self.shapes[:, 2]))
        pixels = counted(int(self.shapes[:, :2].prod(axis=1).sum()), "pixel")
        return f"{counted(len(self), 'picture')}, {kinds}, {8 * self.dtype.itemsize} bits, {pixels}"

    @abstractmethod
    def read(self, index: int) -> np.ndarray:
        """One picture, (h, w, c), in the source's dtype."""

    def part(self, start: int, stop: int) -> "PictureSource":
        """What a worker needs to `read` pictures `start` to `stop`, by the same indices, and no more."""
        return self

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the pictures do, as far as can be known cheaply."""


class ArraySource(VectorSource):
    """Vectors in memory. `rows` may be only those from `first` on, of `total`."""

    def __init__(self, rows: np.ndarray, first: int = 0, total: int | None = None) -> None:
        self._rows, self._first = rows, first
        self.shape = (len(rows) if total is None else total, rows.shape[1])
        self.dtype = rows.dtype.newbyteorder("=")

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[0])
        if start < self._first or stop > self._first + len(self._rows):
            raise IndexError(f"rows {start} to {stop} are outside this part")
        return self._rows[start - self._first : stop - self._first].astype(self.dtype, copy=False)

    def part(self, start: int, stop: int) -> VectorSource:
        part = ArraySource(self.read(start, stop), start, self.shape[0])
        part.file, part.components = self.file, Components(self.components.columns)
        return part

    @cached_property
    def fingerprint(self) -> str:
        return digest([self.shape, self._rows.dtype.str, checksum(self._rows)])
