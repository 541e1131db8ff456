"""The one table of vector formats. A reader's module is imported only when a file needs it."""

import os
from enum import IntEnum
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from dvq.readers.base import VectorSource
from dvq.readers.membership import Membership
from dvq.readers.reading import Reading
from dvq.storage.place import Place

if TYPE_CHECKING:
    from dvq.readers.pictures.sets import Entry
    from dvq.readers.vectors.arrow_files import Part


COMPRESSED = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".data", ".vec", ".jsonl", ".ndjson", ".json")


def content_suffix(name: str) -> str:
    """The last suffix in lower case; of compressed text, the one before it."""
    stem, last = os.path.splitext(name.lower())
    return inner if last in COMPRESSED and (inner := os.path.splitext(stem)[1]) in _TEXT else last


class Rank(IntEnum):
    """Of the vector files in a folder, only those of the first rank that it has are read."""

    ARRAYS = 0
    TABLES = 1
    OTHERS = 2
    NOTES = 3  # text that may well be prose


class Format(NamedTuple):
    suffixes: str
    reader: str  # "module.name", of what `open` calls
    rank: Rank = Rank.OTHERS
    signatures: tuple[bytes, ...] = ()  # by which a file of another name is known
    has_parts: bool = False  # whether a folder of these is a pyarrow dataset

    @property
    def is_table(self) -> bool:
        return self.has_parts or self.reader.startswith(("vectors.text.", "vectors.json_lines."))

    def open(
        self, file: Place, reading: Reading, membership: Membership
    ) -> "VectorSource | Part | list[Entry]":
        """A part becomes a source only together with the others, which `arrow.open_parts` does."""
        module, name = f"dvq.readers.{self.reader}".rsplit(".", 1)
        reader = getattr(import_module(module), name)
        if self.has_parts:
            return reader(file, membership)
        return reader(file, reading, membership) if self.is_table else reader(file, reading)


_ALL = [
    Format(".npy", "vectors.numpy_files.open_npy", Rank.ARRAYS, (b"\x93NUMPY",)),
    Format(".npz", "vectors.numpy_files.open_npz", Rank.ARRAYS),
    Format(".fvecs .bvecs .ivecs", "vectors.binary.VecsFile", Rank.ARRAYS),
    Format(".fbin .f16bin .u8bin .i8bin .ibin", "vectors.binary.open_bin"),
    Format(".safetensors", "vectors.safetensors.open_safetensors"),
    Format(".parquet .pq", "vectors.arrow_files.ParquetFile", Rank.ARRAYS, (b"PAR1",), has_parts=True),
    Format(
        ".arrow .feather .arrows .ipc",
        "vectors.arrow_files.ArrowFile",
        signatures=(b"ARROW1",),
        has_parts=True,
    ),
    Format(".h5 .hdf5 .hdf .he5", "vectors.hdf5.open_hdf5", signatures=(b"\x89HDF",)),
    Format(".nc .nc4 .cdf", "cubes.netcdf.open_netcdf", signatures=(b"CDF\1", b"CDF\2", b"CDF\5")),
    Format(".jsonl .ndjson", "vectors.json_lines.JsonLines"),
    Format(".csv .tsv", "vectors.text.TextTable", Rank.TABLES),
    Format(".vec", "vectors.text.TextTable"),
    Format(".txt .dat .data", "vectors.text.TextTable", Rank.NOTES),
]
FORMATS = {ending: each for each in _ALL for ending in each.suffixes.split()}
RASTER = Format(".tif .tiff", "cubes.raster.open_raster")
ZARR = Format("", "store.open_hierarchy")


def by_signature(file: Place) -> Format | None:
    """The format that a file's first bytes show."""
    with file.open() as opened:
        start = opened.read(8)
    if content_suffix(file.name) == ".json":  # as Spark names JSON lines, compressed or not
        return FORMATS[".jsonl"]
    return next((each for each in _ALL if start.startswith(each.signatures)), None)
