"""What a table says of one of its files: folders such as `site=a/` are columns, and rows may be gone."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from dvq.optional_packages import optional
from dvq.storage.place import Place

if TYPE_CHECKING:
    from pyarrow import Scalar


class Membership(NamedTuple):
    keys: "tuple[tuple[str, Scalar], ...]" = ()  # of the file's partition, by name
    deleted: bytes = b""  # the numbers of the rows that the table has deleted, as rising int64


NO_MEMBERSHIP = Membership()


def key_folders(file: Place, base: str) -> list[str]:
    """The folders between `base` and a file that are named as keys."""
    return [name for name in os.path.dirname(file.address[len(base) :]).split("/") if "=" in name[1:]]


def keys_in_paths(files: Sequence[Place], base: str) -> "list[tuple[tuple[str, Scalar], ...]]":
    """For each file under `base` all the keys, in the types and with the values that pyarrow finds."""
    dataset = optional("pyarrow.dataset", "parquet", f"reading the keys in the path of {files[0].name}")
    import pyarrow as pa
    from pyarrow.fs import LocalFileSystem

    # No file is opened, so these names serve for any format and any storage.
    paths = ["/".join(["", *key_folders(file, base), "part"]) for file in files]
    options = dataset.FileSystemFactoryOptions(partitioning=dataset.HivePartitioning.discover())
    factory = dataset.FileSystemDatasetFactory(LocalFileSystem(), paths, dataset.IpcFileFormat(), options)
    schema = factory.inspect(fragments=0)
    partitioning = dataset.HivePartitioning(schema)
    found = (dataset.get_partition_keys(partitioning.parse(path)) for path in paths)
    return [
        tuple((key.name, pa.scalar(values.get(key.name), key.type)) for key in schema) for values in found
    ]
