"""The weights that may come beside any source of vectors."""

import copy
import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dvq.engine.arrays import DaskRows, is_dask, open_data
from dvq.errors import InputError
from dvq.readers.base import ArraySource, PictureSource, VectorSource, checksum, digest
from dvq.readers.reading import Reading
from dvq.readers.vectors.memory import library_of
from dvq.readers.vectors.views import JoinedVectors
from dvq.storage.locations import redact, suffix
from dvq.storage.outputs import read_npy
from dvq.storage.resolve import resolve

# Weights up to this many are read by the driver: 256 MB of float64.
_FEW_WEIGHTS = 1 << 25


class _Spread(VectorSource):
    """Values that repeat along some dimensions of a grid, as a column. They are held, and sent, once."""

    def __init__(self, view: np.ndarray) -> None:
        self._values = np.array(view[tuple(slice(None if step else 1) for step in view.strides)], np.float64)
        self._grid, self._first, self.shape, self.dtype = view.shape, 0, (view.size, 1), self._values.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        cells = np.broadcast_to(self._values, self._grid).flat
        return cells[start - self._first : stop - self._first][:, None]

    def part(self, start: int, stop: int) -> VectorSource:
        part = copy.copy(self)
        if self._values.size > stop - start:
            part._values, part._grid, part._first = self.read(start, stop)[:, 0], (stop - start,), start
        return part

    @cached_property
    def fingerprint(self) -> str:
        return digest([self._grid, self._values.shape, checksum(self._values)])


def with_weights(reading: Reading, weights: object) -> Reading:
    """How to read data that has these weights. A word that names no file is a column or a variable."""
    word = weights if isinstance(weights, str) and not resolve(weights).exists() else None
    return replace(reading, weighted=weights is not None, weights=word)


def _named(name: str, source: VectorSource, data: object, reading: Reading) -> Any:
    if source.grid and source.grid.weights is not None:
        return source.grid.weights
    spread = [_Spread(grid.spread(grid.weights)) for grid in source.grids if grid.weights is not None]
    if spread and len(spread) == len(source.grids):
        return JoinedVectors(spread, [name] * len(spread))
    if source.is_table or (source.components.variables and not source.components.is_cube):
        chosen: dict[str, Any] = {"column": (name,)} if source.is_table else {"variable": (name,)}
        try:
            return open_data(
                data,
                reading=Reading.of(
                    **chosen, missing=reading.missing, order=reading.order or "path", weighted=True
                ),
            )
        except InputError as error:
            raise InputError(f"the weights {redact(name)} are no file, and {error}") from None
    raise InputError(
        f"{redact(name)} does not exist, as a file of weights or as a variable or coordinate of the data"
    )


def _read(location: str | os.PathLike[str], source: VectorSource) -> Any:
    if (root := resolve(location).as_zarr()) and hasattr(node := root.open_zarr(), "shape"):
        return node
    if suffix(location) == ".npy":
        return read_npy(location)
    if not isinstance(found := open_data(location), VectorSource):
        raise InputError(f"the weights must be numbers, and {redact(location)} holds pictures")
    cube = getattr(found, "cube", None)
    return cube.first_variable() if cube and source.grid else found


def along_features(
    measure: object, weights: object, source: PictureSource | VectorSource, reading: Reading
) -> tuple[object, object]:
    """The measure and the weights. Those that vary within a vector, as area in a map, join the measure."""
    if weights is None or not isinstance(source, VectorSource) or not source.components.is_cube:
        return measure, weights
    features = {axis.name for axis in source.components.features}
    found: Any = (
        getattr(next(iter(source.grids), source.grid), "weights", None) if reading.weights else weights
    )
    if isinstance(found, str | os.PathLike):
        found = weights = _read(found, source)
    if library_of(found) != "xarray" or not getattr(found, "ndim", 0) or not set(found.dims) <= features:
        return measure, weights
    from dvq.readers.cubes.maps import component_weights

    return [measure, component_weights(source.components, found)], None


def open_weights(
    weights: Any, source: VectorSource, data: object = None, reading: Reading | None = None
) -> VectorSource | None:
    """One weight for each row of a source, as a column.

    They come from an array, a file, or what `reading.weights` names in `data`, the source's origin.
    """
    if weights is None:
        return None
    count, grid = source.shape[0], source.grid
    if reading and reading.weights:
        weights = _named(reading.weights, source, data, reading)
    elif isinstance(weights, str | os.PathLike):
        weights = _read(weights, source)
    if isinstance(weights, VectorSource):
        if count > _FEW_WEIGHTS and weights.shape == (count, 1):
            return weights
        weights = weights.read(0, weights.shape[0])
    if library_of(weights) == "xarray":
        if grid and hasattr(weights, "dims") and (source.components.is_cube or weights.dims == grid.dims):
            return _Spread(grid.spread(weights))
        weights = weights.data
    if library_of(weights) == "zarr":
        from dask.array import from_array

        weights = from_array(weights, chunks=weights.chunks)
    if is_dask(weights):
        from dask.array.utils import meta_from_array

        if np.ma.isMaskedArray(chunk := meta_from_array(weights)):
            weights = weights.map_blocks(np.ma.filled, 0, meta=np.asarray(chunk))
    if is_dask(weights) and weights.ndim in (1, 2):
        lazy = DaskRows(weights[:, None] if weights.ndim == 1 else weights)
        if count > _FEW_WEIGHTS and lazy.shape == (count, 1) and not lazy.is_persisted:
            return lazy
    column = np.ma.filled(np.asanyarray(weights), 0)  # A masked weight is none.
    column = np.broadcast_to(column, count) if column.ndim == 0 else column
    if column.shape not in ((count,), (count, 1), grid and grid.shape) or column.dtype.kind not in "biuf":
        raise InputError(
            f"the weights must be {count:,} numbers, one for each vector, "
            f"not {column.dtype} of shape {column.shape}"
        )
    return ArraySource(column.reshape(count, 1))
