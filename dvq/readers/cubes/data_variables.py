"""Which variables of a dataset are data, and which of those are read if the user names none."""

import xarray as xr

from dvq.errors import InputError
from dvq.readers.cubes.axes import in_degrees, is_mapping
from dvq.readers.reading import Reading, few
from dvq.readers.vectors.variables import is_bounds_name


def titled(data: xr.Dataset, keys: list[str]) -> str:
    """Such as "sst(time, lat, lon)"."""
    return few([f"{key or 'an array '}({', '.join(map(str, data[key].dims))})" for key in keys])


def is_position(variable: xr.DataArray) -> bool:
    """Whether a variable of a curved grid is its latitude or longitude, by CF's units."""
    return variable.ndim > 1 and in_degrees(variable) is not None


def data_variables(data: xr.Dataset, reading: Reading) -> list[str]:
    """Bounds, coordinates and weights are never data."""
    named = {each.attrs.get(key) for each in data.variables.values() for key in ("bounds", "climatology")}
    return [
        str(key)
        for key, each in data.data_vars.items()
        if each.ndim and each.dtype.kind in "biuf" and key != reading.weights
        if len(data.data_vars) == 1
        or not (key in named or is_bounds_name(str(key)) or is_position(each) or is_mapping(each))
    ]


def all_that_fit(data: xr.Dataset, keys: list[str], features: tuple[str, ...]) -> list[str]:
    """The variables that have a feature and lie on the cells of the largest; none if that is not clear.

    With no features, those that have the most dimensions, if there are several.
    """
    along = [key for key in keys if not features or set(features) & set(data[key].dims)]
    cells = {key: set(data[key].dims) - set(features) for key in along}
    if not along:
        return []
    most = max(data[key].ndim for key in along)
    widest, *others = (cells[key] for key in along if data[key].ndim == most)
    if any(each != widest for each in others) or not (features or others):
        return []
    return [key for key in along if cells[key] == widest or (features and cells[key] < widest)]


def the_only(data: xr.Dataset, keys: list[str], features: tuple[str, ...], name: str) -> str:
    """The one variable that can be meant."""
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
    advice = f"{titled(data, found or keys)}: {flags}" if keys else "none"
    raise InputError(f"{name} must hold exactly one 2-D array of vectors; it holds {advice}")
