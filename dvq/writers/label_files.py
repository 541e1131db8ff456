"""Labels as outputs: arrays, maps with their coordinates, and tables with the rows' ids."""

import io
import warnings
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dvq.datasets.training_set import Source
from dvq.errors import DvqWarning, InputError
from dvq.labelling.labels import Labelled, Labelling, distance_tail
from dvq.optional_packages import optional
from dvq.readers.base import VectorSource
from dvq.readers.cubes.boxes import boxes
from dvq.storage import schema, tables
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.outputs import draft_array, format_attrs, new_group, write_bytes, write_npy
from dvq.storage.place import Place
from dvq.writers.label_tables import write_table

if TYPE_CHECKING:
    from xarray import Dataset

    from dvq.readers.cubes.grid import Grid

DISTANCE = "distance"
_CHUNK_ROWS = 1 << 17  # Small, because the driver writes the chunks that two partitions share.
_NETCDF, _TIFF = (".nc", ".nc4"), (".tif", ".tiff")
_OTHER_FILES = (
    ".txt",
    ".json",
    ".jsonl",
    ".gz",
    ".xlsx",
    ".npz",
    ".h5",
    ".hdf5",
    ".arrow",
    ".feather",
    ".png",
)
_KEPT_ENCODING = ("units", "calendar", "bounds")  # The rest says how another format stored it.


def _map_grid(source: Source) -> "Grid | None":
    """The grid on which labels are laid out; None unless the data is a cube."""
    return source.grid if isinstance(source, VectorSource) and source.components.is_cube else None


def check_format(output: Location, source: Source, has_distance: bool) -> None:
    """Refuse, before any work, labels that the output's format cannot hold."""
    ending, name, grid = suffix(output), redact(output), _map_grid(source)
    if ending in tables.PARQUET:
        optional("pyarrow.parquet", "parquet", name)
    if ending in _NETCDF:
        optional("h5py", "hdf5", name)
        optional("h5netcdf", "hdf5", name)
    if ending in _TIFF:
        optional("rasterio", "raster", name)
        from dvq.writers.geotiff import check_placement

        check_placement(grid, name)
    if ending in _OTHER_FILES:
        message = f"{name} will be a zarr folder; for one file, end its name in .csv, .parquet, .npy or .nc"
        warnings.warn(message, DvqWarning, stacklevel=2)
    if has_distance and ending in (".npy", *_TIFF):
        raise InputError(f"{name} cannot hold distances beside labels: write .parquet, .csv, .zarr or .nc")


def write_labels(labelling: Labelling, output: Location, overwrite: bool) -> None:
    """Label a source, into the format that the output's name asks for: zarr, if none."""
    ending, grid = suffix(output), _map_grid(labelling.source)
    if ending in (*tables.DELIMITERS, *tables.PARQUET):
        write_table(labelling, output, overwrite)
    elif ending == ".npy":
        labels = labelling.gather().labels
        write_npy(output, labels.reshape(*grid.shape, *labels.shape[1:]) if grid else labels, overwrite)
    elif ending in _NETCDF:
        write_bytes(output, _netcdf(grid, labelling.gather()), overwrite)
    elif ending in _TIFF:
        from dvq.writers.geotiff import geotiff

        assert grid is not None  # `check_format` has refused any other data.
        write_bytes(output, geotiff(grid, labelling.gather().labels, redact(output)), overwrite)
    else:
        _write_zarr(labelling, grid, output, overwrite)


def _coordinates(grid: "Grid | None") -> "Dataset":
    """A grid's coordinates, fit for any format."""
    import pandas as pd
    import xarray as xr

    coords = grid.coords if grid else xr.Dataset()
    stacked = [dim for dim in coords.dims if isinstance(coords.indexes.get(dim), pd.MultiIndex)]
    coords = coords.reset_index(stacked).compute().copy()
    for key, each in list(coords.variables.items()):
        each.encoding = {name: value for name, value in each.encoding.items() if name in _KEPT_ENCODING}
        if each.dtype.kind in "OSUT" and all(isinstance(x, str | bytes) for x in each.values.flat):
            # Of zarr's types for text, only that of any length is a standard.
            texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in each.values.flat]
            values = np.array(texts, object).reshape(each.shape)
            coords = coords.assign_coords({key: xr.Variable(each.dims, values, each.attrs, fastpath=True)})
    return coords.assign_attrs(format_attrs("labels"))


def _netcdf(grid: "Grid | None", found: Labelled) -> bytes:
    data, arrays = _coordinates(grid), {schema.LABELS: found.labels, DISTANCE: found.distances}
    dims, shape = (grid.dims, grid.shape) if grid else (("vector",), (len(found.labels),))
    for name, values in arrays.items():
        if values is not None:
            tail = values.shape[1:]
            data[name] = (
                (*dims, *[schema.SYMBOL] * len(tail)),
                values.reshape(*shape, *tail),
                _mapping(grid),
            )
    data.to_netcdf(file := io.BytesIO(), engine="h5netcdf")
    return file.getvalue()


def _mapping(grid: "Grid | None") -> dict[str, str]:
    return {"grid_mapping": grid.mapping} if grid and grid.mapping else {}


def _put(draft: Place, shape: tuple[int, ...], start: int, found: Labelled) -> None:
    """Write the labels of the cells from `start` on."""
    for name, values in (schema.LABELS, found.labels), (DISTANCE, found.distances):
        if values is not None and len(values):
            array, at = draft_array(draft, name), 0
            for box in boxes(shape, start, start + len(values)):
                sizes = [side.stop - side.start for side in box]
                array[box] = values[at : (at := at + int(np.prod(sizes)))].reshape(*sizes, *values.shape[1:])


def _put_whole_chunks(
    draft: Place, shape: tuple[int, ...], chunk: int, start: int, found: Labelled
) -> list[tuple[int, Labelled]]:
    """Write those chunks that no other task touches, and return the rest by their first row."""
    low, high = -start % chunk, len(found.labels) - (start + len(found.labels)) % chunk
    if low >= high:
        return [(start, found)]
    _put(draft, shape, start + low, found.rows(low, high))
    return [(start, found.rows(0, low)), (start + high, found.rows(high, len(found.labels)))]


def _write_zarr(labelling: Labelling, grid: "Grid | None", output: Location, overwrite: bool) -> None:
    import zarr

    dims, shape = (grid.dims, grid.shape) if grid else (("vector",), (labelling.count,))
    slab = int(np.prod(shape[1:]))
    chunks = (min(shape[0], max(1, _CHUNK_ROWS // slab)), *shape[1:])  # Each is a run of rows.
    with new_group(output, overwrite) as draft:
        store = draft.zarr_store(read_only=False)
        if grid:
            _coordinates(grid).to_zarr(store, mode="a", zarr_format=3, consolidated=False)
        group = zarr.open_group(store, mode="a", zarr_format=3)
        group.update_attributes(format_attrs("labels"))
        arrays = {schema.LABELS: (labelling.label.tail, labelling.dtype)}
        if labelling.distance:
            arrays[DISTANCE] = distance_tail(labelling.label), np.dtype(np.float64)
        for name, (tail, dtype) in arrays.items():
            group.create_array(
                name,
                shape=(*shape, *tail),
                chunks=(*chunks, *tail),
                dtype=dtype,
                fill_value={"i": -1, "f": np.nan}.get(dtype.kind, 0),
                dimension_names=(*dims, *[schema.SYMBOL] * len(tail)),
                attributes=dict(_mapping(grid)),
            )
        labelling.cluster.require([draft.address])
        for pieces in labelling.each(lambda _: partial(_put_whole_chunks, draft, shape, chunks[0] * slab)):
            for start, found in pieces:
                _put(draft, shape, start, found)
