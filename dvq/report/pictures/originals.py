"""The pictures that models are measured on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.pictures.codec.planes import as_pixels
from dvq.readers.base import PictureSource, checksum
from dvq.readers.pictures.sets import Entry, PictureSet
from dvq.readers.sources import open_source


@dataclass(eq=False)
class _InMemory:
    name: str
    pixels: NDArray
    place = None

    @property
    def fingerprint(self) -> str:
        return str(checksum(self.pixels))

    def read(self, offset: int, shape: tuple[int, ...]) -> NDArray:
        return self.pixels


def open_pictures(pictures: object, grey: bool, crop: tuple[int, int] | None) -> PictureSource:
    """From locations, or from arrays of pixels such as `encode` takes."""
    given = pictures if isinstance(pictures, list | tuple) else [pictures]
    if given and len(arrays := [each for each in given if isinstance(each, np.ndarray)]) == len(given):
        held = [_InMemory(f"array {number}", as_pixels(each)) for number, each in enumerate(arrays)]
        entries = [Entry(each.name, each.pixels.shape, each.pixels.itemsize > 1, each) for each in held]
        return PictureSet(entries, grey, crop)
    if not isinstance(source := open_source(pictures, grey, crop), PictureSource):
        raise InputError("the data is vectors, which only quantizers of plain vectors are evaluated on")
    return source
