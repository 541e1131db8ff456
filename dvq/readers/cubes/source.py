"""The cells of a cube in files, as rows that any worker can read."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from dvq.errors import DvqWarning, InputError
from dvq.readers.base import VectorSource, check_vectors, digest
from dvq.readers.cubes.boxes import boxes
from dvq.readers.cubes.cube import UNNAMED, Cube, choose
from dvq.readers.cubes.stored import Stored, decoded
from dvq.readers.inputs import Input
from dvq.readers.reading import Components, Reading, few
from dvq.readers.vectors.views import JoinedVectors


class CubeVectors(VectorSource):
    """A range of rows is read as a few boxes. `stamp()` is text that changes when the data does."""

    def __init__(self, cube: Cube, name: str, locations: Sequence[str], stamp: Callable[[], str]) -> None:
        self.cube: Cube | None = cube
        self._data = xr.Dataset({key: cube.data.variables[key] for key in cube.stacking.variables})
        self._stack, self._cells, self._stamp = cube.stacking, cube.grid.shape, stamp
        count = math.prod(self._cells)
        features = cube.stacking.variables.values()
        self.shape = (count, sum(math.prod(self._data.sizes[dim] for dim in each) for each in features))
        self.dtype = np.result_type(*(each.dtype for each in self._data.values()))
        self.file, self.locations, first = name, locations, cube.grid.dims[0]
        bands = [np.max(_chunks(each).get(first, 1)) for each in self._data.values()]
        self.chunk_rows = min(count, int(max(bands)) * math.prod(self._cells[1:]))
        cube.describe(self)

    def read(self, start: int, stop: int) -> np.ndarray:
        stop = max(start, min(stop, self.shape[0]))
        rows, at = np.empty((stop - start, self.shape[1]), self.dtype), 0
        for box in boxes(self._cells, start, stop):
            data = self._data.isel(dict(zip(self._stack.cells, box, strict=True)))
            piece = self._stack(data.compute(scheduler="synchronous"))
            rows[at : at + len(piece)], at = piece, at + len(piece)
        return rows

    def lazy_rows(self) -> Any:
        """All the rows as a Dask array, whose computation decodes each chunk once."""
        return self._stack(self._data.map(partial(_chunked, token=self.fingerprint)))

    def part(self, start: int, stop: int) -> VectorSource:
        part = copy.copy(self)
        part.cube, part.grid, part.components = None, None, Components()  # Coordinates may be large.
        return part

    @cached_property
    def fingerprint(self) -> str:
        return digest([self._stamp(), self._stack.variables])

    def describe_row(self, row: int) -> str:
        if len(self._cells) == 1:
            return super().describe_row(row)
        index = zip(self._stack.cells, np.unravel_index(row, self._cells), strict=True)
        return f"the cell {', '.join(f'{dim}[{at}]' for dim, at in index)} of {self.file}"


def _chunks(array: xr.DataArray) -> dict[Any, Any]:
    return dict(array.chunksizes or array.encoding.get("preferred_chunks", {}))


def _chunked(array: xr.DataArray, token: str) -> xr.DataArray:
    """In Dask chunks that are whole numbers of stored ones."""
    from dask.array.core import normalize_chunks

    if array.chunks:
        return array
    stored = tuple(_chunks(array).get(dim, size) for dim, size in array.sizes.items())
    chunks = normalize_chunks("auto", array.shape, dtype=array.dtype, previous_chunks=stored)
    return array.chunk(dict(zip(array.dims, chunks, strict=True)), token=digest([token, array.name]))


def open_dataset(data: xr.Dataset, file: Input, reading: Reading) -> CubeVectors:
    """The vectors of a lazy, decoded dataset that one file holds."""
    stamp = partial(attrgetter("fingerprint"), file)
    return CubeVectors(choose(data, file.name, reading, file.is_alone), file.name, [file.location], stamp)


def unnamed(array: Stored, name: str, reading: Reading, dims: Sequence[str] | None = None) -> Cube:
    """The vectors of one array, which whoever found it has already chosen."""
    check_vectors((1, 1), array.dtype, name)
    data = decoded(xr.Dataset({UNNAMED: array.variable(dims)}), name)
    cube = choose(data, name, replace(reading, variable=(), like=replace(reading.like, variables={})))
    return cube._replace(components=replace(cube.components, variables={}))


def open_stored(array: Stored, file: Input, reading: Reading) -> VectorSource:
    """The vectors of one array of a file."""
    stamp = partial(attrgetter("fingerprint"), file)
    source = CubeVectors(unnamed(array, file.name, reading), file.name, [file.location], stamp)
    source.is_flat = len(array.shape) == 1
    return source


def _scenes(sources: Sequence[Any], names: Sequence[str], reading: Reading) -> VectorSource | None:
    """Rasters that make up no one map, one after another. None if they are not rasters of as many bands."""
    if any(each.grid.dims != ("y", "x") or list(each.components.variables) != [UNNAMED] for each in sources):
        return None
    # The first settles the order of the bands, if no model does.
    reading, scenes = (
        replace(reading, like=reading.like if reading.like.features else sources[0].components),
        [],
    )
    for source, name in zip(sources, names, strict=True):
        cube = choose(source.cube.data, name, reading)
        scenes.append(scene := CubeVectors(cube, name, source.locations, source._stamp))
        scene.id_columns = ()  # A pixel is named by its file and its number there.
    caveats = {caveat for scene in scenes for caveat in scene.caveats}
    for caveat in [
        "they make up no one map, so their pixels are read one file after another",
        *sorted(caveats),
    ]:
        warnings.warn(f"{few(names)}: {caveat}", DvqWarning, stacklevel=2)
    return JoinedVectors(scenes, names)


def combined(sources: Sequence[VectorSource], names: Sequence[str], reading: Reading) -> VectorSource:
    """Cubes in several files, such as a year in each, joined by their coordinates."""
    parts = []
    for source, name in zip(sources, names, strict=True):
        if not isinstance(source, CubeVectors) or source.cube is None or not source.components.is_cube:
            raise InputError(f"{name} is no cube, so it cannot be joined with cubes")
        data = source.cube.data.map(partial(_chunked, token=source.fingerprint), keep_attrs=True)
        parts.append(data.assign_coords(source.cube.data.coords))
    title = f"{names[0]} and the other files"
    try:
        whole: Any = xr.combine_by_coords(
            parts,
            data_vars="minimal",
            coords="minimal",
            compat="no_conflicts",
            join="exact",
            combine_attrs="drop_conflicts",
        )
    except ValueError as error:
        if (scenes := _scenes(sources, names, reading)) is not None:
            return scenes
        raise InputError(
            f"the cubes {few(names)} cannot be joined by their coordinates: {str(error).splitlines()[0]}"
        ) from None
    first = sources[0].grid
    if reading.weights and reading.weights not in whole.variables and first and first.weights is not None:
        whole = whole.assign_coords({reading.weights: first.weights.reset_coords(drop=True)})
    cube = choose(whole, title, replace(reading, variable=tuple(map(str, whole.data_vars))))
    stamps = [source.fingerprint for source in sources]
    locations = [location for source in sources for location in source.locations]
    return CubeVectors(cube._replace(left_out=sources[0].left_out), title, locations, partial(digest, stamps))
