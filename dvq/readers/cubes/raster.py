"""A vector for each pixel of a many-band TIFF, through rasterio."""

import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.account import LeftOut
from dvq.readers.base import VectorSource, with_nan
from dvq.readers.cubes.validity import Validity, validity_of
from dvq.readers.reading import Reading
from dvq.storage.place import Place

if TYPE_CHECKING:
    from rasterio import DatasetReader
    from rasterio.control import GroundControlPoint

    from dvq.readers.cubes.lazy_arrays import BasicKey

_Window: TypeAlias = tuple[tuple[int, int], ...]  # the start and the stop of the rows, and of the columns

_SAMPLED_BLOCKS = 8  # at most, since each may be a request to a server
_OPAQUE = (1, 255, 32767, 65535)  # what programs write for full opacity, by the band's type


def _looks_like_opacity(page: "DatasetReader", band: int) -> bool:
    """Whether a band is mostly clear or opaque, in the first of some blocks that is not all clear."""
    rows, columns = (-(-size // step) for size, step in zip(page.shape, page.block_shapes[0], strict=True))
    for share in np.roll(np.linspace(0, 1, _SAMPLED_BLOCKS), _SAMPLED_BLOCKS // 2):  # from the middle
        window = page.block_window(band, round(share * (rows - 1)), round(share * (columns - 1)))
        if (values := (block := page.read(band, window=window))[block != 0]).size:
            return bool(np.isin(values, _OPAQUE).mean() >= 0.5)
    return True


class _Page(NamedTuple):
    """How one picture of a TIFF file is read. Bands count from 1."""

    number: int  # among the file's pages
    bands: list[int]  # those that are data
    alpha: list[int]  # those that say where the others are transparent
    masks: list[int]  # the bands whose GDAL masks are read: all, or one for all, or none
    nodata: Validity  # what those masks leave out
    caveats: tuple[str, ...]

    @classmethod
    def of(cls, page: "DatasetReader", number: int, keeps_alpha: bool) -> "_Page":
        flags = {flag.name for band in page.mask_flag_enums for flag in band}
        marked = [
            band for band, use in zip(page.indexes, page.colorinterp, strict=True) if use.name == "alpha"
        ]
        marked = marked if len(marked) < page.count else []
        # GDAL marks the fourth of four bands of bytes unasked, so near infrared is often marked. Where its
        # mask does not come from that band, the values decide.
        opacity = [band for band in marked if _looks_like_opacity(page, band)]
        alpha, caveats = [] if keeps_alpha else marked if "alpha" in flags else opacity, []
        for band in set(alpha) - set(opacity):
            caveats.append(
                f"band {band} is marked as alpha, and so is no feature; if it is a measurement, "
                f"run `rio edit-info FILE --colorinterp {band}=undefined`"
            )
        caveats += [
            f"band {band} is alpha, and is read as the model's last" for band in opacity * keeps_alpha
        ]
        bands, dtype = [band for band in page.indexes if band not in alpha], np.dtype(page.dtypes[0])
        nodata = Validity() if page.nodata is None else validity_of(dtype, {"nodata": page.nodata}, {})
        if "per_dataset" in flags and "alpha" not in flags:  # A mask band, beside which GDAL ignores nodata.
            return cls(number, bands, alpha, bands[:1], nodata, tuple(caveats))
        if "nodata" in flags and dtype.kind == "f" and not np.isnan(page.nodata):
            return cls(number, bands, alpha, bands, Validity(), tuple(caveats))  # GDAL allows for rounding.
        # For whole numbers, GDAL's mask is this comparison, made after reading the pixels once more.
        return cls(number, bands, alpha, [], nodata, tuple(caveats))

    def dtype(self, page: "DatasetReader") -> np.dtype:
        stored = np.dtype(page.dtypes[0])
        return with_nan(stored) if self.masks or self.alpha or self.nodata or _is_scaled(page) else stored

    def read(self, page: "DatasetReader", window: _Window) -> np.ndarray:
        stored = page.read(window=window)
        values = self.nodata(stored[np.array(self.bands) - 1] if self.alpha else stored)
        values = values.astype(self.dtype(page), copy=False)
        gaps = [stored[band - 1] for band in self.alpha]
        for mask in [*gaps, page.read_masks(self.masks, window=window)] if self.masks else gaps:
            np.copyto(values, np.nan, where=mask == 0)
        if not _is_scaled(page):
            return values
        scales, offsets = (np.array(each)[np.array(self.bands) - 1] for each in (page.scales, page.offsets))
        return values * scales[:, None, None] + offsets[:, None, None]


def _is_scaled(page: "DatasetReader") -> bool:
    return set(page.scales) != {1} or set(page.offsets) != {0}


class _Bands:
    """Open pages as an array (band, y, x) in physical units, with NaN where they have no data."""

    def __init__(self, pages: list["DatasetReader"], layout: list[_Page]) -> None:
        self._pages = [(each, pages[each.number]) for each in layout]
        self.shape = (sum(len(each.bands) for each in layout), *pages[0].shape)
        self.dtype = np.result_type(*(each.dtype(page) for each, page in self._pages))

    def __getitem__(self, key: "BasicKey") -> np.ndarray:
        picks = [np.arange(size)[each] for each, size in zip(key, self.shape, strict=True)]
        window = tuple((int(each.min()), int(each.max()) + 1) for each in picks[1:])
        layers = [each.read(page, window) for each, page in self._pages]
        inside = [slice(None, None, each.step) if isinstance(each, slice) else 0 for each in key[1:]]
        return (layers[0] if len(layers) == 1 else np.concatenate(layers))[key[0], *inside]

    def of_each(self, attribute: str) -> list[str | None]:
        """One of rasterio's tuples with an item for each band."""
        return [getattr(page, attribute)[band - 1] for each, page in self._pages for band in each.bands]


@contextmanager
def _pages(file: Place) -> Iterator[list["DatasetReader"]]:
    rasterio = optional("rasterio", "raster", file.name)
    options: dict[str, object] = {"driver": "GTiff"}
    with ExitStack() as stack:
        stack.enter_context(file.open())  # which says if it is not there
        path = file.address
        if file.is_remote:  # GDAL has credentials and servers of its own, so dvq's file system serves it.
            options["opener"], path = file.filesystem()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                first = stack.enter_context(rasterio.open(path, **options))
                pages = [
                    stack.enter_context(rasterio.open(each, driver="GTiff")) for each in first.subdatasets
                ]
        except rasterio.errors.RasterioError as error:
            raise InputError(f"{file.name} is not a TIFF file, or is damaged: {error}") from None
        yield pages or [first]


@contextmanager
def _opened(file: Place, layout: list[_Page]) -> Iterator[_Bands]:
    with _pages(file) as pages:
        yield _Bands(pages, layout)


def _as_geojson(points: list["GroundControlPoint"]) -> str:
    features = [
        {
            "type": "Feature",
            "properties": {"id": each.id, "info": each.info, "row": each.row, "col": each.col},
            "geometry": {"type": "Point", "coordinates": [each.x, each.y, each.z]},
        }
        for each in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def _place(page: "DatasetReader") -> dict[str, object]:
    """As rioxarray gives them: the centre of each pixel, and the rest in `spatial_ref`."""
    affine, (points, crs), attrs = page.transform, page.gcps, {}
    coords: dict[str, object] = {}
    if not affine.is_identity:
        attrs["GeoTransform"] = " ".join(map(repr, affine.to_gdal()))
        y, x = (np.arange(size) + 0.5 for size in page.shape)
        coords = {} if affine.b or affine.d else {"y": affine.f + affine.e * y, "x": affine.c + affine.a * x}
    elif points:
        attrs["gcps"] = _as_geojson(points)
    if page.rpcs:
        attrs["rpcs"] = json.dumps(page.rpcs.to_dict())
    wkt = known.to_wkt() if (known := crs if "gcps" in attrs else page.crs) else ""
    mapping: dict[str, object] = {"spatial_ref": ((), 0, attrs | {"crs_wkt": wkt, "spatial_ref": wkt})}
    return coords | mapping if attrs or wkt else coords


def _layout(pages: list["DatasetReader"], reading: Reading, name: str) -> list[_Page]:
    """The pages of the first one's size. A model that has as many bands as they have reads alpha too."""
    alike = [(at, page) for at, page in enumerate(pages) if page.shape == pages[0].shape]
    if stray := [page.dtypes[0] for _, page in alike if page.dtypes[0].startswith("complex")]:
        raise InputError(f"{name} holds values of type {stray[0]}; vectors must be real numbers")
    known = [axis.size for axis in reading.like.features if axis.name == "band"]
    return [_Page.of(page, at, known == [sum(each.count for _, each in alike)]) for at, page in alike]


def _left_out(pages: list["DatasetReader"], layout: list[_Page]) -> tuple[LeftOut, ...]:
    def title(at: int, band: int) -> str:
        return f"{band} of page {at + 1}" if len(pages) > 1 else str(band)

    alpha = [title(each.number, band) for each in layout for band in each.alpha]
    others = sorted(set(range(len(pages))) - {each.number for each in layout})
    smaller = [title(at, band) for at in others for band in pages[at].indexes]
    return LeftOut.named("band", "of transparency", alpha) + LeftOut.named("band", "of another size", smaller)


def open_raster(file: Place, reading: Reading) -> VectorSource:
    """The cube (band, y, x). The pages of a TIFF file are bands too."""
    import xarray as xr

    from dvq.readers.cubes.cube import UNNAMED
    from dvq.readers.cubes.lazy_arrays import Stored, unreadable
    from dvq.readers.cubes.rows import open_dataset

    with _pages(file) as pages, unreadable(file.name):
        layout = _layout(pages, reading, file.name)
        bands, left_out = _Bands(pages, layout), _left_out(pages, layout)
        count, names, units = bands.shape[0], bands.of_each("descriptions"), bands.of_each("units")
        is_named = all(names) and len(set(names)) == count
        coords = {"band": names if is_named else np.arange(1, count + 1)} | _place(pages[0])
        stated = [unit or pages[0].tags().get("units", "") for unit in units]
        attrs = {"units": stated[0] if len(set(stated)) == 1 else stated} if any(stated) else {}
        chunks = (count, *pages[0].block_shapes[0])
    stored = Stored(partial(_opened, file, layout), file.name, bands.shape, bands.dtype, chunks, attrs)
    data = xr.Dataset({UNNAMED: stored.variable(("band", "y", "x"))}, coords)
    return open_dataset(data, file, reading, left_out, tuple(x for each in layout for x in each.caveats))
