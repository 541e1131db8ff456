"""One file or zarr hierarchy that the user named. Its location is resolved once, and readers take this."""

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib import import_module
from typing import Any, BinaryIO, Self

from dvq.errors import InputError
from dvq.readers.base import digest
from dvq.storage.locations import (
    Location,
    absolute,
    filesystem,
    is_remote,
    open_file,
    redact,
    stamp,
    storage_errors,
    suffix,
)


@dataclass(frozen=True)
class Input:
    location: str  # as any worker names it
    name: str  # as the user did, without credentials
    suffix: str
    is_remote: bool
    is_zarr: bool = False
    is_alone: bool = True  # whether it is all of the data
    token: uuid.UUID = field(default_factory=uuid.uuid4)  # of this opening: what caches are keyed by

    @classmethod
    def at(cls, location: Location) -> Self:
        return cls(absolute(location), redact(location), suffix(location), is_remote(location))

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The file, open for reading at any place."""
        if self.location.startswith(("http://", "https://")) and (whole := _unless_ranged(self)) is not None:
            yield io.BytesIO(whole)
        else:
            with open_file(self.location) as file:
                yield file

    @cached_property
    def fingerprint(self) -> str:
        return digest([redact(self.location), stamp(self.location)])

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
