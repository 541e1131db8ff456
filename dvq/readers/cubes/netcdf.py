"""Cubes from netCDF files, through xarray."""

import io
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import xarray as xr

from dvq.errors import InputError
from dvq.readers.base import VectorSource
from dvq.readers.cubes.source import open_dataset
from dvq.readers.cubes.stored import Stored, decoded
from dvq.readers.inputs import Input
from dvq.readers.reading import Reading


def _engine(file: Input, start: bytes) -> str:
    if start.startswith((b"CDF\1", b"CDF\2")):
        return "scipy"
    if start.startswith(b"CDF\5"):
        raise InputError(f"{file.name} is a CDF-5 file: convert it with `nccopy -k nc4`")
    file.needs("h5py", "hdf5")
    file.needs("h5netcdf", "hdf5")
    return "h5netcdf"


@contextmanager
def _raw(file: Input, group: str | None, key: str | None = None) -> Iterator[Any]:
    """The dataset, or one of its variables, with nothing decoded."""
    with ExitStack() as stack:
        opened = stack.enter_context(file.open())
        engine = _engine(file, opened.read(4))
        opened.seek(0)
        options: dict[str, Any] = {"group": group, "phony_dims": "sort"} if engine == "h5netcdf" else {}
        # SciPy maps a local file, and would load any other whole.
        target: Any = (
            file.location if not file.is_remote else opened if options else io.BytesIO(opened.read())
        )
        try:
            data = xr.open_dataset(
                target, engine=engine, decode_cf=False, cache=False, create_default_indexes=False, **options
            )
        except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
            raise InputError(f"{file.name} is not a netCDF file, or is damaged: {error}") from None
        with data:
            yield data if key is None else data.variables[key]


def open_netcdf(file: Input, reading: Reading) -> VectorSource:
    """The vectors of a file's root group, or of the group in `--variable GROUP/NAME`."""
    asked = reading.variable or tuple(reading.like.variables)
    group = posixpath.dirname(asked[0]) if asked else ""
    variables = {}
    with _raw(file, group or None) as data:
        for key, each in data.variables.items():
            if key in data.dims or not each.ndim or each.dtype.kind not in "biuf":
                variables[key] = each.compute()
                continue
            opener, chunks = partial(_raw, file, group or None, key), each.encoding.get("chunksizes")
            stored = Stored(opener, file.name, each.shape, each.dtype, chunks, each.attrs)
            variables[key] = stored.variable(each.dims)
        whole = decoded(xr.Dataset(variables, attrs=data.attrs), file.name)
    if group:
        whole = whole.rename_vars(
            {key: f"{group}/{key}" for key in whole.data_vars if key != reading.weights}
        )
    return open_dataset(whole, file, reading)
