"""One file or zarr hierarchy that the user named. Its location is resolved once, and readers take this."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, Self

from dvq.errors import InputError
from dvq.readers.base import digest
from dvq.storage import publish
from dvq.storage.locations import (
    ZARR_METADATA,
    Location,
    absolute,
    filesystem,
    is_folder,
    is_remote,
    is_zarr,
    join,
    local_stamp,
    open_file,
    read_bytes,
    redact,
    stamp,
    storage_errors,
)
from dvq.storage.outputs import open_store, zarr_store

COMPRESSED = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".data", ".vec", ".jsonl", ".ndjson", ".json")


def content_suffix(name: str) -> str:
    """The last suffix in lower case; of compressed text, the one before it."""
    stem, last = os.path.splitext(name.lower())
    return inner if last in COMPRESSED and (inner := os.path.splitext(stem)[1]) in _TEXT else last


@dataclass(frozen=True)
class Input:
    location: str  # as any worker names it
    name: str  # as the user did, without credentials
    suffix: str
    is_remote: bool
    zarr_root: str | None = None  # where it is whole, if it is a zarr hierarchy
    is_alone: bool = True  # whether it is all of the data
    keys: tuple[tuple[str, Any], ...] = ()  # of its partition of a table: names, and Arrow scalars
    deleted: bytes = b""  # the numbers of the rows that its table has deleted, as rising int64
    token: uuid.UUID = field(default_factory=uuid.uuid4)  # of this opening: what caches are keyed by

    @classmethod
    def at(cls, location: Location) -> Self:
        return cls(
            absolute(location), redact(location), content_suffix(redact(location)), is_remote(location)
        )

    def inside(self, name: str) -> "Input":
        """A file in this folder."""
        return Input(join(self.location, name), join(self.name, name), content_suffix(name), self.is_remote)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The file, open for reading at any place."""
        if self.location.startswith(("http://", "https://")) and (whole := _unless_ranged(self)) is not None:
            yield io.BytesIO(whole)
        elif self.is_remote:
            with open_file(self.location) as file:
                yield file
        else:
            with storage_errors("read", self.name), open(self.location, "rb") as file:
                yield file

    def read_bytes(self) -> bytes:
        if self.is_remote:
            return read_bytes(self.location)  # in one request
        with self.open() as file:
            return file.read()

    def is_folder(self) -> bool:
        return is_folder(self.location) if self.is_remote else os.path.isdir(self.location)

    def find_zarr(self) -> str | None:
        """What `zarr_root` should be."""
        root = publish.current(self.location)
        if self.is_remote:
            return root if is_zarr(root) else None
        return root if any(os.path.exists(f"{root}/{name}") for name in ZARR_METADATA) else None

    def open_zarr(self) -> Any:
        """The array or group at `zarr_root`, which is not probed again."""
        assert self.zarr_root is not None
        with storage_errors("read", self.name):
            return open_store(
                zarr_store(self.zarr_root) if self.is_remote else Path(self.zarr_root), self.name
            )

    def stamp(self) -> str:
        """Text that changes when the file is written again."""
        if self.is_remote:
            return stamp(self.location)
        with storage_errors("read", self.name):
            return local_stamp(self.location)

    @cached_property
    def fingerprint(self) -> str:
        return digest([redact(self.location), self.stamp(), *[self.deleted] * bool(self.deleted)])

    def needs(self, module: str, extra: str) -> Any:
        """The library that reads this file, or else a refusal that says how to get it."""
        return optional(module, extra, self.name)


def optional(module: str, extra: str, name: str) -> Any:
    """A module of one of dvq's extras, which `name` needs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} needs a package that is not installed: pip install 'dvq[{extra}]'"
        ) from None


@lru_cache(maxsize=2)
def _unless_ranged(file: Input) -> bytes | None:
    """All of a file, if that is how its web server answers a request for one byte."""
    fs, path = filesystem(file.location)
    with storage_errors("read", file.location):
        answer = bytes(fs.cat_file(path, start=0, end=1))
    return answer if len(answer) > 1 else None
