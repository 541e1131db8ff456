"""Vectors that lie in a file as plain numbers, read a range at a time."""

import os
from functools import cached_property
from typing import IO, Any

import numpy as np

from dvq.errors import InputError
from dvq.limits import MAX_WIDTH
from dvq.readers.base import NoRows, VectorSource, check_vectors, file_fingerprint
from dvq.readers.reading import Reading
from dvq.readers.vectors.formats import content_suffix
from dvq.storage.place import Place

_VECS_DTYPES = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}
_BIN_DTYPES = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}
BFLOAT16 = np.dtype("V2")  # NumPy has no such type, and saves ml_dtypes' as this.


class FileVectors(VectorSource):
    """Vectors that stay in one file until they are read."""

    _deleted = b""  # what its table says of its rows

    def __init__(self, file: Place, shape: tuple[int, ...], dtype: np.dtype) -> None:
        check_vectors(shape, dtype, file.name)
        self.shape, self.dtype = (shape[0], shape[1]), dtype.newbyteorder("=")
        self.place, self.file, self.locations = file, file.name, [file.address]

    @cached_property
    def fingerprint(self) -> str:
        return file_fingerprint(self.place, self._deleted)


def _fill(opened: Any, offset: int, array: np.ndarray, name: str) -> None:
    opened.seek(offset)
    if array.size and opened.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
        raise InputError(f"{name} is cut short")


class RawArray(FileVectors):
    """An array that lies from `offset` to no further than `end`. A 1-D one is a column."""

    def __init__(
        self,
        file: Place,
        shape: tuple[int, ...],
        stored: np.dtype,
        offset: int,
        end: int,
        fortran: bool = False,
    ) -> None:
        self.is_flat = len(shape) == 1
        dtype = np.dtype(np.float32) if stored == BFLOAT16 else stored
        super().__init__(file, (*shape, 1) if self.is_flat else shape, dtype)
        self._stored, self._offset, self._fortran = stored, offset, fortran
        self.spare_bytes = end - offset - self.shape[0] * self.shape[1] * stored.itemsize
        if self.spare_bytes < 0:
            raise InputError(f"{file.name} is cut short: it is too small for its {shape[0]:,} vectors")

    def read(self, start: int, stop: int) -> np.ndarray:
        with self.place.open() as opened:
            return self.read_from(opened, start, stop)

    def read_from(self, opened: IO[bytes], start: int, stop: int) -> np.ndarray:
        (total, width), size, name = self.shape, self._stored.itemsize, self.place.name
        rows = np.empty(
            (max(0, min(stop, total) - start), width), self._stored, "F" if self._fortran else "C"
        )
        if self._fortran:
            for column in range(width):
                _fill(opened, self._offset + (column * total + start) * size, rows[:, column], name)
        else:
            _fill(opened, self._offset + start * width * size, rows, name)
        if self._stored == BFLOAT16:  # the upper half of a float32
            return (np.ascontiguousarray(rows).view("<u2").astype(np.uint32) << 16).view(np.float32)
        return rows.astype(self.dtype, order="C", copy=False)


def open_bin(file: Place, _: Reading) -> VectorSource:
    """The formats of big-ann-benchmarks and DiskANN: the rows and the width as uint32, then the values."""
    with file.open() as opened:
        header, end = opened.read(8), opened.seek(0, os.SEEK_END)
    rows, width = (int.from_bytes(header[at : at + 4], "little") for at in (0, 4))
    stored = np.dtype(_BIN_DTYPES[ending := content_suffix(file.name)])
    if end != (expected := 8 + rows * width * stored.itemsize):
        raise InputError(
            f"{file.name} is cut short, or is not a {ending} file: its header gives {rows:,} rows of "
            f"{width:,}, which take {expected:,} bytes, and it has {end:,}"
        )
    return RawArray(file, (rows, width), stored, 8, end)


class VecsFile(FileVectors):
    """The TEXMEX formats: each vector follows its width, a little-endian int32."""

    def __init__(self, file: Place, _: Reading) -> None:
        with file.open() as opened:
            width = int.from_bytes(opened.read(4), "little", signed=True)
            size = opened.seek(0, os.SEEK_END)
        ending = content_suffix(file.name)
        if not size:
            raise NoRows(f"{file.name} is empty: it holds no vectors")
        if not 1 <= width <= MAX_WIDTH:
            raise InputError(
                f"{file.name} is not a {ending} file: it gives a width of {width:,}, not 1 to {MAX_WIDTH:,}"
            )
        self._record = np.dtype([("width", "<i4"), ("values", _VECS_DTYPES[ending], (width,))])
        rows, rest = divmod(size, self._record.itemsize)
        if rest:
            raise InputError(f"{file.name} is cut short, or its vectors are not all {width} wide")
        super().__init__(file, (rows, width), np.dtype(_VECS_DTYPES[ending]))

    def read(self, start: int, stop: int) -> np.ndarray:
        records = np.empty(max(0, min(stop, self.shape[0]) - start), self._record)
        with self.place.open() as opened:
            _fill(opened, start * self._record.itemsize, records, self.place.name)
        if len(wrong := np.flatnonzero(records["width"] != self.shape[1])):
            found = records["width"][wrong[0]]
            raise InputError(f"{self.describe_row(start + wrong[0])} has width {found}, not {self.shape[1]}")
        return np.ascontiguousarray(records["values"], self.dtype)
