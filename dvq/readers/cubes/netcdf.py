"""Cubes from netCDF files, through xarray."""

import io
import posixpath
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, BinaryIO

import xarray as xr

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.account import LeftOut
from dvq.readers.base import VectorSource
from dvq.readers.cubes.lazy_arrays import Stored, decoded, unreadable
from dvq.readers.cubes.rows import open_dataset
from dvq.readers.cubes.validity import FROM_NETCDF
from dvq.readers.reading import Reading, few
from dvq.storage.place import Place

if TYPE_CHECKING:
    from h5netcdf import Group, Variable

_NETCDF_C = threading.Lock()  # That library may not be called from two threads at once.


def _engine(file: Place, start: bytes) -> str:
    if start.startswith((b"CDF\1", b"CDF\2")):
        return "scipy"
    if start.startswith(b"CDF\5"):
        optional("netCDF4", "netcdf", file.name)
        return "netcdf4"
    optional("h5py", "hdf5", file.name)
    optional("h5netcdf", "hdf5", file.name)
    return "h5netcdf"


@contextmanager
def _raw(file: Place, group: str | None = None) -> Iterator[xr.Dataset]:
    """The dataset, with nothing decoded."""
    with ExitStack() as stack:
        opened = stack.enter_context(file.open())
        engine = _engine(file, opened.read(4))
        opened.seek(0)
        if engine == "netcdf4":
            stack.enter_context(_NETCDF_C)
        target: str | bytes | BinaryIO = opened
        if not file.is_remote:  # SciPy maps a local file, and would load any other whole.
            target = file.address
        elif engine != "h5netcdf":
            target = io.BytesIO(opened.read()) if engine == "scipy" else opened.read()
        try:
            data = xr.open_dataset(
                target,
                engine=engine,
                decode_cf=False,
                cache=False,
                create_default_indexes=False,
                backend_kwargs={"group": group, "phony_dims": "sort"} if engine == "h5netcdf" else None,
            )
        except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
            raise InputError(f"{file.name} is not a netCDF file, or is damaged: {error}") from None
        with data:
            yield data


@contextmanager
def _classic_variable(file: Place, key: str) -> Iterator[xr.Variable]:
    with _raw(file) as data:
        yield data.variables[key]


@contextmanager
def _root(file: Place) -> Iterator["Group"]:
    """A netCDF-4 file as h5netcdf opens it, which is quicker than through xarray."""
    with file.open() as opened:
        target = opened if file.is_remote else file.address
        with optional("h5netcdf", "hdf5", file.name).File(target, "r", phony_dims="sort") as root:
            yield root


@contextmanager
def _variable(file: Place, path: str) -> Iterator["Variable"]:
    with _root(file) as root:
        yield root[path]


def _in_other_groups(file: Place, group: str) -> list[str]:
    """The paths of the variables that are no coordinates."""

    def paths(node: "Group") -> Iterator[str]:
        if (path := node.name.strip("/")) != group.strip("/"):
            yield from (posixpath.join(path, key) for key in node.variables if key not in node.dimensions)
        for each in node.groups.values():
            yield from paths(each)

    with unreadable(file.name), _root(file) as root:
        return list(paths(root))


def open_netcdf(file: Place, reading: Reading) -> VectorSource:
    """The vectors of a file's root group, or of the group in `--variable GROUP/NAME`."""
    asked = reading.variable or tuple(reading.like.variables)
    group = posixpath.dirname(asked[0]) if asked else ""
    variables = {}
    with file.open() as opened:
        is_hdf5 = _engine(file, opened.read(4)) == "h5netcdf"
    with _raw(file, group or None) as data:
        for name, each in data.variables.items():
            key = str(name)
            if key in data.dims or not each.ndim or each.dtype.kind not in "biuf":
                variables[key] = each.compute()
                continue
            path, chunks = posixpath.join(group, key), each.encoding.get("chunksizes")
            opener = partial(_variable, file, path) if is_hdf5 else partial(_classic_variable, file, key)
            stored = Stored(opener, file.name, each.shape, each.dtype, chunks, each.attrs)
            variables[key] = stored.variable(list(map(str, each.dims)))
            variables[key].encoding[FROM_NETCDF] = each.shape
        whole = decoded(xr.Dataset(variables, attrs=data.attrs), file.name)
    if group:
        whole = whole.rename_vars(
            {key: f"{group}/{key}" for key in whole.data_vars if key != reading.weights}
        )
    elsewhere = _in_other_groups(file, group) if is_hdf5 else []
    if elsewhere and not asked and not any(each.ndim for each in whole.data_vars.values()):
        raise InputError(f"{file.name} has its variables in groups, {few(elsewhere)}: --variable picks")
    return open_dataset(whole, file, reading, LeftOut.named("variable", "of another group", elsewhere))
