"""The .dvq file: a header, a payload and a checksum. docs/formats.md describes each byte."""

import os
import struct
import zlib
from typing import NamedTuple

from dvq.errors import InputError
from dvq.limits import check_pixels
from dvq.readers.picture_formats import CODED_MAGIC
from dvq.storage.locations import Location, redact
from dvq.storage.resolve import resolve

MAGIC = CODED_MAGIC
_HEADER, _CHECKSUM = struct.Struct("<3sB8sIIB"), struct.Struct("<I")
_LENGTH = struct.Struct("<I")  # of the extras
_COLOUR, _DEEP, _ENTROPY, _EXTRAS = 1, 2, 4, 8
OVERHEAD = _HEADER.size + _CHECKSUM.size


class Header(NamedTuple):
    """What a .dvq file says of itself."""

    model: str  # The fingerprint.
    width: int
    height: int
    channels: int
    depth: int  # Bits a sample.
    coding: str  # "entropy" or "fixed"


class Coded(bytes):
    """The bytes of a .dvq file. As text, they are its size and rate."""

    @property
    def header(self) -> Header:
        _, _, model, width, height, flags = _HEADER.unpack_from(self)
        channels, depth = 3 if flags & _COLOUR else 1, 16 if flags & _DEEP else 8
        return Header(model.hex(), width, height, channels, depth, "entropy" if flags & _ENTROPY else "fixed")

    @property
    def payload(self) -> bytes:
        return self[self._extras_end : -_CHECKSUM.size]

    @property
    def extras(self) -> bytes:
        """The chunks of opacity and metadata."""
        return self[_HEADER.size + _LENGTH.size : self._extras_end]

    @property
    def _extras_end(self) -> int:
        if not _HEADER.unpack_from(self)[-1] & _EXTRAS:
            return _HEADER.size
        return _HEADER.size + _LENGTH.size + int(_LENGTH.unpack_from(self, _HEADER.size)[0])

    @property
    def bits_per_pixel(self) -> float:
        return 8 * len(self) / (self.header.width * self.header.height)

    def __str__(self) -> str:
        _, width, height, _, _, coding = self.header
        rate = f"{self.bits_per_pixel:.4f} bits a pixel"
        return f"{width}x{height} pixels in {len(self):,} bytes: {rate}, {coding} coding"


def overhead(extras: bytes) -> int:
    """The bytes of a file beside its payload."""
    return OVERHEAD + (_LENGTH.size + len(extras) if extras else 0)


def _version(flags: int) -> int:
    """A file with no extras has the first, which every release reads."""
    return 2 if flags & _EXTRAS else 1


def seal(header: Header, payload: bytes, extras: bytes = b"") -> Coded:
    """The file that holds a payload."""
    model, width, height, channels, depth, coding = header
    flags = _COLOUR * (channels == 3) | _DEEP * (depth == 16) | _ENTROPY * (coding == "entropy")
    flags |= _EXTRAS * bool(extras)
    body = _HEADER.pack(MAGIC, _version(flags), bytes.fromhex(model), width, height, flags)
    body += (_LENGTH.pack(len(extras)) + extras if extras else b"") + payload
    return Coded(body + _CHECKSUM.pack(zlib.crc32(body)))


def path_or_bytes(file: object) -> Location | bytes:
    """A .dvq file as a user gave it."""
    if isinstance(file, bytearray | memoryview):
        return bytes(file)
    if not isinstance(file, str | os.PathLike | bytes):
        raise InputError(f"a .dvq file is given by its path or its bytes, not as {type(file).__name__}")
    return file


def name_of(file: Location | bytes) -> str:
    """What messages call a file."""
    return redact(file) if isinstance(file, str | os.PathLike) else "the data"


def read_coded(file: Location | bytes) -> Coded:
    """A .dvq file whose format and checksum are right."""
    name = name_of(file := path_or_bytes(file))
    if not isinstance(file, str | os.PathLike):
        data = Coded(file)
    else:
        with resolve(file).open() as stream:
            start = stream.read(len(MAGIC))
            data = Coded(start + stream.read() if start == MAGIC else start)
    if not data.startswith(MAGIC):
        raise InputError(f"{name} is not a .dvq file" if data else f"{name} is empty")
    if len(data) < OVERHEAD:
        raise InputError(f"{name} is damaged: it is cut short within its header")
    if _CHECKSUM.pack(zlib.crc32(data[: -_CHECKSUM.size])) != data[-_CHECKSUM.size :]:
        raise InputError(f"{name} is damaged: it was cut or altered, for its checksum is wrong")
    _, version, _, width, height, flags = _HEADER.unpack_from(data)
    if version != _version(flags) or flags > _COLOUR | _DEEP | _ENTROPY | _EXTRAS:
        raise InputError(f"{name} is in a newer .dvq format than this version reads: upgrade dvq")
    check_pixels(height, width, name)
    if flags & _EXTRAS and overhead(data.extras) + len(data.payload) != len(data):
        raise InputError(f"{name} is damaged: it does not hold the alpha or the metadata that it claims")
    return data
