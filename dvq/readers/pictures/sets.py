"""Pictures from files and stores, as one numbered set."""

import copy
from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from dvq.blocks import to_grey
from dvq.errors import InputError
from dvq.readers.base import PictureSource, digest
from dvq.readers.pictures.files import read_header, read_picture
from dvq.storage.locations import redact
from dvq.storage.place import Place


class Holder(Protocol):
    """A file or a store, which holds pictures."""

    @property
    def place(self) -> Place | None:
        """None for pictures in memory, which travel with their tasks."""

    @property
    def fingerprint(self) -> str: ...

    def read(self, offset: int, shape: tuple[int, ...]) -> np.ndarray: ...


class Entry(NamedTuple):
    """One picture, before it is cropped or made grey."""

    name: str
    shape: tuple[int, ...]
    deep: bool
    holder: Holder
    offset: int = 0


class _File:
    def __init__(self, file: Place) -> None:
        self.place = file

    @property
    def fingerprint(self) -> str:
        return f"{redact(self.place.address)} {self.place.stamp()}"

    def read(self, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        pixels = read_picture(self.place)
        if pixels.shape != shape:
            raise InputError(f"{self.place.name} has changed since its header was read")
        return pixels


def file_entry(file: Place) -> Entry:
    """The entry of a picture file, from its header."""
    shape, dtype = read_header(file)
    return Entry(file.name, shape, dtype == np.uint16, _File(file))


def _addresses(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(place.address for entry in entries if (place := entry.holder.place)))


class PictureSet(PictureSource):
    """Pictures brought to one depth, and if asked made grey and cut to their top-left (width, height)."""

    def __init__(
        self, entries: Sequence[Entry], grey: bool = False, crop: Sequence[int] | None = None
    ) -> None:
        self._entries, self._first = entries, 0
        self.names = [entry.name for entry in entries]
        self.dtype = np.dtype(np.uint16 if any(entry.deep for entry in entries) else np.uint8)
        self.locations = _addresses(entries)
        self.shapes = np.array([entry.shape for entry in entries], np.int64)
        if crop is not None:
            if len(crop) != 2 or min(crop) < 1:
                raise InputError(f"crop must be a width and a height of at least 1, not {tuple(crop)}")
            self.shapes[:, :2] = np.minimum(self.shapes[:, :2], (crop[1], crop[0]))
        if grey:
            self.shapes[:, 2] = 1

    def read(self, index: int) -> np.ndarray:
        if not 0 <= index - self._first < len(self._entries):
            raise IndexError(f"there is no picture {index} here")
        entry = self._entries[index - self._first]
        height, width, channels = self.shapes[index - self._first]
        pixels = entry.holder.read(entry.offset, entry.shape)[:height, :width]
        if channels == 1:
            pixels = to_grey(pixels)
        return np.ascontiguousarray(pixels if pixels.dtype == self.dtype else pixels * np.uint16(257))

    def part(self, start: int, stop: int) -> PictureSource:
        part, span = copy.copy(self), slice(start - self._first, stop - self._first)
        part._entries, part._first = self._entries[span], start
        part.names, part.shapes = self.names[span], self.shapes[span]
        part.locations = _addresses(part._entries)
        return part

    @cached_property
    def fingerprint(self) -> str:
        holders = list({x.holder.place or x.holder: x.holder for x in self._entries}.values())
        each = place.map_requests if (place := holders[0].place) else map
        marks = each(attrgetter("fingerprint"), holders)
        return digest([*marks, self.shapes.tolist()])
