"""Vectors from zarr arrays, and the reading of chunks that must not be missing."""

import os
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from dvq.data.base import ArraySource, VectorSource, check_vectors, checksum, digest
from dvq.data.locations import absolute, join, redact, stamps
from dvq.errors import InputError

_SAMPLED_CHUNKS = 16


class _NoGaps(WrapperStore):
    """A store in which a missing chunk is an error. zarr would read it as the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if (value := await self._store.get(key, prototype, byte_range)) is None:
            raise InputError(f"its chunk {key} is missing")
        return value

    def get_sync(self, key: str, **options: Any) -> Any:
        if (value := self._store.get_sync(key, **options)) is None:
            raise InputError(f"its chunk {key} is missing")
        return value


def _on(store: Any, array: zarr.Array) -> zarr.Array:
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


def without_gaps(array: zarr.Array) -> zarr.Array:
    """An array that was written with every chunk, so that `read_rows` refuses it if one is lost."""
    return _on(_NoGaps(array.store), array)


def read_rows(array: zarr.Array, start: int, stop: int, name: str) -> np.ndarray:
    """`array[start:stop]`, or an InputError that says what is wrong with `name`."""
    try:
        return np.asarray(array[start:stop])
    except MemoryError:
        raise
    except InputError as error:
        raise InputError(f"{name} is damaged: {error}") from None
    except Exception as error:  # each codec and each store has exceptions of its own
        place = f"{array.path or 'rows'}[{start}:{stop}]"
        raise InputError(f"{name} is damaged or unreadable at {place}: {redact(str(error))}") from None


def _location(array: zarr.Array) -> str | None:
    """The folder of an array, if it has one that can be named."""
    store = array.store
    if isinstance(store, LocalStore):
        return absolute(os.path.join(store.root, array.path))
    if isinstance(store, FsspecStore):
        return absolute(join(store.fs.unstrip_protocol(store.path), array.path))
    return None


class ZarrVectors(VectorSource):
    """The rows of a 2-D zarr array. `location` is given if dvq opened it, `fingerprint` if it is known."""

    def __init__(
        self, array: zarr.Array, location: str | None = None, fingerprint: str | None = None
    ) -> None:
        if isinstance(array.store, LocalStore):
            array = _on(LocalStore(absolute(array.store.root), read_only=True), array)
            location = location or _location(array)
        self._array, self._fingerprint = array, fingerprint
        self._name = redact(location or _location(array) or "the zarr array")
        check_vectors(array.shape, array.dtype, self._name)
        self.shape = (array.shape[0], array.shape[1])
        self.dtype = array.dtype
        self.chunk_rows = array.chunks[0]
        # An open remote array carries its own credentials, which its URL would not.
        self.locations = [location] if location else []

    def read(self, start: int, stop: int) -> np.ndarray:
        return read_rows(self._array, start, stop, self._name).astype(self.dtype, copy=False)

    def part(self, start: int, stop: int) -> VectorSource:
        if isinstance(self._array.store, MemoryStore):
            return ArraySource(self.read(start, stop), start, self.shape[0])
        return self

    @cached_property
    def fingerprint(self) -> str:
        if self._fingerprint:
            return self._fingerprint
        marks: list[object] = [self.shape, self.dtype.str]
        if self.locations:
            folder = _location(self._array) or self.locations[0]
            return digest([*marks, *sorted(stamps(folder).items())])
        rows, step = self.shape[0], self.chunk_rows
        chunks = np.unique(np.linspace(0, (rows - 1) // step, _SAMPLED_CHUNKS).astype(int)).tolist()
        return digest([*marks, *(checksum(self.read(chunk * step, (chunk + 1) * step)) for chunk in chunks)])
