"""Vectors from zarr arrays."""

import os
from functools import cached_property

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from dvq.readers.base import ArraySource, VectorSource, check_vectors, checksum, digest
from dvq.storage.chunks import ChunkReader
from dvq.storage.locations import absolute, join, redact, stamps

_SAMPLED_CHUNKS = 16


def _location(array: zarr.Array) -> str | None:
    """The folder of an array, if it has one that can be named."""
    store = array.store
    if isinstance(store, LocalStore):
        return absolute(os.path.join(store.root, array.path))
    if isinstance(store, FsspecStore):
        return absolute(join(store.fs.unstrip_protocol(store.path), array.path))
    return None


class ZarrVectors(VectorSource):
    """The rows of a 2-D zarr array. `location` is given if dvq opened it, `fingerprint` if dvq wrote it."""

    def __init__(
        self, array: zarr.Array, location: str | None = None, fingerprint: str | None = None
    ) -> None:
        if isinstance(array.store, LocalStore):
            location = location or _location(array)
        self._folder, self._fingerprint = _location(array) or location, fingerprint
        self._in_memory = isinstance(array.store, MemoryStore)
        name = redact(location or self._folder or "the zarr array")
        check_vectors(array.shape, array.dtype, name)
        self._reader = ChunkReader(array, name, whole=fingerprint is not None)
        self.shape = (array.shape[0], array.shape[1])
        self.dtype = array.dtype.newbyteorder("=")
        self.chunk_rows = array.chunks[0]
        # An open remote array carries its own credentials, which its URL would not.
        self.locations = [location] if location else []

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._reader.read(start, stop).astype(self.dtype, copy=False)

    def part(self, start: int, stop: int) -> VectorSource:
        if self._in_memory:
            return ArraySource(self.read(start, stop), start, self.shape[0])
        return self

    @cached_property
    def fingerprint(self) -> str:
        if self._fingerprint:
            return self._fingerprint
        marks: list[object] = [self.shape, self.dtype.str]
        if self.locations and self._folder:
            return digest([*marks, *sorted(stamps(self._folder).items())])
        rows, step = self.shape[0], self.chunk_rows
        chunks = np.unique(np.linspace(0, (rows - 1) // step, _SAMPLED_CHUNKS).astype(int)).tolist()
        return digest([*marks, *(checksum(self.read(chunk * step, (chunk + 1) * step)) for chunk in chunks)])
