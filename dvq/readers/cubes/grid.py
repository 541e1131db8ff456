"""Where the vectors of a cube lie: its other dimensions, with their coordinates."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dvq.errors import InputError
from dvq.readers.cubes.axes import is_mapping


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows go through the cells in row order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: xr.Dataset  # all that lie on `dims` alone, with their bounds
    weights: xr.DataArray | None = None  # those that the user named

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def id_columns(self) -> tuple[str, ...]:
        """The dimensions, and the coordinates that vary over them, such as a curved grid's latitude."""
        levels = [dim for dim in self.dims if isinstance(self.coords.indexes.get(dim), pd.MultiIndex)]
        others = [str(key) for key, each in self._own_coords.items() if each.ndim and key not in self.dims]
        return tuple(key for key in (*self.dims, *others) if key not in levels)

    @property
    def mapping(self) -> str | None:
        """The coordinate that names the map's projection."""
        scalars = ((key, each) for key, each in self.coords.coords.items() if not each.ndim)
        return next((str(key) for key, each in scalars if is_mapping(each)), None)

    @property
    def _own_coords(self) -> xr.Coordinates:
        return self.coords.drop_dims(set(self.coords.dims) - set(self.dims)).coords

    def ids(self, start: int, stop: int) -> pd.DataFrame:
        """The coordinates of some cells. A dimension that has none is counted from 0."""
        index = dict(zip(self.dims, np.unravel_index(np.arange(start, stop), self.shape), strict=True))
        columns = {}
        for key in self.id_columns:
            if key in self.coords.coords:
                coordinate = self.coords.variables[key]
                values = coordinate.values[tuple(index[str(dim)] for dim in coordinate.dims)]
                columns[key] = values.astype(str) if values.dtype.kind in "OS" else values
            else:
                columns[key] = index[key]
        return pd.DataFrame(columns)

    def labelled(self, values: Any, name: str, *tail: str) -> xr.DataArray:
        """A NumPy or Dask array with a row for each cell, laid out on the grid."""
        values = values.reshape(*self.shape, *values.shape[1:])
        array = xr.DataArray(values, self._own_coords, (*self.dims, *tail), name)
        if self.mapping:
            array.encoding["grid_mapping"] = self.mapping
        return array

    def spread(self, weights: xr.DataArray) -> np.ndarray:
        """Values on some of the dimensions, as a view of the grid's shape."""
        if stray := [str(dim) for dim in weights.dims if dim not in self.dims]:
            raise InputError(
                f"the weights vary along {', '.join(stray)}, "
                f"and there is one for each {' x '.join(self.dims)}"
            )
        weights = aligned(weights, self.coords.indexes, self.sizes)
        return np.asarray(weights.variable.compute().set_dims(self.sizes).values)


def aligned(
    weights: xr.DataArray, indexes: Mapping[Hashable, pd.Index], sizes: Mapping[str, int]
) -> xr.DataArray:
    """Weights in the order of the data's coordinates."""
    for dim, size in weights.sizes.items():
        ours, theirs = indexes.get(dim), weights.indexes.get(dim)
        if ours is not None and theirs is not None and not ours.equals(theirs):
            if not theirs.is_unique or (places := theirs.get_indexer(ours)).min() < 0:
                raise InputError(f"the weights have other values of {dim} than the data")
            weights = weights.isel({dim: places})
        elif size != sizes[str(dim)]:
            raise InputError(f"the weights have {size} values along {dim}, not {sizes[str(dim)]}")
    return weights
