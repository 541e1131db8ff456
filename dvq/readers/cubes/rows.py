"""The cells of a cube in files, as rows that any worker can read."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dvq.readers.account import LeftOut
from dvq.readers.base import VectorSource, check_vectors, digest, file_fingerprint
from dvq.readers.cubes.boxes import boxes
from dvq.readers.cubes.cube import UNNAMED, Cube, choose
from dvq.readers.cubes.lazy_arrays import Stored, decoded
from dvq.readers.cubes.stacking import chunks_of
from dvq.readers.reading import Components, Reading
from dvq.storage.place import Place

if TYPE_CHECKING:
    from dask.array import Array


class CubeVectors(VectorSource):
    """A range of rows is read as a few boxes. `stamp()` is text that changes when the data does."""

    def __init__(self, cube: Cube, name: str, locations: Sequence[str], stamp: Callable[[], str]) -> None:
        self.cube: Cube | None = cube
        self._data = xr.Dataset({key: cube.data.variables[key] for key in cube.stacking.variables})
        self._stack, self._cells, self.stamp = cube.stacking, cube.grid.shape, stamp
        count = math.prod(self._cells)
        self.shape, self.dtype = (count, self._stack.width(self._data)), self._stack.dtype(self._data)
        self.file, self.locations, first = name, locations, cube.grid.dims[0]
        bands = [np.max(chunks_of(each).get(first, 1)) for each in self._data.values()]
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

    def lazy_rows(self) -> "Array":
        """All the rows as a Dask array, whose computation decodes each chunk once."""
        return self._stack(self._data.map(partial(chunked, token=self.fingerprint)))

    def part(self, start: int, stop: int) -> VectorSource:
        part = copy.copy(self)
        part.cube, part.grid, part.components = None, None, Components()  # Coordinates may be large.
        return part

    @cached_property
    def fingerprint(self) -> str:
        return digest([self.stamp(), self._stack.variables])

    def describe_row(self, row: int) -> str:
        if len(self._cells) == 1:
            return super().describe_row(row)
        index = zip(self._stack.cells, np.unravel_index(row, self._cells), strict=True)
        return f"the cell {', '.join(f'{dim}[{at}]' for dim, at in index)} of {self.file}"


def chunked(array: xr.DataArray, token: str) -> xr.DataArray:
    """In Dask chunks that are whole numbers of stored ones."""
    from dask.array.core import normalize_chunks

    if array.chunks:
        return array
    stored = tuple(chunks_of(array).get(dim, size) for dim, size in array.sizes.items())
    chunks = normalize_chunks("auto", array.shape, dtype=array.dtype, previous_chunks=stored)
    return array.chunk(dict(zip(array.dims, chunks, strict=True)), token=digest([token, array.name]))


def open_dataset(
    data: xr.Dataset,
    file: Place,
    reading: Reading,
    left_out: tuple[LeftOut, ...],
    caveats: tuple[str, ...] = (),
) -> CubeVectors:
    """The vectors of a lazy, decoded dataset that one file holds, beside what its reader has `left_out`."""
    cube = choose(data, file.name, reading, reading.is_alone)
    cube = cube._replace(left_out=cube.left_out + left_out, caveats=caveats + cube.caveats)
    stamp = partial(file_fingerprint, file)
    return CubeVectors(cube, file.name, [file.address], stamp)


def unnamed(array: Stored, name: str, reading: Reading, dims: Sequence[str] | None = None) -> Cube:
    """The vectors of one array, which whoever found it has already chosen."""
    check_vectors((1, 1), array.dtype, name)
    data = decoded(xr.Dataset({UNNAMED: array.variable(dims)}), name)
    cube = choose(data, name, reading.of_one_array())
    return cube._replace(components=replace(cube.components, variables={}))


def open_stored(array: Stored, file: Place, reading: Reading) -> VectorSource:
    """The vectors of one array of a file."""
    stamp = partial(file_fingerprint, file)
    source = CubeVectors(unnamed(array, file.name, reading), file.name, [file.address], stamp)
    source.is_flat = len(array.shape) == 1
    return source
