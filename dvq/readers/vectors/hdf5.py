"""Vectors from HDF5 files, through h5py."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.readers.account import LeftOut
from dvq.readers.base import VectorSource
from dvq.readers.cubes.attributes import descriptive
from dvq.readers.cubes.lazy_arrays import Stored
from dvq.readers.cubes.netcdf import open_netcdf
from dvq.readers.cubes.rows import open_stored
from dvq.readers.cubes.validity import cf_attributes
from dvq.readers.reading import Reading
from dvq.readers.vectors.variables import open_variables
from dvq.storage.place import Place

if TYPE_CHECKING:
    from h5py import Dataset, Group

_DESCRIPTIVE = ("units", "long_name", "standard_name")  # Others may have types that h5py cannot read.


@contextmanager
def _opened(file: Place, key: str = "/") -> Iterator["Group | Dataset"]:
    h5py = optional("h5py", "hdf5", file.name)
    with ExitStack() as stack:
        opened = stack.enter_context(file.open())
        try:
            root = stack.enter_context(h5py.File(opened if file.is_remote else file.address, "r"))
        except OSError as error:
            raise InputError(f"{file.name} is not an HDF5 file, or is damaged: {error}") from None
        yield root[key]


def open_hdf5(file: Place, reading: Reading) -> VectorSource:
    """The rows of a dataset. Of a file from ann-benchmarks, that is `train`."""
    arrays: dict[str, Stored] = {}
    others: list[str] = []

    def note(key: str, node: "Group | Dataset") -> None:
        if getattr(node, "shape", None) and node.dtype.kind in "biuf":
            described = descriptive({name: node.attrs[name] for name in _DESCRIPTIVE if name in node.attrs})
            attrs = {**described, **cf_attributes(node.attrs)}
            opener = partial(_opened, file, key)
            arrays[key] = Stored(opener, file.name, node.shape, node.dtype, node.chunks, attrs)
        elif hasattr(node, "shape"):
            others.append(key)

    with _opened(file) as root:
        if "pandas_type" in {name for node in root.values() if node is not None for name in node.attrs}:
            raise InputError(f"{file.name} holds a pandas table, in blocks by type: save it as Parquet")
        is_netcdf = "_NCProperties" in root.attrs
        root.visititems(note)
    if is_netcdf:
        return open_netcdf(file, reading)
    reading = replace(reading, variable=tuple(key.lstrip("/") for key in reading.variable))
    shapes = {key: array.shape for key, array in arrays.items()}
    usual = "train" if {"train", "test", "neighbors"} <= set(arrays) else None
    source = open_variables(
        shapes, lambda key: open_stored(arrays[key], file, reading), file.name, reading, usual
    )
    source.left_out += LeftOut.named("variable", "with no data to read", others)
    return source
