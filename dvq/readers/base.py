"""What a training set is to the rest of dvq: numbered vectors or pictures, which any worker can read."""

import copy
import hashlib
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from dvq.errors import InputError
from dvq.limits import MAX_VALUE, check_width


def digest(items: Iterable[object]) -> str:
    """A short hash of the text of some items."""
    state = hashlib.sha256()
    for item in items:
        state.update(ascii(item).encode() + b"\0")
    return state.hexdigest()[:32]


def checksum(array: np.ndarray) -> int:
    """The CRC-32 of an array's values in row order, with no large copy."""
    value, step = 0, max(1, (1 << 22) // max(1, array[:1].nbytes))
    for start in range(0, len(array), step):
        value = zlib.crc32(np.ascontiguousarray(array[start : start + step]).view(np.uint8).data, value)
    return value


def counted(count: int, noun: str) -> str:
    """Such as "1 picture" or "2,000 vectors"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_vectors(shape: Sequence[int], dtype: np.dtype, name: str) -> None:
    """Refuse an array that is not some rows of real numbers."""
    if len(shape) != 2:
        raise InputError(f"{name} has shape {tuple(shape)}; vectors must be the rows of a 2-D array")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}; vectors must be real numbers")
    if shape[0] < 1:
        raise InputError(f"{name} is empty: it holds no vectors")
    check_width(shape[1], name)


class VectorSource(ABC):
    """Rows of numbers. A source is small to pickle, and safe to read from several threads."""

    shape: tuple[int, int]
    dtype: np.dtype  # in the machine's byte order
    chunk_rows: int = 1  # reads that start and stop at multiples of this waste nothing
    columns: Sequence[str] = ()  # the names of the components, if a table gave them
    locations: Sequence[str] = ()  # what workers must be able to see
    skipped: int = 0  # files in the folders given that hold no vectors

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
        return f"row {row}"


def check_values(rows: np.ndarray, source: VectorSource, start: int) -> None:
    """Refuse NaN, infinity and values too large to square, in the rows of `source` from `start` on."""
    if rows.dtype.kind != "f" or not rows.size:
        return
    # The extremes are NaN if any value is, and need no mask as large as the data.
    limit = np.float64(MAX_VALUE)
    if rows.min() >= -limit and rows.max() <= limit:
        return
    with np.errstate(invalid="ignore"):
        row = int(np.argmin((rows.min(axis=1) >= -limit) & (rows.max(axis=1) <= limit)))
        column = int(np.argmin(np.abs(rows[row]) <= limit))
    place, value = source.describe_row(start + row), rows[row, column]
    if np.isfinite(value):
        raise InputError(
            f"{place} holds {value:.3g}, in column {column}; "
            f"values must lie from {-MAX_VALUE:g} to {MAX_VALUE:g}: rescale the data"
        )
    raise InputError(f"{place} holds {'NaN' if np.isnan(value) else 'infinity'}, in column {column}")


class PictureSource(ABC):
    """Whole pictures. A source is small to pickle, and safe to read from several threads."""

    names: Sequence[str]
    shapes: np.ndarray  # (n, 3): the height, width and channels that `read` gives
    dtype: np.dtype
    locations: Sequence[str] = ()  # what workers must be able to see
    skipped: int = 0  # files in the folders given that are not pictures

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
        return ArraySource(self.read(start, stop), start, self.shape[0])

    @cached_property
    def fingerprint(self) -> str:
        return digest([self.shape, self._rows.dtype.str, checksum(self._rows)])


class JoinedVectors(VectorSource):
    """Several sources of one width, end to end."""

    def __init__(self, sources: Sequence[VectorSource], names: Sequence[str]) -> None:
        for source, name in zip(sources, names, strict=True):
            if source.shape[1] != sources[0].shape[1]:
                raise InputError(
                    f"the vectors of {name} have {source.shape[1]} components, "
                    f"but those of {names[0]} have {sources[0].shape[1]}"
                )
        orders: dict[frozenset[str], tuple[list[str], str]] = {}
        for source, name in zip(sources, names, strict=True):
            order, other = orders.setdefault(frozenset(source.columns), (list(source.columns), name))
            if order != list(source.columns):
                raise InputError(f"{name} has the columns of {other} in another order")
        self._sources, self._names = list(sources), list(names)
        self._starts = np.cumsum([0, *(source.shape[0] for source in sources)])
        self.shape = (int(self._starts[-1]), sources[0].shape[1])
        self.dtype = np.result_type(*{source.dtype for source in sources})
        self.chunk_rows = max(source.chunk_rows for source in sources)
        self.locations = [location for source in sources for location in source.locations]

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
