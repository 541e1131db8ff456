"""Vectors from zarr arrays and groups."""

import base64
import os
import struct
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from dvq.errors import InputError
from dvq.readers.account import LeftOut
from dvq.readers.base import ArraySource, VectorSource, check_vectors, checksum, digest
from dvq.readers.cubes.attributes import descriptive
from dvq.readers.cubes.validity import CF_RULES
from dvq.readers.reading import Components, Reading, listed
from dvq.readers.vectors.variables import open_variables
from dvq.storage.chunks import ChunkReader
from dvq.storage.locations import join, redact
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    from dvq.readers.cubes.cube import Cube
    from dvq.readers.cubes.lazy_arrays import Stored

_SAMPLED_CHUNKS = 16  # for the fingerprint of an array that has no files, whose reading may be slow


def _folder_of(array: zarr.Array) -> str | None:
    """The address of an array, if it has one."""
    store = array.store
    if isinstance(store, LocalStore):
        return str((store.root / array.path).absolute())
    if isinstance(store, FsspecStore):
        return join(store.fs.unstrip_protocol(store.path), array.path).rstrip("/")
    return None


class ZarrVectors(VectorSource):
    """The rows of a plain zarr array. `file` is given if dvq opened it, `fingerprint` if dvq wrote it."""

    def __init__(self, array: zarr.Array, file: Place | None = None, fingerprint: str | None = None) -> None:
        self._folder, self._fingerprint = _folder_of(array), fingerprint
        self._in_memory = isinstance(array.store, MemoryStore)
        # An open remote array carries its own credentials, which its URL would not.
        location = file.address if file else self._folder if isinstance(array.store, LocalStore) else None
        self.locations, self.file = [location] if location else [], file.name if file else None
        name = self.file or redact(self._folder or "the zarr array")
        self.is_flat = array.ndim == 1
        shape = (*array.shape, 1) if self.is_flat else array.shape
        check_vectors(shape, array.dtype, name)
        self._reader = ChunkReader(array, name, whole=fingerprint is not None)
        self.shape = (shape[0], shape[1])
        self.dtype = array.dtype.newbyteorder("=")
        self.chunk_rows = array.chunks[0]

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._reader.read(start, stop).reshape(-1, self.shape[1]).astype(self.dtype, copy=False)

    def part(self, start: int, stop: int) -> VectorSource:
        if self._in_memory:
            return ArraySource(self.read(start, stop), start, self.shape[0])
        return self

    @cached_property
    def fingerprint(self) -> str:
        if self._fingerprint:
            return self._fingerprint
        marks: list[object] = [self.shape, self.dtype.str]
        if self.locations and self._folder:
            return digest([*marks, *sorted(resolve(self._folder).stamps().items())])
        rows, step = self.shape[0], self.chunk_rows
        chunks = np.unique(np.linspace(0, (rows - 1) // step, _SAMPLED_CHUNKS).astype(int)).tolist()
        return digest([*marks, *(checksum(self.read(chunk * step, (chunk + 1) * step)) for chunk in chunks)])


def dimension_names(array: zarr.Array) -> Sequence[object]:
    """As zarr 3 stores them, or as xarray does in zarr 2."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return names if isinstance(names, Sequence) else ()


def _dimensions(array: zarr.Array) -> tuple[str, ...] | None:
    """The names of an array's dimensions, if it has them all."""
    names = dimension_names(array)
    return tuple(map(str, names)) if len(names) == array.ndim and all(names) else None


def _attributes(array: zarr.Array, reading: Reading) -> dict[str, object]:
    """An array's attributes as xarray reads them, without a fill value that masks nothing."""
    attrs: dict[str, object] = {
        key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"
    }
    if (
        array.metadata.zarr_format == 2
        and "_ARRAY_DIMENSIONS" in array.attrs
        and array.fill_value is not None
    ):
        # xarray keeps its mask there. But zero is also zarr's default, and common in vectors.
        cells = reading.wants_bands or reading.missing == "skip"
        if array.dtype.kind in "iuf" and (array.fill_value != 0 or (cells and array.ndim > 1)):
            attrs.setdefault("_FillValue", array.fill_value)
    if isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        try:
            attrs["_FillValue"] = float(fill)
        except ValueError:  # xarray's way with floats, for JSON has no NaN
            (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    if (fill := attrs.get("_FillValue")) is None or fill != fill:
        attrs.pop("_FillValue", None)
    return attrs


def _already_open(array: zarr.Array) -> nullcontext[zarr.Array]:
    return nullcontext(array)


def _stored(array: zarr.Array, name: str, reading: Reading) -> "Stored":
    from dvq.readers.cubes.lazy_arrays import Stored

    attrs = _attributes(array, reading)
    return Stored(partial(_already_open, array), name, array.shape, array.dtype, array.chunks, attrs)


def _stamp(arrays: list[zarr.Array]) -> str:
    folders = [folder for array in arrays if (folder := _folder_of(array))]
    if len(folders) == len(arrays):
        return digest(sorted(resolve(folder).stamps().items()) for folder in folders)
    return digest(checksum(np.asarray(array[: array.chunks[0]])) for array in arrays)


def _cube_source(
    cube: "Cube", arrays: list[zarr.Array], file: Place | None, reading: Reading
) -> VectorSource:
    """The cube, by the fast path if it is the plain rows of one array."""
    from dvq.readers.cubes.rows import CubeVectors

    (array, *others), stacking = arrays, cube.stacking
    is_plain = (
        not others
        and not stacking.orders
        and stacking.kept is None
        and not CF_RULES & set(_attributes(array, reading))
    )
    variable = next(iter(cube.data.values()))
    if is_plain and array.ndim == 2 and stacking.cells == variable.dims[:1]:
        return cube.describe(ZarrVectors(array, file))
    name, locations = (file.name, [file.address]) if file else ("the zarr array", [])
    source = CubeVectors(cube, name, locations, partial(_stamp, arrays))
    source.is_flat = array.ndim == 1 and not others
    return source


def _open_array(array: zarr.Array, file: Place | None, reading: Reading) -> VectorSource:
    if array.ndim <= 2 and not reading.wants_bands and not CF_RULES & set(_attributes(array, reading)):
        source = ZarrVectors(array, file)
        if "units" in array.attrs:
            source.components = Components(attributes={"": descriptive(array.attrs)})
        return source
    from dvq.readers.cubes.rows import unnamed

    name = file.name if file else "the zarr array"
    cube = unnamed(_stored(array, name, reading), name, reading, _dimensions(array))
    return _cube_source(cube, [array], file, reading)


def open_node(node: zarr.Array | zarr.Group, reading: Reading, file: Place | None = None) -> VectorSource:
    """The vectors of an open array or group. `file` is given if dvq opened it."""
    name = file.name if file else "the zarr group"
    if isinstance(node, zarr.Array):
        is_variable = file and reading.wants_bands and _dimensions(node) and file.parent.has_zarr_metadata()
        if not (file and is_variable and isinstance(group := file.parent.open_zarr(), zarr.Group)):
            return _open_array(node, file, reading)
        node, reading = group, replace(reading, variable=(os.path.basename(file),))  # It has the coordinates.
    with file.errors("read") if file else nullcontext():
        arrays = dict(sorted(node.arrays()))
        for key in (*reading.variable, *reading.like.variables):
            if "/" in key and isinstance(nested := node.get(key), zarr.Array):
                arrays[key] = nested
        groups = sorted(node.group_keys())
        if not arrays and groups:
            raise InputError(f"{name} holds only {listed('group', groups)}: add the name of one to the path")
    source = _open_group(node, arrays, file, reading)
    unread = [f"{key}/*" for key in groups if not any(each.startswith(f"{key}/") for each in arrays)]
    source.left_out += LeftOut.named("variable", "of another group", unread)
    return source


def _open_group(
    node: zarr.Group, arrays: dict[str, zarr.Array], file: Place | None, reading: Reading
) -> VectorSource:
    name = file.name if file else "the zarr group"
    is_simple = len(arrays) == 1 and not reading.wants_bands
    if is_simple or any(_dimensions(array) is None for array in arrays.values()):
        shapes = {key: array.shape for key, array in arrays.items() if array.dtype.kind in "biuf"}
        source = open_variables(shapes, lambda key: _open_array(arrays[key], file, reading), name, reading)
        source.left_out += LeftOut.named("variable", "with no data to read", sorted(arrays.keys() - shapes))
        return source
    import xarray as xr

    from dvq.readers.cubes.cube import choose
    from dvq.readers.cubes.lazy_arrays import decoded

    variables = {
        key: _stored(each, name, reading).variable(_dimensions(each)) for key, each in arrays.items()
    }
    try:
        raw = xr.Dataset(variables, attrs=dict(node.attrs))
    except ValueError as error:
        raise InputError(f"{name} is no dataset: {error}. Add the name of one array to the path") from None
    cube = choose(decoded(raw, name), name, reading, reading.is_alone)
    return _cube_source(cube, [arrays[key] for key in cube.stacking.variables], file, reading)
