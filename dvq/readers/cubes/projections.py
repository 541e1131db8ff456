"""The projection in the attributes of a grid mapping, as GDAL reads it."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dvq.readers.cubes.axes import WKT

if TYPE_CHECKING:
    from rasterio import CRS

_TEXTS = (*WKT, "esri_pe_string", "epsg_code", "proj4", "proj4text", "proj4_params", "proj4string")
_PLACES = {"GeoTransform", "gcps", "rpcs"}  # These say where one map lies, in any projection.
_PROJECTED_AXES = {"x": "projection_x_coordinate", "y": "projection_y_coordinate"}
_ROTATED_AXES = {"x": "grid_longitude", "y": "grid_latitude"}


def _from_cf(attrs: Mapping[str, object]) -> "CRS | None":
    """GDAL knows CF's parameters only in a netCDF file, so it is shown one of four cells."""
    import rasterio

    own = {key: value for key, value in attrs.items() if key not in _PLACES}
    axes = _ROTATED_AXES if str(own["grid_mapping_name"]).startswith("rotated") else _PROJECTED_AXES
    if axes is _ROTATED_AXES and "semi_major_axis" not in own:
        own.setdefault(
            "earth_radius", 6371229.0
        )  # GDAL asks for one, though a rotation is the same with any.
    coords = {way: (way, [0.0, 1.0], {"standard_name": name}) for way, name in axes.items()}
    cells = (("y", "x"), np.zeros((2, 2), np.int8), {"grid_mapping": "mapping"})
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        path = os.path.join(folder, "mapping.nc")
        try:
            xr.Dataset({"cells": cells, "mapping": ((), 0, own)}, coords).to_netcdf(path, engine="scipy")
            with rasterio.open(path) as file:
                return file.crs
        except (ValueError, TypeError, rasterio.errors.RasterioError):
            return None


def crs_of(attrs: Mapping[str, object]) -> "CRS | None":
    """rasterio's CRS; None if the attributes name none that GDAL knows."""
    import rasterio

    for key in _TEXTS:
        if text := str(attrs.get(key, "")):
            try:
                with rasterio.Env():  # which keeps GDAL's complaints off the terminal
                    return rasterio.CRS.from_user_input(int(text) if text.isdigit() else text)
            except ValueError:
                continue
    return _from_cf(attrs) if "grid_mapping_name" in attrs else None


def same_projection(ours: Mapping[str, object], theirs: Mapping[str, object]) -> bool:
    """Whether two grid mappings agree. One projection has many spellings, which only GDAL can compare."""
    texts = [
        {key: str(value) for key, value in each.items() if key not in _PLACES} for each in (ours, theirs)
    ]
    if texts[0] == texts[1]:
        return True
    if find_spec("rasterio") and None not in (found := [crs_of(ours), crs_of(theirs)]):
        return bool(found[0] == found[1])
    shared = texts[0].keys() & texts[1].keys()
    return bool(shared) and all(texts[0][key] == texts[1][key] for key in shared)
