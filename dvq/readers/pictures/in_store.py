"""The pictures of a dvq store."""

import math
from collections.abc import Callable

import numpy as np
import zarr

from dvq.readers.pictures.sets import Entry
from dvq.storage import schema
from dvq.storage.chunks import ChunkReader
from dvq.storage.place import Place


class _Pixels:
    def __init__(self, array: zarr.Array, place: Place, fingerprint: str) -> None:
        self._reader = ChunkReader(array, place.name, whole=True)
        self.place, self.fingerprint = place, fingerprint

    def read(self, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        return self._reader.read(offset, offset + math.prod(shape)).reshape(shape)


def stored_entries(array: Callable[[str], zarr.Array], file: Place, fingerprint: str) -> list[Entry]:
    """The pictures of a store, whose arrays `array(name)` opens."""
    pixels = array(schema.PIXELS)
    holder, deep = _Pixels(pixels, file, fingerprint), pixels.dtype == np.uint16
    columns = [array(key) for key in (schema.NAME, schema.OFFSET, *schema.SHAPE)]
    table = [ChunkReader(each, file.name, whole=True).read(0, each.shape[0]).tolist() for each in columns]
    return [Entry(title, tuple(shape), deep, holder, at) for title, at, *shape in zip(*table, strict=True)]
