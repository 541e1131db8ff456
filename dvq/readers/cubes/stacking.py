"""How the variables of a dataset become rows."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dvq.readers.cubes.validity import Validity


def chunks_of(array: xr.DataArray) -> dict[Hashable, int | tuple[int, ...]]:
    """Dask's chunks, or else the file's."""
    return dict(array.chunksizes or array.encoding.get("preferred_chunks", {}))


@dataclass(frozen=True, eq=False)
class Stacking:
    """A vector is each variable in turn, with its features in row order."""

    variables: Mapping[str, tuple[str, ...]]
    cells: tuple[str, ...]
    orders: Mapping[str, np.ndarray]  # along the features that lie in another order than a model's
    validity: Mapping[str, Validity] = field(default_factory=dict)
    kept: np.ndarray | None = None  # which components are, if some are masked in every vector

    def width(self, data: xr.Dataset) -> int:
        if self.kept is not None:
            return int(self.kept.sum())
        return sum(math.prod(data.sizes[dim] for dim in each) for each in self.variables.values())

    def dtype(self, data: xr.Dataset) -> np.dtype:
        return np.result_type(*(self._rules(key).dtype(data[key].dtype) for key in self.variables))

    def valid(self, data: xr.Dataset, key: str) -> xr.Variable:
        """A variable, with NaN for all that is missing."""
        variable = data.variables[key]
        return xr.Variable(variable.dims, self._rules(key)(variable.data))

    def _rules(self, key: str) -> Validity:
        return self.validity.get(key, Validity())

    def __call__(self, data: xr.Dataset) -> Any:
        """The vectors (n, d) of a dataset of NumPy or Dask arrays."""
        cells, columns = {dim: data.sizes[dim] for dim in self.cells}, []
        for key, features in self.variables.items():
            variable = self.valid(data, key).isel(self.orders, missing_dims="ignore")
            sizes = {dim: variable.sizes[dim] for dim in features}
            if variable.chunks:  # Dask reshapes with no shuffle what is cut only along its first axis.
                variable = variable.set_dims(cells | sizes)
                variable = variable.chunk(dict.fromkeys(variable.dims, -1) | {self.cells[0]: "auto"})
            values = variable.set_dims(cells | sizes).data
            columns.append(values.reshape(math.prod(cells.values()), math.prod(sizes.values())))
        rows = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)
        if self.kept is None:
            return rows
        if isinstance(rows, np.ndarray):
            return rows.compress(self.kept, axis=1)
        rows = rows.rechunk({1: -1})
        chunks = rows.chunks[0], (int(self.kept.sum()),)
        return rows.map_blocks(_columns, self.kept, chunks=chunks, meta=np.empty((0, 0), rows.dtype))


def _columns(rows: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return rows.compress(kept, axis=1)
