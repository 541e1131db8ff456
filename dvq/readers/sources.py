"""Whatever a user names as data, opened as one source of vectors or of pictures."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import ArraySource, JoinedVectors, PictureSource, VectorSource, check_vectors
from dvq.readers.pictures.files import PICTURE_FORMATS
from dvq.readers.pictures.sets import Entry, PictureSet, file_entry
from dvq.readers.vectors import binary
from dvq.readers.vectors.parquet import ParquetFile
from dvq.readers.vectors.text import read_table
from dvq.storage import publish, schema
from dvq.storage.locations import (
    Location,
    absolute,
    expand,
    find_files,
    is_folder,
    is_zarr,
    map_files,
    open_file,
    redact,
    suffix,
)
from dvq.storage.outputs import open_zarr


def _open_text(location: Location) -> VectorSource:
    rows, columns = read_table(location)
    check_vectors(rows.shape, rows.dtype, redact(location))
    source = ArraySource(rows)
    source.columns = columns
    return source


_Opener = Callable[[Location], VectorSource]
_BINARY: dict[str, _Opener] = {
    ".npy": binary.open_npy,
    ".npz": binary.open_npz,
    **dict.fromkeys(binary.VECS_DTYPES, binary.VecsFile),
    **dict.fromkeys((".parquet", ".pq"), ParquetFile),
}
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".data")
_SIGNATURES: dict[bytes, _Opener] = {b"\x93NUMPY": binary.open_npy, b"PAR1": ParquetFile}


def open_source(
    data: Any, grey: bool = False, crop: Sequence[int] | None = None
) -> PictureSource | VectorSource:
    """Open a location, a list of them, a zarr array or a 2-D NumPy array, reading only headers where it can.

    `grey` makes pictures grey, and `crop=(width, height)` keeps the top left of each.
    """
    if isinstance(data, str | os.PathLike):
        data = [data]
    source: PictureSource | VectorSource
    if isinstance(data, PictureSource | VectorSource):
        source = data
    elif isinstance(data, list | tuple) and all(isinstance(item, str | os.PathLike) for item in data):
        source = _open_locations(data, grey, crop)
    else:
        source = _open_array(data)
    if isinstance(source, VectorSource) and (grey or crop is not None):
        raise InputError(f"{'grey' if grey else 'crop'} applies to pictures, and the data is vectors")
    return source


def _open_array(data: Any) -> VectorSource:
    if type(data).__module__.startswith("zarr."):
        from dvq.readers.vectors.zarr_arrays import ZarrVectors

        return ZarrVectors(_only_array(data, "the zarr group"))
    if np.ma.is_masked(data):
        raise InputError("the array has masked values: fill them, or drop their rows")
    try:
        rows = np.asarray(data)
    except ValueError:
        raise InputError("the rows of the data differ in length") from None
    check_vectors(rows.shape, rows.dtype, "the array")
    return ArraySource(rows)


def _only_array(node: Any, name: str) -> Any:
    if not hasattr(node, "arrays"):
        return node
    found = {key: array for key, array in node.arrays() if array.ndim == 2}
    if len(found) != 1:
        advice = f"{', '.join(sorted(found))}. Add one's name to the path" if found else "none"
        raise InputError(f"{name} must hold exactly one 2-D array; it holds {advice}")
    return found.popitem()[1]


def _open_zarr(location: Location) -> VectorSource | list[Entry]:
    from dvq.readers.store import read_store
    from dvq.readers.vectors.zarr_arrays import ZarrVectors

    node: Any = open_zarr(location)
    if schema.FORMAT in node.attrs and hasattr(node, "arrays"):
        return read_store(node, location)
    return ZarrVectors(_only_array(node, redact(location)), absolute(location))


def _open_file(location: str) -> VectorSource | list[Entry]:
    ending = suffix(location)
    if ending in _BINARY:
        return _BINARY[ending](location)
    if ending in _TEXT:
        return _open_text(location)
    if ending in PICTURE_FORMATS:
        return [file_entry(location)]
    with open_file(location) as file:
        start = file.read(8)
    for signature, opener in _SIGNATURES.items():
        if start.startswith(signature):
            return opener(location)
    try:
        return [file_entry(location)]
    except InputError as error:
        if "is not a picture" not in str(error):
            raise
    kinds = ", ".join([*_BINARY, *_TEXT])
    raise InputError(f"{redact(location)} is not a picture, a zarr store or a vector file ({kinds})")


def _folder_files(folder: Location) -> tuple[list[str], int]:
    """A folder's pictures or binary vector files. Text counts only where there are none: it may be notes."""
    for suffixes in ({*PICTURE_FORMATS, *_BINARY}, (".csv", ".tsv"), _TEXT):
        files, skipped = find_files(folder, suffixes)
        if files:
            return files, skipped
    others = f" (other files: {skipped:,})" if skipped else ""
    raise InputError(f"the folder {redact(folder)} holds no pictures or vector files{others}")


def _open_locations(
    locations: Sequence[Location], grey: bool, crop: Sequence[int] | None
) -> PictureSource | VectorSource:
    if not locations:
        raise InputError("no data was given")
    opened: list[tuple[str, VectorSource | list[Entry]]] = []
    skipped = 0
    for location in expand(locations):
        if is_zarr(publish.current(absolute(location))):
            opened.append((redact(location), _open_zarr(location)))
            continue
        files, others = _folder_files(location) if is_folder(location) else ([os.fspath(location)], 0)
        skipped += others
        opened += zip(map(redact, files), map_files(_open_file, files), strict=True)
    vectors = [(name, item) for name, item in opened if isinstance(item, VectorSource)]
    entries = [entry for _, item in opened if isinstance(item, list) for entry in item]
    if vectors and entries:
        raise InputError(f"pictures ({entries[0].name}) and vectors ({vectors[0][0]}) cannot be mixed")
    source: PictureSource | VectorSource
    if entries:
        source = PictureSet(entries, grey, crop)
    elif len(vectors) == 1:
        source = vectors[0][1]
    else:
        source = JoinedVectors([item for _, item in vectors], [name for name, _ in vectors])
    source.skipped = skipped
    return source
