"""Reading ranges of a zarr array, with a clear refusal if a chunk is lost or damaged."""

import os
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath, WrapperStore

from dvq.data.locations import redact
from dvq.errors import InputError

_BYTES = ({"name": "bytes"}, {"name": "bytes", "configuration": {"endian": "little"}})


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


def _is_plain(array: zarr.Array) -> bool:
    """Whether each chunk is whole rows, as little-endian bytes followed by their CRC-32C."""
    codecs = [codec.to_dict() for codec in getattr(array.metadata, "codecs", ())]
    return (
        array.dtype.kind in "biuf"
        and any(codecs == [first, {"name": "crc32c"}] for first in _BYTES)
        and array.chunks[1:] == array.shape[1:]
    )


class ChunkReader:
    """Ranges along an array's first axis. If `whole`, every chunk was written, so a gap is damage."""

    def __init__(self, array: zarr.Array, name: str, whole: bool = False) -> None:
        store, self._name, self._folder = array.store, name, None
        if isinstance(store, LocalStore):
            store = LocalStore(os.path.abspath(store.root), read_only=True)  # workers have other folders
            if whole and _is_plain(array):
                self._folder = os.fspath(store.root)
        path = StorePath(_NoGaps(store) if whole else store, array.path)
        metadata: Any = array.metadata
        self._array = zarr.Array(zarr.AsyncArray(metadata, path))

    def read(self, start: int, stop: int) -> np.ndarray:
        """`array[start:stop]`, for 0 <= start."""
        try:
            if self._folder:
                return self._read_files(self._folder, start, stop)
            return np.asarray(self._array[start:stop])
        except MemoryError:
            raise
        except InputError as error:
            raise InputError(f"{self._name} is damaged: {error}") from None
        except Exception as error:  # each codec and each store has exceptions of its own
            place = f"{self._array.path or 'rows'}[{start}:{stop}]"
            reason = redact(str(error))
            raise InputError(f"{self._name} is damaged or unreadable at {place}: {reason}") from None

    def _read_files(self, folder: str, start: int, stop: int) -> np.ndarray:
        """Read chunks straight into the result. zarr copies them, on one event loop for all threads."""
        array = self._array
        step, stop = array.chunks[0], min(stop, array.shape[0])
        first, count = start // step, -(-stop // step) - start // step if start < stop else 0
        rows = np.empty((count * step, *array.shape[1:]), array.dtype.newbyteorder("<"))
        for index in range(count):
            key = f"{array.path}/{array.metadata.encode_chunk_key((first + index, 0)[: array.ndim])}"
            chunk = rows[index * step : (index + 1) * step].reshape(-1).view(np.uint8)
            try:
                with open(os.path.join(folder, key), "rb") as file:
                    size, end = file.readinto(chunk.data), file.read(5)
            except FileNotFoundError:
                raise InputError(f"its chunk {key} is missing") from None
            if size != len(chunk) or end != google_crc32c.value(chunk).to_bytes(4, "little"):
                raise InputError(f"its chunk {key} does not match its checksum")
        return rows[start - first * step : stop - first * step]
