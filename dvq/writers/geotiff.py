"""The labels of a cube as a GeoTIFF, in the place where the cube lies."""

import json
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import rasterio
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from rasterio import CRS, Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from dvq.errors import DvqWarning, InputError
from dvq.readers.cubes.axes import Direction, direction, on_the_globe
from dvq.readers.cubes.grid import Grid
from dvq.readers.cubes.projections import crs_of

_Degrees: TypeAlias = tuple[ArrayLike, ArrayLike]  # longitudes and latitudes

_ADVICE = "write .zarr or .nc"
_UNEVEN = 0.05  # of a pixel: how far a coordinate may lie from its place on an even grid
_CONTROL_POINTS = 16  # along each side of a curved grid; GDAL's splines are still quick with their square
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometers": 1000.0, "kilometre": 1000.0, "kilometres": 1000.0}


class Placement(NamedTuple):
    """How a grid becomes a raster. Any dimension but the two of the map gives bands."""

    down: str
    across: str
    is_flipped: bool  # whether the grid's rows run from south to north
    profile: dict[str, object]  # rasterio's `crs`, `transform`, `gcps` and `rpcs`


def _curved(grid: Grid) -> dict[Direction | None, xr.DataArray]:
    """A longitude and a latitude for each cell, by their direction, if the grid has both."""
    found = {on_the_globe(each): each for each in grid.coords.coords.values() if each.ndim == 2}
    has_both = {"x", "y"} <= found.keys() and set(found["x"].dims) == set(found["y"].dims) <= set(grid.dims)
    return found if has_both else {}


def _map_dimensions(grid: Grid | None, name: str) -> tuple[str, str]:
    if grid is None:
        raise InputError(
            f"{name} can hold only the map of one cube, and the data is none: write .csv or .zarr"
        )
    ways = {direction(grid.coords, dim): dim for dim in grid.dims}
    if "x" in ways and "y" in ways:
        return ways["y"], ways["x"]
    if curved := _curved(grid):
        return str(curved["x"].dims[0]), str(curved["x"].dims[1])
    raise InputError(
        f"{name} can hold only a map, on y and x or on latitude and longitude, "
        f"and these labels lie on {', '.join(grid.dims)}: {_ADVICE}"
    )


def _factor(coordinate: xr.DataArray, attrs: Mapping[str, Any]) -> float:
    """What turns a projected coordinate into metres. A geostationary satellite's are angles."""
    units = str(coordinate.attrs.get("units", "")).lower()
    is_angle = units.startswith("rad") and "perspective_point_height" in attrs
    return float(attrs["perspective_point_height"]) if is_angle else _METRES.get(units, 1.0)


def _side(coordinate: xr.DataArray, stored_step: float | None, name: str) -> tuple[float, float]:
    """The outer edge of the first pixel, and the step."""
    if coordinate.dtype.kind not in "iuf":
        raise InputError(f"{name} needs numbers for {coordinate.name}: {_ADVICE}")
    values = coordinate.values.astype(np.float64)
    values = np.unwrap(values, period=360) if on_the_globe(coordinate) == "x" else values
    if len(values) == 1 and stored_step is None:
        raise InputError(
            f"{name} needs a pixel's size, and there is one value of {coordinate.name}: {_ADVICE}"
        )
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else stored_step or 0.0
    off = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if not (step and (off <= _UNEVEN * abs(step) or np.allclose(np.diff(values), step, 1e-2, 0))):
        raise InputError(f"{name} needs evenly spaced values of {coordinate.name}: {_ADVICE}")
    return values[0] - step / 2, step


def _transform(x: xr.DataArray, y: xr.DataArray, stored: Affine | None, name: str) -> Affine:
    """Coordinates are trusted first: a stored transform is stale once a map is cut."""
    (left, across), (top, down) = _side(x, stored and stored.a, name), _side(y, stored and stored.e, name)
    found = Affine(across, 0, left, 0, down, top)
    is_stored = stored is not None and found.almost_equals(stored, 1e-7 * abs(across))
    return stored if is_stored else found  # which has no rounding of ours


def _stored_points(stored: Any, pixels: Affine) -> list[GroundControlPoint]:
    """From GeoJSON, as rioxarray keeps them. `pixels` maps this grid to the one that they were taken on."""
    points = []
    for each in (json.loads(stored) if isinstance(stored, str) else stored)["features"]:
        known = each["properties"]
        column, row = (known["col"] - pixels.c) / pixels.a, (known["row"] - pixels.f) / pixels.e
        place = each["geometry"]["coordinates"]
        points.append(GroundControlPoint(row, column, *place, id=known.get("id"), info=known.get("info")))
    return points


def _lattice(shape: tuple[int, int], places: Callable[[NDArray, NDArray], _Degrees]) -> dict[str, object]:
    """Control points on the globe. `places` gives the longitudes and latitudes of some rows and columns."""
    sides = (np.unique(np.linspace(0, size - 1, _CONTROL_POINTS).astype(int)) for size in shape)
    rows, columns = (each.ravel() for each in np.meshgrid(*sides, indexing="ij"))
    table = np.column_stack([rows + 0.5, columns + 0.5, *places(rows, columns)])
    points = [GroundControlPoint(*each) for each in table[np.isfinite(table).all(axis=1)].tolist()]
    return {"gcps": points, "crs": CRS.from_epsg(4326)}


def _projected(crs: CRS, affine: Affine, rows: NDArray, columns: NDArray) -> _Degrees:
    return warp.transform(crs, "EPSG:4326", *rasterio.transform.xy(affine, rows, columns))


def _is_held(crs: CRS) -> bool:
    """Whether GeoTIFF's keys can say it. GDAL puts any other, such as a rotated pole, in a second file."""
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        place = {"crs": crs, "transform": Affine.scale(2, -2)}
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        with memory.open() as written:
            return bool(written.crs and (written.crs.is_geographic or written.crs.is_projected))


def placement(grid: Grid | None, name: str) -> Placement:
    """Where the file `name` will lie, or a refusal if a GeoTIFF cannot say that."""
    down, across = _map_dimensions(grid, name)
    assert grid is not None
    coords, attrs = grid.coords, dict(grid.coords[grid.mapping].attrs) if grid.mapping else {}
    stored = attrs.get("GeoTransform")
    numbers = stored.split() if isinstance(stored, str) else stored
    transform = None if numbers is None else Affine.from_gdal(*map(float, numbers))
    has_axes = {down, across} <= set(coords.coords)
    factor = _factor(coords[across], attrs) if has_axes else 1.0
    if factor in _METRES.values():  # CF gives these two in the units of the coordinates.
        attrs |= {key: attrs[key] * factor for key in ("false_easting", "false_northing") if key in attrs}
    crs, profile = crs_of(attrs), {"rpcs": RPC(**json.loads(attrs["rpcs"]))} if "rpcs" in attrs else {}
    is_geographic = has_axes and (on_the_globe(coords[across]), on_the_globe(coords[down])) == ("x", "y")
    is_named = any(str(value) for key, value in attrs.items() if key not in ("GeoTransform", "rpcs", "gcps"))
    if crs is None and is_geographic and "grid_mapping_name" not in attrs:
        crs = CRS.from_epsg(4326)
    if "gcps" in attrs:
        pixels = Affine.identity()
        pixels = _transform(coords[across], coords[down], pixels, name) if has_axes else pixels
        points = _stored_points(attrs["gcps"], pixels)
        return Placement(down, across, False, profile | {"gcps": points, "crs": crs or CRS()})
    if (crs is None or not (has_axes or transform)) and (curved := _curved(grid)):
        lon, lat = (each.transpose(down, across).values for each in (curved["x"], curved["y"]))
        return Placement(down, across, False, _lattice(lon.shape, lambda *cells: (lon[cells], lat[cells])))
    if crs is None and is_named:
        kind = attrs.get("grid_mapping_name", grid.mapping)
        raise InputError(
            f"{name} cannot hold the projection {kind!a}, which GDAL does not give it: {_ADVICE}"
        )
    is_flipped = False
    if has_axes and not (transform and (transform.b or transform.d)):
        left, wide, _, top, _, high = _transform(coords[across], coords[down], transform, name).to_gdal()
        if is_flipped := high > 0 and grid.dims != ("y", "x"):  # A raster keeps its own way up.
            top, high = top + high * grid.sizes[down], -high
        scale = factor / crs.linear_units_factor[1] if factor != 1 and crs and crs.is_projected else 1
        transform = Affine.from_gdal(*(scale * each for each in (left, wide, 0, top, 0, high)))
    if crs and transform and (crs.is_geographic or crs.is_projected) and not _is_held(crs):
        shape = grid.sizes[down], grid.sizes[across]
        return Placement(down, across, is_flipped, _lattice(shape, partial(_projected, crs, transform)))
    profile |= {key: value for key, value in (("crs", crs), ("transform", transform)) if value is not None}
    return Placement(down, across, is_flipped, profile)


def check_placement(grid: Grid | None, name: str) -> None:
    """Refuse a map that a GeoTIFF cannot hold, and warn of one that will have coordinates but no place."""
    found = placement(grid, name).profile
    if grid and not grid.mapping and "transform" in found and "crs" not in found:
        message = f"{name} will have no projection, since the data has no grid mapping"
        warnings.warn(message, DvqWarning, stacklevel=2)


def geotiff(grid: Grid, labels: NDArray, name: str) -> bytes:
    """A band for each symbol of a code, within each point of the other dimensions."""
    down, across, is_flipped, profile = placement(grid, name)
    axes = grid.dims.index(down), grid.dims.index(across)
    bands = np.moveaxis(labels.reshape(*grid.shape, -1), axes, (-2, -1))
    bands = bands.reshape(-1, *bands.shape[-2:])[:, :: -1 if is_flipped else 1]
    profile |= dict(zip(("count", "height", "width"), bands.shape, strict=True), dtype=bands.dtype)
    profile |= {"driver": "GTiff", "compress": "deflate", "nodata": -1 if bands.dtype.kind == "i" else None}
    with warnings.catch_warnings(), rasterio.MemoryFile() as memory:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # Left to itself, GDAL marks the fourth of four bands of bytes as alpha.
        with memory.open(photometric="minisblack", **profile) as raster:
            raster.write(bands)
        return bytes(memory.read())
