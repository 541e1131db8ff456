"""A vector for each pixel of a many-band TIFF, through rasterio."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import VectorSource, with_nan
from dvq.readers.inputs import Input
from dvq.readers.reading import Reading
from dvq.storage.locations import filesystem


class _Bands:
    """An open raster as an array (band, y, x) in physical units, with NaN where it has no data."""

    def __init__(self, pages: list[Any]) -> None:
        self.pages, self.first = pages, pages[0]
        self.shape = (sum(page.count for page in pages), *self.first.shape)
        # An alpha band may be a measurement that GDAL has so marked, and is therefore data, not a mask.
        flags = {flag.name for band in self.first.mask_flag_enums for flag in band}
        self.masked = bool(flags - {"all_valid"}) and "alpha" not in flags
        self.scaled = set(self.first.scales) != {1} or set(self.first.offsets) != {0}
        stored = np.result_type(*self.first.dtypes)
        self.dtype = with_nan(stored) if self.masked or self.scaled else stored

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[each] for each, size in zip(key, self.shape, strict=True)]
        window = tuple((int(each.min()), int(each.max()) + 1) for each in picks[1:])
        layers = []
        for page in self.pages:
            values = page.read(window=window, masked=self.masked and page.nodata is None)
            if self.masked and page.nodata is not None:  # rasterio would warn of a band marked as alpha.
                values = np.where(values == page.nodata, np.nan, values.astype(self.dtype))
            elif self.masked:
                values = values.astype(self.dtype).filled(np.nan)
            if self.scaled:
                values = values * np.reshape(page.scales, (-1, 1, 1)) + np.reshape(page.offsets, (-1, 1, 1))
            layers.append(values)
        inside = [slice(None, None, each.step) if isinstance(each, slice) else 0 for each in key[1:]]
        return np.concatenate(layers)[key[0], *inside]


@contextmanager
def _opened(file: Input) -> Iterator[_Bands]:
    rasterio = file.needs("rasterio", "raster")
    options: dict[str, Any] = {"driver": "GTiff"}
    with ExitStack() as stack:
        stack.enter_context(file.open())  # which says if it is not there
        path = file.location
        if file.is_remote:  # GDAL has credentials and servers of its own, so dvq's file system serves it.
            options["opener"], path = filesystem(file.location)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                first = stack.enter_context(rasterio.open(path, **options))
                pages = [
                    stack.enter_context(rasterio.open(each, driver="GTiff")) for each in first.subdatasets
                ]
        except rasterio.errors.RasterioError as error:
            raise InputError(f"{file.name} is not a TIFF file, or is damaged: {error}") from None
        yield _Bands([page for page in pages if page.shape == first.shape] or [first])


def _coordinates(bands: _Bands) -> dict[str, Any]:
    """As rioxarray gives them: the centre of each pixel, and the projection in `spatial_ref`."""
    first, (count, height, width) = bands.first, bands.shape
    names, affine = first.descriptions, first.transform
    is_named = all(names) and len(set(names)) == count
    coords: dict[str, Any] = {"band": list(names) if is_named else np.arange(1, count + 1)}
    if affine.is_identity:
        return coords
    x, y = np.arange(width) + 0.5, np.arange(height) + 0.5
    if not affine.b and not affine.d:
        coords |= {"y": affine.f + affine.e * y, "x": affine.c + affine.a * x}
    attrs = {
        "crs_wkt": first.crs.to_wkt() if first.crs else "",
        "GeoTransform": " ".join(map(repr, affine.to_gdal())),
    }
    return coords | {"spatial_ref": ((), 0, attrs | {"spatial_ref": attrs["crs_wkt"]})}


def open_raster(file: Input, reading: Reading) -> VectorSource:
    """The cube (band, y, x). The pages of a TIFF file are bands too."""
    import xarray as xr

    from dvq.readers.cubes.cube import UNNAMED
    from dvq.readers.cubes.source import open_dataset
    from dvq.readers.cubes.stored import Stored

    with _opened(file) as bands:
        chunks = (bands.shape[0], *bands.first.block_shapes[0])
        stored = Stored(partial(_opened, file), file.name, bands.shape, bands.dtype, chunks)
        data = xr.Dataset({UNNAMED: stored.variable(("band", "y", "x"))}, _coordinates(bands))
    return open_dataset(data, file, reading)
