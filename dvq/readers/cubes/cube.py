"""Which variables and dimensions of an xarray dataset make up the vectors."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dvq.errors import InputError
from dvq.limits import check_width
from dvq.readers.account import LeftOut
from dvq.readers.base import NoRows, VectorSource
from dvq.readers.cubes.grid import Grid
from dvq.readers.cubes.packing import PACKING
from dvq.readers.cubes.stored import decoded
from dvq.readers.reading import Axis, Components, Reading, few
from dvq.readers.vectors.variables import asked_for, is_bounds_name

UNNAMED = ""  # the variable of an array that has no name


@dataclass(frozen=True, eq=False)
class Stacking:
    """A vector is each variable in turn, with its features in row order."""

    variables: Mapping[str, tuple[str, ...]]
    cells: tuple[str, ...]
    orders: Mapping[str, np.ndarray]  # along the features that lie in another order than a model's

    def __call__(self, data: xr.Dataset) -> Any:
        """The vectors (n, d) of a dataset of NumPy or Dask arrays."""
        cells, columns = {dim: data.sizes[dim] for dim in self.cells}, []
        for key, features in self.variables.items():
            variable = data.variables[key].isel(self.orders, missing_dims="ignore")
            sizes = {dim: variable.sizes[dim] for dim in features}
            if variable.chunks:  # Dask reshapes with no shuffle what is cut only along its first axis.
                variable = variable.set_dims(cells | sizes)
                variable = variable.chunk(dict.fromkeys(variable.dims, -1) | {self.cells[0]: "auto"})
            values = variable.set_dims(cells | sizes).data
            columns.append(values.reshape(math.prod(cells.values()), math.prod(sizes.values())))
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)


class Cube(NamedTuple):
    data: xr.Dataset  # the chosen variables, with their coordinates
    stacking: Stacking
    components: Components
    grid: Grid
    masked: bool
    left_out: tuple[LeftOut, ...]
    caveats: tuple[str, ...]

    def describe(self, source: VectorSource) -> VectorSource:
        """Tell a source of this cube's rows what they are."""
        source.components, source.grid, source.masked = self.components, self.grid, self.masked
        source.left_out, source.caveats = self.left_out, self.caveats
        source.id_columns = self.grid.id_columns
        source.is_identified = self.components.is_cube or self.grid.dims[0] in self.grid.coords.coords
        source.id_columns = source.id_columns if source.is_identified else source.id_columns[1:]
        return source


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A caller's data. What was opened with no decoding, as rioxarray does, is unpacked and masked."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(
            name=UNNAMED if data.name is None or data.name in data.coords else str(data.name)
        )
    raw = {key: each.variable for key, each in data.data_vars.items() if PACKING & set(each.attrs)}
    return data.assign(decoded(xr.Dataset(raw), "the data").variables) if raw else data


def _titled(data: xr.Dataset, keys: list[str]) -> str:
    return few([f"{key or 'an array '}({', '.join(map(str, data[key].dims))})" for key in keys])


def _data_variables(data: xr.Dataset, reading: Reading) -> list[str]:
    """Bounds, coordinates and weights are never data."""
    named = {each.attrs.get(key) for each in data.variables.values() for key in ("bounds", "climatology")}
    return [
        str(key)
        for key, each in data.data_vars.items()
        if each.ndim and each.dtype.kind in "biuf" and key != reading.weights
        if len(data.data_vars) == 1 or not (key in named or is_bounds_name(str(key)) or _is_position(each))
    ]


def _is_position(variable: xr.DataArray) -> bool:
    """Whether a variable of a curved grid is its latitude or longitude, by CF's units."""
    return variable.ndim > 1 and bool(
        re.fullmatch(r"degrees?_?(north|east|N|E)", str(variable.attrs.get("units")))
    )


def variables_along(data: xr.Dataset, reading: Reading) -> list[str]:
    """All the data variables that have one of the features."""
    return [key for key in _data_variables(data, reading) if set(reading.features) & set(data[key].dims)]


def _only(data: xr.Dataset, keys: list[str], features: tuple[str, ...], name: str) -> str:
    if features:
        found = [key for key in keys if set(features) <= set(data[key].dims)]
    else:
        found = [key for key in keys if data[key].ndim == 2] or [key for key in keys if data[key].ndim > 2]
    if len(found) == 1 or len(keys) == 1:
        return (found or keys)[0]
    flags = (
        "--variable picks"
        if features or all(data[key].ndim < 3 for key in keys)
        else ("--variable picks, and --features names the dimension that makes up a vector")
    )
    advice = f"{_titled(data, found or keys)}: {flags}" if keys else "none"
    raise InputError(f"{name} must hold exactly one 2-D array of vectors; it holds {advice}")


def _features(
    data: xr.Dataset, keys: list[str], features: tuple[str, ...], name: str
) -> dict[str, tuple[str, ...]]:
    """The dimensions of each variable that lie along the vector."""
    dims = {key: tuple(map(str, data[key].dims)) for key in keys}
    if absent := [dim for dim in features if not any(dim in each for each in dims.values())]:
        raise InputError(f"{name} has no dimension {few(absent)} in {_titled(data, keys)}")
    if features or (
        len(keys) > 1 and any(set().union(*dims.values()) == set(each) for each in dims.values())
    ):
        return {key: tuple(dim for dim in features if dim in dims[key]) for key in keys}
    if any(len(each) > 2 for each in dims.values()):
        raise InputError(
            f"{name} holds {_titled(data, keys)}, which is not 2-D: "
            "--features names the dimension that makes "
            f"up a vector, as in --features {max(dims.values(), key=len)[0]}"
        )
    return {key: each[1:] for key, each in dims.items()}


def _axis(data: xr.Dataset, dim: str) -> Axis:
    return Axis(dim, data.sizes[dim], data[dim].values if dim in data.coords else None)


def _matched(axis: Axis, known: Axis, name: str) -> tuple[np.ndarray | None, str | None]:
    """What puts a coordinate into a model's order, and any caveat."""
    if axis.size != known.size:
        raise InputError(f"{name} has {axis.size} values of {axis.name}, and the model has {known.size}")
    ours, theirs = (each.settings().get("values") for each in (axis, known))
    if axis.values is None or known.values is None:
        return None, None
    if axis.values.dtype.kind == known.values.dtype.kind == "M":
        ours, theirs = (each.astype("M8[us]").tolist() for each in (axis.values, known.values))
    elif {axis.values.dtype.kind, known.values.dtype.kind} <= set("iuf"):  # One may have been float32.
        ours, theirs = ([f"{value:.6g}" for value in each] for each in (axis.values, known.values))
    if ours == theirs:
        return None, None
    places = {value: at for at, value in enumerate(ours or ())}
    if len(places) == axis.size and places.keys() == set(theirs or ()):
        return np.array([places[value] for value in theirs or ()]), None
    return None, f"its values of {axis.name} are not the model's, so they are matched by position"


def _weights(data: xr.Dataset, word: str | None) -> xr.DataArray | None:
    """A variable, a coordinate, or the cosine of one in degrees: of latitude, that is a cell's area."""
    if word in data.variables:
        return data[word]
    if word and (match := re.fullmatch(r"cos\((.+)\)", word)) and match[1] in data.variables:
        degrees = data[match[1]]
        cosines = np.cos(np.deg2rad(degrees.values, dtype=np.float64)).clip(min=0)
        return xr.DataArray(cosines, degrees.coords, degrees.dims)
    return None


def _has_mask(variable: xr.DataArray) -> bool:
    """Whether a value other than NaN was set aside for gaps. xarray gives every float array NaN as one."""
    marks = [variable.encoding.get(key) for key in ("_FillValue", "missing_value")]
    return any(mark is not None and not np.isnan(mark).all() for mark in marks)


def choose(data: xr.Dataset, name: str, reading: Reading, is_whole: bool = True) -> Cube:
    """The vectors that the flags, a model or the data's own shape call for.

    A cube that is to be joined with others is not yet matched with the model's coordinates.
    """
    like, candidates = reading.like, _data_variables(data, reading)
    candidates += [
        key
        for key in (*reading.variable, *like.variables)
        if key in data.data_vars and key not in candidates and _is_position(data[key])
    ]
    if never := [key for key in reading.variable if key in data.variables and key not in candidates]:
        raise InputError(
            f"{few(never)} in {name} holds coordinates, bounds, weights or text, which are not data"
        )
    asked, known = asked_for(candidates, name, reading), tuple(axis.name for axis in like.features)
    wanted = reading.features
    if set(wanted) == set(known) or (not wanted and set(known) <= set(data.dims)):
        wanted = known
    keys = asked or [_only(data, candidates, wanted, name)]
    variables = _features(data, keys, wanted, name)
    features = list(dict.fromkeys([*wanted, *(dim for each in variables.values() for dim in each)]))
    spans = [[str(dim) for dim in data[key].dims if dim not in variables[key]] for key in keys]
    longest = max(spans, key=len)
    cells = tuple(longest)
    if not cells:
        raise InputError(f"--features takes every dimension of {name}, which leaves a single vector")
    if any(not set(span) <= set(cells) for span in spans):
        raise InputError(f"{_titled(data, keys)} in {name} do not lie on the same dimensions")
    if not all(data.sizes[dim] for dim in cells):
        raise NoRows(f"{name} is empty: it holds no vectors")
    check_width(sum(math.prod(data.sizes[dim] for dim in each) for each in variables.values()), name)

    is_cube = bool(reading.features) or len(cells) > 1 or (like.is_cube and bool(wanted))
    axes, orders, caveats = [_axis(data, dim) for dim in features], {}, []
    for at, axis in enumerate(axes):
        if axis.name in known and (is_whole or not is_cube):
            order, caveat = _matched(axis, like.features[known.index(axis.name)], name)
            caveats += [caveat] * bool(caveat)
            if order is not None:
                orders[axis.name], axes[at] = order, like.features[known.index(axis.name)]
    others = [key for key in candidates if key not in keys]
    if not asked and not is_cube and (cubes := [key for key in others if data[key].ndim > 2]):
        caveats.append(
            f"the 2-D array {keys[0]} is read; --variable and --features would read {_titled(data, cubes)}"
        )
    components = Components((), variables, tuple(axes), is_cube)
    if not is_cube and all(axis.values is None for axis in axes):
        components = replace(components, features=())
    bounds = [
        key
        for key in data.data_vars
        if key not in candidates and (is_bounds_name(str(key)) or _is_position(data[key]))
    ]
    coords = data.set_coords(bounds).coords.to_dataset()
    coords = coords.drop_dims([dim for dim in features if dim in coords.dims])
    coords = coords.drop_vars(
        [key for key, each in coords.variables.items() if each.ndim and not set(each.dims) & set(cells)]
    )
    grid = Grid(cells, tuple(data.sizes[dim] for dim in cells), coords, _weights(data, reading.weights))
    masked = is_cube or any(_has_mask(data[key]) for key in keys)
    left_out = LeftOut.named("variable", "not chosen", others)
    return Cube(
        data[keys],
        Stacking(variables, cells, orders),
        components,
        grid,
        masked,
        left_out,
        tuple(map(str, caveats)),
    )
