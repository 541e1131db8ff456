"""The keys of partitioned tables: folders such as `site=a/` stand for columns."""

import os
from collections.abc import Sequence
from dataclasses import replace

from dvq.readers.inputs import Input, optional


def key_folders(file: Input, base: str) -> list[str]:
    """The folders between `base` and a file that are named as keys."""
    return [name for name in os.path.dirname(file.location[len(base) :]).split("/") if "=" in name[1:]]


def with_keys(files: Sequence[Input], base: str) -> list[Input]:
    """Files under `base`, each with all the keys, in the types and with the values that pyarrow finds."""
    dataset = optional("pyarrow.dataset", "parquet", f"reading the keys in the path of {files[0].name}")
    import pyarrow as pa
    from pyarrow.fs import LocalFileSystem

    # No file is opened, so these names serve for any format and any storage.
    paths = ["/".join(["", *key_folders(file, base), "part"]) for file in files]
    options = dataset.FileSystemFactoryOptions(partitioning=dataset.HivePartitioning.discover())
    factory = dataset.FileSystemDatasetFactory(LocalFileSystem(), paths, dataset.IpcFileFormat(), options)
    schema = factory.inspect(fragments=0)
    partitioning, keyed = dataset.HivePartitioning(schema), []
    for file, path in zip(files, paths, strict=True):
        values = dataset.get_partition_keys(partitioning.parse(path))
        keys = tuple((key.name, pa.scalar(values.get(key.name), key.type)) for key in schema)
        keyed.append(replace(file, keys=keys))
    return keyed
