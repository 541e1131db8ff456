"""The one table of vector formats. A reader's module is imported only when a file needs it."""

from enum import IntEnum
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from dvq.readers.base import VectorSource
from dvq.readers.inputs import Input
from dvq.readers.reading import Reading

if TYPE_CHECKING:
    from dvq.readers.vectors.arrow_files import Part


class Rank(IntEnum):
    """Of the vector files in a folder, only those of the first rank that it has are read."""

    ARRAYS = 0
    TABLES = 1
    OTHERS = 2
    NOTES = 3  # text that may well be prose


class Format(NamedTuple):
    suffixes: str
    reader: str  # "module.name", of what takes an `Input`, and unless it is a part a `Reading`
    rank: Rank = Rank.OTHERS
    signatures: tuple[bytes, ...] = ()  # by which a file of another name is known
    has_parts: bool = False  # whether a folder of these is a pyarrow dataset

    @property
    def is_table(self) -> bool:
        return self.has_parts or self.reader.startswith(("vectors.text.", "vectors.json_lines."))

    def open(self, file: Input, reading: Reading) -> "VectorSource | Part":
        """A part becomes a source only together with the others, which `arrow.open_parts` does."""
        module, name = f"dvq.readers.{self.reader}".rsplit(".", 1)
        reader = getattr(import_module(module), name)
        opened: VectorSource | Part = reader(file) if self.has_parts else reader(file, reading)
        return opened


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


def by_signature(file: Input) -> Format | None:
    """The format that a file's first bytes show."""
    with file.open() as opened:
        start = opened.read(8)
    if file.suffix == ".json":  # as Spark names JSON lines, compressed or not
        return FORMATS[".jsonl"]
    return next((each for each in _ALL if start.startswith(each.signatures)), None)
