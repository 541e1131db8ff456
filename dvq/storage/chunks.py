"""Reading ranges of a zarr array, with a clear refusal if a chunk is lost or damaged."""

import math
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import product
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath, WrapperStore

from dvq.errors import InputError
from dvq.storage.locations import redact

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, BufferPrototype
    from zarr.abc.store import ByteRequest

_Bytes: TypeAlias = bytes | memoryview
_Decoder: TypeAlias = Callable[[_Bytes], _Bytes]
_COMPRESSORS = ("zstd", "blosc", "gzip")
_LARGE_BAND_BYTES = 1 << 24  # A larger row of chunks serves several partitions, and so is kept.
_PIECE_BYTES = 1 << 20  # The least for which the checksum releases the GIL, which it does only for `bytes`.


def _missing(key: str) -> InputError:
    return InputError(f"its chunk {key} is missing")


class _NoGaps(WrapperStore):
    """A store in which a missing chunk is an error. zarr would read it as the fill value."""

    async def get(
        self, key: str, prototype: "BufferPrototype", byte_range: "ByteRequest | None" = None
    ) -> "Buffer":
        if (value := await super().get(key, prototype, byte_range)) is None:
            raise _missing(key)
        return value

    def get_sync(self, key: str, **options: object) -> "Buffer":
        # Only newer versions of zarr call this. `_store` is how the base class tells its subclasses to wrap.
        if (value := self._store.get_sync(key, **options)) is None:
            raise _missing(key)
        return value


def _checked(data: _Bytes) -> memoryview:
    view = memoryview(data)
    # Older versions of the library take an array, but no memoryview.
    if google_crc32c.value(np.frombuffer(view[:-4], np.uint8)).to_bytes(4, "little") != view[-4:]:
        raise ValueError("its checksum does not match")
    return view[:-4]


def _stream(file: BinaryIO, out: np.ndarray, checked: bool) -> None:
    """Fill `out` from an uncompressed chunk. A buffer of the chunk's size would cost page faults."""
    value = 0
    for at in range(0, len(out), _PIECE_BYTES):
        part = out[at : at + _PIECE_BYTES]
        if len(data := file.read(len(part))) != len(part):
            raise ValueError("it is cut short")
        part[:] = np.frombuffer(data, np.uint8)
        value = google_crc32c.extend(value, data) if checked else 0
    if file.read(5) != (value.to_bytes(4, "little") if checked else b""):
        raise ValueError("its checksum or its length does not match")


def _recipe(array: zarr.Array) -> tuple[list[_Decoder], np.dtype] | None:
    """What turns a chunk's file into values in row order, and their stored type; None for other layouts."""
    metadata: Any = array.metadata
    if array.dtype.kind not in "biuf":
        return None
    if metadata.zarr_format == 2:
        if metadata.filters or metadata.order != "C":
            return None
        return [metadata.compressor.decode] if metadata.compressor else [], array.dtype
    first, *rest = [codec.to_dict() for codec in metadata.codecs]
    names = [codec["name"] for codec in reversed(rest)]
    if first["name"] != "bytes" or not set(names) <= {"crc32c", *_COMPRESSORS}:
        return None
    order = first.get("configuration", {}).get("endian", "little")
    decoders = [_checked if name == "crc32c" else numcodecs.get_codec({"id": name}).decode for name in names]
    return decoders, array.dtype.newbyteorder(order)


class _Band:
    """The decoded rows of one row of chunks, kept until as many have been read."""

    def __init__(self) -> None:
        self.lock, self.rows, self.unread = threading.Lock(), np.empty(0), 0


@lru_cache(maxsize=os.cpu_count() or 1)
def _band(reader: uuid.UUID, index: int) -> _Band:
    return _Band()


class ChunkReader:
    """Ranges along an array's first axis. If `whole`, every chunk was written, so a gap is damage."""

    def __init__(self, array: zarr.Array, name: str, whole: bool = False) -> None:
        store, self._name, self._whole, self._folder = array.store, name, whole, None
        if isinstance(store, LocalStore):
            self._folder = os.path.abspath(store.root)  # workers have other working folders
            store = LocalStore(self._folder, read_only=True)
        path = StorePath(_NoGaps(store) if whole else store, array.path)
        metadata: Any = array.metadata
        self._array, self._recipe = zarr.Array(zarr.AsyncArray(metadata, path)), _recipe(array)
        self._token = uuid.uuid4()  # the same in each task's copy

    def read(self, start: int, stop: int) -> np.ndarray:
        """`array[start:stop]`, for 0 <= start."""
        array, step = self._array, self._array.chunks[0]
        stop = max(start, min(stop, array.shape[0]))
        if start == stop or step * math.prod(array.shape[1:]) * array.dtype.itemsize <= _LARGE_BAND_BYTES:
            return self._read(start, stop)
        # Dask writes chunks of 128 MB, which many partitions would each decode again.
        pieces = []
        for index, inside, _ in _pieces(start, stop, step):
            with (band := _band(self._token, index)).lock:
                if band.unread <= 0:
                    band.rows = self._read(index * step, min((index + 1) * step, array.shape[0]))
                    band.unread = len(band.rows)
                pieces.append(band.rows[inside])
                band.unread -= len(pieces[-1])
                if band.unread <= 0:
                    band.rows = np.empty(0)
        return np.concatenate(pieces)

    def _read(self, start: int, stop: int) -> np.ndarray:
        try:
            if self._folder and not os.path.isdir(os.path.join(self._folder, self._array.path)):
                raise InputError("its folder is gone")  # which zarr would read as nothing but fill values
            if self._folder and self._recipe:
                return self._read_files(self._folder, start, stop, *self._recipe)
            return np.asarray(self._array[start:stop])
        except MemoryError:
            raise
        except InputError as error:
            raise InputError(f"{self._name} is damaged: {error}") from None
        except Exception as error:  # each codec and each store has exceptions of its own
            place = f"{self._array.path or 'rows'}[{start}:{stop}]"
            reason = redact(str(error))
            raise InputError(f"{self._name} is damaged or unreadable at {place}: {reason}") from None

    def _read_files(
        self, folder: str, start: int, stop: int, decoders: list[_Decoder], stored: np.dtype
    ) -> np.ndarray:
        """Read on this thread, and outside the GIL. zarr has one event loop for all threads."""
        array, chunks = self._array, self._array.chunks
        rows = np.empty((stop - start, *array.shape[1:]), array.dtype)
        bounds = [(start, stop), *((0, size) for size in array.shape[1:])]
        axes = [list(_pieces(low, high, step)) for (low, high), step in zip(bounds, chunks, strict=True)]
        plain = decoders in ([], [_checked]) and stored == array.dtype and chunks[1:] == array.shape[1:]
        for pieces in product(*axes):
            index, inside, outside = zip(*pieces, strict=True)
            key = f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")
            try:
                with open(os.path.join(folder, key), "rb") as file:
                    if plain and rows[outside].shape == chunks:
                        _stream(file, rows[outside].reshape(-1).view(np.uint8), checked=bool(decoders))
                        continue
                    data: _Bytes = file.read()
                for decode in decoders:
                    data = decode(data)
                rows[outside] = np.frombuffer(data, stored).reshape(chunks)[inside]
            except FileNotFoundError:
                if self._whole:
                    raise _missing(key) from None
                rows[outside] = 0 if array.fill_value is None else array.fill_value
            except (ValueError, RuntimeError) as error:
                raise InputError(f"its chunk {key} cannot be decoded: {error}") from None
        return rows


def _pieces(start: int, stop: int, step: int) -> Iterator[tuple[int, slice, slice]]:
    """For each chunk that a range touches: its index, and the overlap within the chunk and the range."""
    for index in range(start // step, -(-stop // step)):
        low, high = max(start, index * step), min(stop, (index + 1) * step)
        yield index, slice(low - index * step, high - index * step), slice(low - start, high - start)
