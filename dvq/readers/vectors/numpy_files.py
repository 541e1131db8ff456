"""Vectors from .npy and .npz files."""

import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from tokenize import TokenError
from typing import IO

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import ArraySource, VectorSource
from dvq.readers.reading import Reading
from dvq.readers.vectors.binary import BFLOAT16, RawArray
from dvq.readers.vectors.memory import SparseRows, open_object
from dvq.readers.vectors.variables import open_variables
from dvq.storage.place import Place


def _header(opened: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(opened) == (1, 0) else npy.read_array_header_2_0
        return read(opened)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{name} is not a NumPy array file, or its header is damaged") from None


def _array(file: Place, opened: IO[bytes], end: int) -> RawArray:
    """`opened` stands at the header of an array that must end by `end`."""
    shape, fortran, stored = _header(opened, file.name)
    source = RawArray(file, shape, stored, opened.tell(), end, fortran)
    source.caveats = ("its values of two bytes have no type, and are read as bfloat16",) * (
        stored == BFLOAT16
    )
    return source


@contextmanager
def _mapped(file: Place) -> Iterator[np.ndarray]:
    yield np.load(file.address, mmap_mode="r")


def _loaded_cube(opened: IO[bytes], file: Place, reading: Reading) -> VectorSource:
    """The cells of an array that cannot be mapped."""
    try:
        values = np.lib.format.read_array(opened)
    except (ValueError, EOFError) as error:
        raise InputError(f"{file.name} is cut short, or holds no numbers: {error}") from None
    source = open_object(values, reading.of_one_array())
    source.file = file.name
    return source


def open_npy(file: Place, reading: Reading) -> VectorSource:
    """The rows of a .npy file. A 1-D array is a set of scalars."""
    with file.open() as opened:
        shape, _, dtype = _header(opened, file.name)
        if reading.takes_as_cube(len(shape)):
            from dvq.readers.cubes.lazy_arrays import Stored
            from dvq.readers.cubes.rows import open_stored

            if file.is_remote:
                opened.seek(0)
                return _loaded_cube(opened, file, reading)
            return open_stored(Stored(partial(_mapped, file), file.name, shape, dtype), file, reading)
        end = opened.seek(0, os.SEEK_END)
        opened.seek(0)
        source = _array(file, opened, end)
    if source.spare_bytes:
        raise InputError(f"{file.name} goes on after its array: save each array to a file of its own")
    return source


def _member(
    file: Place, opened: IO[bytes], archive: zipfile.ZipFile, reading: Reading, key: str
) -> VectorSource:
    with archive.open(member := archive.getinfo(f"{key}.npy")) as packed:
        if reading.takes_as_cube(len(_header(packed, file.name)[0])):
            packed.seek(0)
            return _loaded_cube(packed, file, reading)
    if member.compress_type != zipfile.ZIP_STORED:
        with archive.open(member) as packed:
            array = _array(file, packed, member.file_size)
            source = ArraySource(array.read_from(packed, 0, array.shape[0])).described_as(array)
            source.is_flat = array.is_flat
            return source
    # A member follows its 30-byte header, which ends with the lengths of two more fields.
    opened.seek(member.header_offset + 26)
    start = opened.seek(member.header_offset + 30 + sum(struct.unpack("<HH", opened.read(4))))
    return _array(file, opened, start + member.file_size)


def _sparse(file: Place, opened: IO[bytes]) -> VectorSource:
    from scipy.sparse import load_npz

    opened.seek(0)
    try:
        source = SparseRows(load_npz(opened), file.name)
    except (ValueError, KeyError, NotImplementedError) as error:
        raise InputError(f"{file.name} is not a whole SciPy sparse matrix: {error}") from None
    source.file = file.name
    return source


def open_npz(file: Place, reading: Reading) -> VectorSource:
    """The rows of an array or a sparse matrix in a .npz file. What is compressed is loaded whole."""
    with file.open() as opened:
        try:
            archive, shapes = zipfile.ZipFile(opened), {}
            if {"format.npy", "data.npy", "shape.npy"} <= set(archive.namelist()):
                return _sparse(file, opened)
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        shapes[name.removesuffix(".npy")] = _header(member, file.name)[0]
            return open_variables(
                shapes, partial(_member, file, opened, archive, reading), file.name, reading
            )
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{file.name} is not a .npz file, or is damaged: {error}") from None
