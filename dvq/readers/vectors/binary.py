"""Vectors from .npy, .npz, .fvecs, .bvecs and .ivecs files, read a range at a time."""

import os
import struct
import zipfile
import zlib
from functools import cached_property
from tokenize import TokenError
from typing import IO

import numpy as np

from dvq.errors import InputError
from dvq.limits import MAX_WIDTH
from dvq.readers.base import ArraySource, VectorSource, check_vectors, digest
from dvq.storage.locations import Location, absolute, open_file, redact, stamp, suffix

VECS_DTYPES = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}


class FileVectors(VectorSource):
    """Vectors that stay in one file until they are read."""

    def __init__(self, location: Location, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.name = redact(location)
        check_vectors(shape, dtype, self.name)
        self.shape, self.dtype = (shape[0], shape[1]), dtype.newbyteorder("=")
        self.locations = [absolute(location)]

    @cached_property
    def fingerprint(self) -> str:
        return digest([redact(self.locations[0]), stamp(self.locations[0])])

    def describe_row(self, row: int) -> str:
        return f"row {row} of {self.name}"


def _fill(file: IO[bytes], offset: int, array: np.ndarray, name: str) -> None:
    file.seek(offset)
    if array.size and file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:  # type: ignore[attr-defined]
        raise InputError(f"{name} is cut short")


class _Npy(FileVectors):
    def __init__(self, location: Location, file: IO[bytes], end: int) -> None:
        """`file` stands at the start of an array that must end by `end`."""
        shape, self._fortran, self._stored = _npy_header(file, redact(location))
        super().__init__(location, shape, self._stored)
        self._offset = file.tell()
        if shape[0] * shape[1] * self.dtype.itemsize > end - self._offset:
            raise InputError(f"{self.name} is cut short: it is too small for its {shape[0]:,} vectors")
        self.spare_bytes = end - self._offset - shape[0] * shape[1] * self.dtype.itemsize

    def read(self, start: int, stop: int) -> np.ndarray:
        with open_file(self.locations[0]) as file:
            return self.read_from(file, start, stop)

    def read_from(self, file: IO[bytes], start: int, stop: int) -> np.ndarray:
        (total, width), size = self.shape, self.dtype.itemsize
        rows = np.empty(
            (max(0, min(stop, total) - start), width), self._stored, "F" if self._fortran else "C"
        )
        if self._fortran:
            for column in range(width):
                _fill(file, self._offset + (column * total + start) * size, rows[:, column], self.name)
        else:
            _fill(file, self._offset + start * width * size, rows, self.name)
        return rows.astype(self.dtype, order="C", copy=False)


def _npy_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{name} is not a NumPy array file, or its header is damaged") from None
    return ((*shape, 1) if len(shape) == 1 else shape), fortran, dtype


def open_npy(location: Location) -> VectorSource:
    """The rows of a .npy file. A 1-D array is a set of scalars."""
    with open_file(location) as file:
        end = file.seek(0, os.SEEK_END)
        file.seek(0)
        source = _Npy(location, file, end)
    if source.spare_bytes:
        raise InputError(f"{source.name} goes on after its array: save each array to a file of its own")
    return source


def _only_matrix(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if "format.npy" in (names := archive.namelist()) and "data.npy" in names:
        raise InputError(f"{name} holds a sparse matrix; save it as a dense array")
    matrices = []
    for member in members:
        with archive.open(member) as file:
            shape = _npy_header(file, name)[0]
        if len(shape) == 2 and shape[1] != 1:
            matrices.append(member)
    if len(candidates := matrices or members) != 1:
        listed = ", ".join(member.filename.removesuffix(".npy") for member in candidates) or "none"
        raise InputError(f"{name} must hold exactly one 2-D array of vectors; it holds: {listed}")
    return candidates[0]


def open_npz(location: Location) -> VectorSource:
    """The rows of the one 2-D array in a .npz file. If compressed, it is loaded whole."""
    name = redact(location)
    with open_file(location) as file:
        try:
            archive = zipfile.ZipFile(file)
            member = _only_matrix(archive, name)
            if member.compress_type != zipfile.ZIP_STORED:
                with archive.open(member) as packed:
                    source = _Npy(location, packed, member.file_size)
                    return ArraySource(source.read_from(packed, 0, source.shape[0]))
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{name} is not a .npz file, or is damaged: {error}") from None
        # A member follows its 30-byte header, which ends with the lengths of two more fields.
        file.seek(member.header_offset + 26)
        start = file.seek(member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))
        return _Npy(location, file, start + member.file_size)


class VecsFile(FileVectors):
    """The TEXMEX formats: each vector follows its width, a little-endian int32."""

    def __init__(self, location: Location) -> None:
        name, ending = redact(location), suffix(location)
        with open_file(location) as file:
            width = int.from_bytes(file.read(4), "little", signed=True)
            size = file.seek(0, os.SEEK_END)
        if not size:
            raise InputError(f"{name} is empty: it holds no vectors")
        if not 1 <= width <= MAX_WIDTH:
            raise InputError(
                f"{name} is not a {ending} file: it gives a width of {width:,}, not 1 to {MAX_WIDTH:,}"
            )
        self._record = np.dtype([("width", "<i4"), ("values", VECS_DTYPES[ending], (width,))])
        rows, rest = divmod(size, self._record.itemsize)
        if rest:
            raise InputError(f"{name} is cut short, or its vectors are not all {width} wide")
        super().__init__(location, (rows, width), np.dtype(VECS_DTYPES[ending]))

    def read(self, start: int, stop: int) -> np.ndarray:
        records = np.empty(max(0, min(stop, self.shape[0]) - start), self._record)
        with open_file(self.locations[0]) as file:
            _fill(file, start * self._record.itemsize, records, self.name)
        if len(wrong := np.flatnonzero(records["width"] != self.shape[1])):
            found = records["width"][wrong[0]]
            raise InputError(f"{self.describe_row(start + wrong[0])} has width {found}, not {self.shape[1]}")
        return np.ascontiguousarray(records["values"], self.dtype)
