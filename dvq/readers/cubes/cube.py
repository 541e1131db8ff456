"""Which variables and dimensions of an xarray dataset make up the vectors."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dvq.errors import InputError
from dvq.limits import check_width
from dvq.readers.account import LeftOut
from dvq.readers.base import ArraySource, NoRows, VectorSource
from dvq.readers.cubes.attributes import clash, descriptive
from dvq.readers.cubes.axes import is_mapping, mapping_of
from dvq.readers.cubes.data_variables import all_that_fit, data_variables, is_position, the_only, titled
from dvq.readers.cubes.grid import Grid
from dvq.readers.cubes.lazy_arrays import decoded
from dvq.readers.cubes.maps import always_masked, are_maps
from dvq.readers.cubes.stacking import Stacking
from dvq.readers.cubes.validity import FROM_NETCDF, PACKING, Validity, validity_of
from dvq.readers.reading import Axis, Components, Reading, few
from dvq.readers.vectors.variables import asked_for, is_bounds_name
from dvq.types import Json

UNNAMED = ""  # the variable of an array that has no name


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

    def in_memory(self) -> VectorSource:
        """All the rows, computed at once."""
        return self.describe(ArraySource(self.stacking(self.data.compute())))

    def first_variable(self) -> xr.DataArray:
        """With its coordinates, and NaN for all that is missing."""
        key = next(iter(self.stacking.variables))
        return xr.DataArray(self.stacking.valid(self.data, key), self.data[key].coords)


def given_cube(data: xr.Dataset | xr.DataArray, reading: Reading) -> Cube:
    """A caller's data. What was opened with no decoding, as rioxarray does, is unpacked and masked."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(
            name=UNNAMED if data.name is None or data.name in data.coords else str(data.name)
        )
    if str(data.encoding.get("source")).endswith(
        (".nc", ".cdf")
    ):  # xarray's SciPy engine leaves no other sign.
        data = data.copy()
        for each in (each for each in data.variables.values() if "dtype" in each.encoding):
            each.encoding.setdefault(FROM_NETCDF, each.shape)
    raw = {key: each.variable for key, each in data.data_vars.items() if PACKING & set(each.attrs)}
    data = data.assign(decoded(xr.Dataset(raw), "the data").variables) if raw else data
    return choose(data, "the data", reading, takes_all=True)


def _features(
    data: xr.Dataset, keys: list[str], features: tuple[str, ...], name: str
) -> dict[str, tuple[str, ...]]:
    """The dimensions of each variable that lie along the vector."""
    dims = {key: tuple(map(str, data[key].dims)) for key in keys}
    if absent := [dim for dim in features if not any(dim in each for each in dims.values())]:
        raise InputError(f"{name} has no dimension {few(absent)} in {titled(data, keys)}")
    if features or (
        len(keys) > 1 and any(set().union(*dims.values()) == set(each) for each in dims.values())
    ):
        return {key: tuple(dim for dim in features if dim in dims[key]) for key in keys}
    if any(len(each) > 2 for each in dims.values()):
        raise InputError(
            f"{name} holds {titled(data, keys)}, which is not 2-D: "
            "--features names the dimension that makes "
            f"up a vector, as in --features {max(dims.values(), key=len)[0]}"
        )
    return {key: each[1:] for key, each in dims.items()}


def _axis(data: xr.Dataset, dim: str) -> Axis:
    values = data[dim].values if dim in data.coords else None
    if isinstance(data.indexes.get(dim), pd.MultiIndex):  # A model cannot store tuples.
        values = np.array([", ".join(map(str, each)) for each in data.indexes[dim]])
    return Axis(dim, data.sizes[dim], values)


def _matched(axis: Axis, known: Axis, name: str) -> tuple[np.ndarray | None, str | None]:
    """What puts a coordinate into a model's order, and any caveat."""
    if axis.size != known.size:
        raise InputError(f"{name} has {axis.size} values of {axis.name}, and the model has {known.size}")
    if axis.values is None or known.values is None:
        return None, None
    ours, theirs = (list[object](each.settings()["values"]) for each in (axis, known))
    if axis.values.dtype.kind == known.values.dtype.kind == "M":
        ours, theirs = (each.astype("M8[us]").tolist() for each in (axis.values, known.values))
    elif {axis.values.dtype.kind, known.values.dtype.kind} <= set("iuf"):  # One may have been float32.
        ours, theirs = (
            list[object](f"{value:.6g}" for value in each) for each in (axis.values, known.values)
        )
    if ours == theirs:
        return None, None
    places = {value: at for at, value in enumerate(ours)}
    if len(places) == axis.size and places.keys() == set(theirs):
        return np.array([places[value] for value in theirs]), None
    return None, f"its values of {axis.name} are not the model's, so they are matched by position"


def _validity(variable: xr.DataArray, is_cube: bool) -> Validity:
    return validity_of(variable.dtype, variable.attrs, variable.encoding, is_cube)


def _weights(data: xr.Dataset, word: str | None) -> xr.DataArray | None:
    """A variable, a coordinate, or the cosine of one in degrees: of latitude, that is a cell's area."""
    if word in data.variables:
        rules = _validity(data[word], is_cube=False)
        return (
            xr.DataArray(rules(data[word].data), data[word].coords, data[word].dims) if rules else data[word]
        )
    if word and (match := re.fullmatch(r"cos\((.+)\)", word)) and match[1] in data.variables:
        degrees = data[match[1]]
        cosines = np.cos(np.deg2rad(degrees.values, dtype=np.float64)).clip(min=0)
        return xr.DataArray(cosines, degrees.coords, degrees.dims)
    return None


def _has_mask(variable: xr.DataArray) -> bool:
    """Whether a value other than NaN was set aside for gaps. xarray gives every float array NaN as one."""
    marks = [variable.encoding.get(key) for key in ("_FillValue", "missing_value")]
    return any(mark is not None and not np.isnan(mark).all() for mark in marks)


def _attributes(
    data: xr.Dataset, keys: Sequence[str], like: Components
) -> tuple[dict[str, dict[str, Json]], list[str]]:
    """What a model keeps of some variables' attributes, and caveats where their units are not a model's."""
    found = {key: attrs for key in keys if key in data.variables and (attrs := descriptive(data[key].attrs))}
    known = dict(like.attributes)
    if len(own := [key for key in known if key not in {axis.name for axis in like.features}]) == 1:
        known[keys[0]] = known[own[0]] if len(like.variables) < 2 else known.get(keys[0], {})
    caveats = [
        f"{few([key]) or 'it'} is in {both[0]}, and the model was trained on {both[1]}"
        for key, attrs in found.items()
        if (both := clash(attrs.get("units"), known.get(key, {}).get("units")))
    ]
    return found, caveats


def _grid_coordinates(
    data: xr.Dataset, keys: list[str], stacking: Stacking, mapping: str | None
) -> xr.Dataset:
    """All that lie on the cells, with their bounds and the one projection."""
    bounds = [
        key
        for key, each in data.data_vars.items()
        if key not in keys and (is_bounds_name(str(key)) or is_position(each))
    ]
    coords = data.set_coords(bounds).coords.to_dataset()
    coords = coords.drop_dims(
        {dim for each in stacking.variables.values() for dim in each} & set(coords.dims)
    )
    coords = coords.drop_vars(
        [
            key
            for key, each in coords.coords.items()
            if (each.ndim and not set(each.dims) & set(stacking.cells))
            or (is_mapping(each) and key not in coords.dims)
        ]
    )
    if mapping:  # Its value means nothing, and is often a character, which zarr has no standard for.
        return coords.assign_coords({mapping: ((), 0, data[mapping].attrs)})
    stated = data[keys[0]].attrs.get("crs", data.attrs.get("crs"))
    is_stated = stated is not None and "crs" not in coords.variables
    return coords.assign_coords(crs=((), 0, {"spatial_ref": str(stated)})) if is_stated else coords


def choose(
    data: xr.Dataset, name: str, reading: Reading, is_whole: bool = True, takes_all: bool = False
) -> Cube:
    """The vectors that the flags, a model or the data's own shape call for.

    A cube that is to be joined with others is not yet matched with the model's coordinates.
    A file may hold anything, but a caller has picked a Dataset's variables: `takes_all` reads all that fit.
    """
    like, candidates = reading.like, data_variables(data, reading)
    candidates += [
        key
        for key in (*reading.variable, *like.variables)
        if key in data.data_vars and key not in candidates and is_position(data[key])
    ]
    if never := [key for key in reading.variable if key in data.variables and key not in candidates]:
        raise InputError(
            f"{few(never)} in {name} holds coordinates, bounds, weights or text, which are not data"
        )
    asked, known = asked_for(candidates, name, reading), tuple(axis.name for axis in like.features)
    wanted = reading.features
    if set(wanted) == set(known) or (not wanted and set(known) <= set(data.dims)):
        wanted = known
    fitting = all_that_fit(data, candidates, wanted) if takes_all else []
    keys = asked or fitting or [the_only(data, candidates, wanted, name)]
    variables = _features(data, keys, wanted, name)
    features = list(dict.fromkeys([*wanted, *(dim for each in variables.values() for dim in each)]))
    spans = [[str(dim) for dim in data[key].dims if dim not in variables[key]] for key in keys]
    longest = max(spans, key=len)
    cells = tuple(longest)
    if not cells:
        raise InputError(f"--features takes every dimension of {name}, which leaves a single vector")
    if any(not set(span) <= set(cells) for span in spans):
        raise InputError(f"{titled(data, keys)} in {name} do not lie on the same dimensions")
    if not all(data.sizes[dim] for dim in cells):
        raise NoRows(f"{name} is empty: it holds no vectors")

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
            f"the 2-D array {keys[0]} is read; --variable and --features would read {titled(data, cubes)}"
        )
    elif not asked and takes_all and others:
        caveats.append(f"it reads {titled(data, keys)}, and not {titled(data, others)}; --variable picks")
    validity = {key: _validity(data[key], is_cube) for key in keys}
    caveats += [f"{key}: {each}" if key else each for key in keys for each in validity[key].caveats]
    attributes, of_units = _attributes(data, [*keys, *features], like)
    components = Components((), variables, tuple(axes), is_cube, attributes=attributes)
    if not is_cube and all(axis.values is None for axis in axes):
        components = replace(components, features=())
    chosen, stacking = data[keys], Stacking(variables, cells, orders, validity)
    mapping = mapping_of(data, keys[0])
    coords = _grid_coordinates(data, keys, stacking, mapping)
    unread = [str(key) for key in data.data_vars if key not in (*keys, *coords.variables, reading.weights)]
    left_out = LeftOut.named("variable", "not asked for" if asked else "of another shape", others)
    left_out += LeftOut.named(
        "variable", "with no data to read", [key for key in unread if key not in others]
    )

    if is_cube and is_whole and (kept := _kept(chosen, stacking, reading, features)) is not None:
        stacking, components = replace(stacking, kept=kept), components.keeping(kept)
        left_out += LeftOut.unnamed("cell", "masked throughout", int((~kept).sum()))
    if is_whole or not is_cube:
        check_width(stacking.width(chosen), name)
    grid = Grid(cells, tuple(data.sizes[dim] for dim in cells), coords, _weights(data, reading.weights))
    masked = is_cube or any(validity[key] or _has_mask(data[key]) for key in keys)
    notes = tuple(map(str, [*caveats, *of_units]))
    return Cube(chosen, stacking, components, grid, masked, left_out, notes)


def _kept(data: xr.Dataset, stacking: Stacking, reading: Reading, features: list[str]) -> np.ndarray | None:
    """The components that are read, if that is not all. A model's mask holds for all later data."""
    if reading.like.is_cube:
        return reading.like.kept(stacking.width(data))
    if reading.missing == "refuse" or not are_maps(data, features, stacking.cells):
        return None
    return None if (masked := always_masked(data, stacking)) is None else ~masked
