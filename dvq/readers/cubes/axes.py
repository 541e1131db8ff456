"""Which of a cube's dimensions run east and north, and which coordinate names its projection."""

import re
from typing import Literal

import xarray as xr

_NAMES = {"x": r"x|xc|r?lon|longitude|eastings?", "y": r"y|yc|r?lat|latitude|northings?"}
_STANDARD_NAMES = {"x": r"(grid_)?longitude|projection_x.*", "y": r"(grid_)?latitude|projection_y.*"}
_DEGREES = {"x": r"degrees?_?(east|E)", "y": r"degrees?_?(north|N)"}
_GEOGRAPHIC = {"x": r"lon|longitude", "y": r"lat|latitude"}
WKT = ("crs_wkt", "spatial_ref")

Direction = Literal["x", "y"]
_DIRECTIONS: tuple[Direction, ...] = ("x", "y")


def _is(pattern: str, text: object) -> bool:
    return bool(re.fullmatch(pattern, str(text), re.IGNORECASE))


def in_degrees(variable: xr.DataArray) -> Direction | None:
    """Whether CF's units make this a longitude or a latitude."""
    return next((way for way in _DIRECTIONS if _is(_DEGREES[way], variable.attrs.get("units"))), None)


def on_the_globe(variable: xr.DataArray) -> Direction | None:
    """Whether this is a longitude or a latitude, by its units or else by its name."""
    title = variable.attrs.get("standard_name", variable.name)
    is_angle = _is(r"deg.*|°.*|", variable.attrs.get("units", ""))
    named = (way for way in _DIRECTIONS if is_angle and _is(_GEOGRAPHIC[way], title))
    return in_degrees(variable) or next(named, None)


def direction(data: xr.Dataset, dim: str) -> Direction | None:
    """The way that a dimension runs on a map, if it does."""
    attrs = data[dim].attrs if dim in data.coords else {}
    for way in _DIRECTIONS:
        if _is(way, attrs.get("axis")) or _is(_STANDARD_NAMES[way], attrs.get("standard_name")):
            return way
        if _is(_DEGREES[way], attrs.get("units")):
            return way
    return next((way for way in _DIRECTIONS if _is(_NAMES[way], dim)), None)


def is_mapping(variable: xr.DataArray) -> bool:
    """Whether a variable holds no data, but a projection in its attributes."""
    return variable.ndim < 2 and bool({"grid_mapping_name", *WKT} & set(variable.attrs))


def mapping_of(data: xr.Dataset, key: str) -> str | None:
    """The variable that holds the projection of another: the one that it names, or else the first."""
    variable = data.variables[key]
    named = str(variable.encoding.get("grid_mapping") or variable.attrs.get("grid_mapping"))
    if (name := named.partition(":")[0].strip()) in data.variables:  # CF allows "crs: x y other: lat lon".
        return name
    found = (each for each in data.variables if each != key and each not in data.dims)
    return next((str(each) for each in found if is_mapping(data[each])), None)
