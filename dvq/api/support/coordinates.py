"""A codebook with the coordinates of the cube that it was trained on."""

import math
from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dvq.api.support.codes import decoded_or_nan
from dvq.engine.arrays import is_dask, map_rows
from dvq.readers.reading import Components
from dvq.storage import schema
from dvq.storage.model import Arrays, StoredModel

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_COMPONENT = schema.CODEBOOK_DIMENSIONS[1]


def labelled_vectors(values: NDArray, components: Components, *dims: Hashable) -> "DataArray | Dataset":
    """Vectors (..., d) on `dims` and their features: a DataArray or, of several variables, a Dataset."""
    import xarray as xr

    axes, at, arrays = {axis.name: axis for axis in components.features}, 0, {}
    variables = components.variables or {"": tuple(axes)}
    attributes = components.attributes
    own = [attrs for key, attrs in attributes.items() if key not in axes]
    only = own[0] if len(own) == len(variables) == 1 else None
    if not components.is_cube and (len(variables) > 1 or not axes):
        names = {_COMPONENT: list(components.columns)} if len(components.columns) == values.shape[-1] else {}
        return xr.DataArray(values, names, (*dims, _COMPONENT), attrs=only)
    values = components.with_masked(values)
    for key, features in variables.items():
        sizes = [axes[dim].size for dim in features]
        part = values[..., at : (at := at + math.prod(sizes))].reshape(*values.shape[:-1], *sizes)
        coords = {
            dim: (dim, axes[dim].values, attributes.get(dim))
            for dim in features
            if axes[dim].values is not None
        }
        arrays[key] = xr.DataArray(part, coords, (*dims, *features), key or None, attributes.get(key, only))
    return xr.Dataset(arrays) if len(arrays) > 1 else arrays.popitem()[1]


def labelled_codebook(model: StoredModel) -> "DataArray | Dataset":
    """`Model.to_xarray`."""
    import xarray as xr

    dims, codebook = model.arrays[schema.CODEBOOK]
    if codebook.shape[-1] != model.settings["width"]:
        return xr.DataArray(codebook, dims=dims)
    return labelled_vectors(codebook, Components.from_settings(model.settings), *dims[:-1])


def decoded_cube(model: StoredModel, labels: Any, symbols: int) -> "DataArray | Dataset":
    """The vectors that a DataArray of labels stands for, on its coordinates. It is lazy if they are."""
    if schema.SYMBOL in labels.dims:
        labels = labels.transpose(..., schema.SYMBOL)[..., :symbols]  # Unique codes may have one more.
    dims = labels.dims[:-1] if symbols > 1 or schema.SYMBOL in labels.dims else labels.dims
    shape, width = labels.shape[: len(dims)], model.settings["width"]
    codes, decode = labels.data.reshape(math.prod(shape), -1), partial(decoded_or_nan, model)
    rows = map_rows(decode, codes, np.float64, width) if is_dask(codes) else decode(codes)
    cube = labelled_vectors(rows.reshape(*shape, width), Components.from_settings(model.settings), *dims)
    return cube.assign_coords(labels.isel(dict.fromkeys(labels.dims[len(dims) :], 0), drop=True).coords)


def with_coordinates(arrays: Arrays, components: Components) -> Arrays:
    """A model's arrays, so that xarray opens its codebook with the features' coordinates.

    One feature becomes the codebook's last dimension. Several become arrays along `component`.
    """
    dims, codebook = arrays[schema.CODEBOOK]
    taken = {*arrays, *(dim for each, _ in arrays.values() for dim in each)}
    axes = [axis for axis in components.features if axis.name not in taken and "/" not in axis.name]
    variables = components.variables or {"": tuple(axis.name for axis in components.features)}
    sizes = {axis.name: axis.size for axis in components.features}
    counts = [math.prod(sizes.get(dim, 0) for dim in features) for features in variables.values()]
    kept = components.kept(sum(counts))
    width = sum(counts) if kept is None else kept.sum()
    if not components.is_cube or dims[-1] != _COMPONENT or codebook.shape[-1] != width:
        return arrays
    stored = {axis.name: type(axis).from_settings(axis.settings()).values for axis in axes}
    coords = {name: values for name, values in stored.items() if values is not None}
    if len(variables) == len(sizes) == len(axes) == 1:
        name = axes[0].name
        renamed = {
            key: ([name if dim == _COMPONENT else dim for dim in each], values)
            for key, (each, values) in arrays.items()
        }
        return renamed | {
            name: ([name], values if kept is None else values[kept]) for name, values in coords.items()
        }
    along = (
        {"variable": np.repeat(list(variables), counts)}
        if len(variables) > 1 and "variable" not in taken
        else {}
    )
    for name, values in coords.items():
        if all(name in features for features in variables.values()):
            places = [
                np.indices([sizes[dim] for dim in each])[each.index(name)].ravel()
                for each in variables.values()
            ]
            along[name] = values[np.concatenate(places)]
    along = along if kept is None else {name: values[kept] for name, values in along.items()}
    return {**arrays, **{name: ([_COMPONENT], values) for name, values in along.items()}}
