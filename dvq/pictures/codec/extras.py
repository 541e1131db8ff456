"""What a .dvq file holds beside its colours: opacity and metadata. docs/formats.md describes each byte."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.readers.pictures import png_colour
from dvq.readers.pictures.colour import colours_of, is_srgb
from dvq.readers.pictures.metadata import Metadata
from dvq.readers.pictures.stored import StoredPicture

_CHUNK, _DPI = struct.Struct("<4sI"), struct.Struct("<2f")
_ALPHA, _GRADIENTS, _PROFILE, _RESOLUTION = b"ALPH", b"ALPG", b"iccp", b"dpi "
_TEXTS = {b"exif": "exif", b"xmp ": "xmp", b"iptc": "iptc"}
_RAW_DEFLATE = -15  # zlib's `wbits` for no header and no checksum: the file has its own.
MOST_METADATA = 1 << 26  # bytes of one chunk, inflated; a file of 64 kB could otherwise ask for as many MB
# A profile that only says sRGB is dropped above this size. The usual one is a sixth of a small file.
_SMALL_PROFILE = 1024
_NAMES = {_ALPHA: "alpha", _GRADIENTS: "alpha", _PROFILE: "icc_profile"}


def _chunk(kind: bytes, content: bytes) -> bytes:
    packed = zlib.compress(content, wbits=_RAW_DEFLATE)
    return _CHUNK.pack(kind, len(packed)) + packed


def _alpha_chunk(alpha: NDArray) -> bytes:
    """Hard edges deflate best as they are, and soft ones as what is left of left + above − above left."""
    zero, little = alpha.dtype.type(0), alpha.dtype.newbyteorder("<")
    residuals = np.diff(np.diff(alpha, axis=0, prepend=zero), axis=1, prepend=zero)
    forms = (_ALPHA, alpha), (_GRADIENTS, residuals)
    return min((_chunk(kind, values.astype(little).tobytes()) for kind, values in forms), key=len)


def pack(picture: StoredPicture) -> bytes:
    """The chunks of a picture; none if it is opaque and has no metadata."""
    pixels, profile, metadata = picture.pixels, picture.icc_profile, picture.metadata
    is_idle = profile and len(profile) > _SMALL_PROFILE and is_srgb(profile, pixels.shape[2])
    contents = {kind: getattr(metadata, field) for kind, field in _TEXTS.items()}
    contents |= {
        _PROFILE: None if is_idle else profile,
        _RESOLUTION: metadata.dpi and _DPI.pack(*metadata.dpi),
    }
    contents |= dict(metadata.png_colour)
    if any(each and len(each) > MOST_METADATA for each in contents.values()):
        raise ValueError(f"its metadata has over {MOST_METADATA >> 20} MB")
    chunks = [_chunk(kind, content) for kind, content in contents.items() if content]
    has_alpha = colours_of(pixels).shape != pixels.shape
    return b"".join([_alpha_chunk(pixels[..., -1]), *chunks] if has_alpha else chunks)


@contextmanager
def reading_extras(name: str) -> Iterator[None]:
    """Say what goes wrong in a file's chunks."""
    try:
        yield
    except NotImplementedError:
        raise InputError(f"{name} is in a newer .dvq format than this version reads: upgrade dvq") from None
    except ValueError as error:
        raise InputError(f"{name} is damaged in its alpha or its metadata: {error}") from None


def _chunks(extras: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and the packed content of each. Raises ValueError for damage."""
    at = 0
    while at < len(extras):
        if at + _CHUNK.size > len(extras):
            raise ValueError("a chunk is cut short")
        kind, size = _CHUNK.unpack_from(extras, at)
        if (at := at + _CHUNK.size + size) > len(extras):
            raise ValueError("a chunk is cut short")
        yield kind, extras[at - size : at]


def _inflated(packed: bytes, most: int, exactly: bool = False) -> bytes:
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    try:
        content = inflater.decompress(packed, most + 1)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not inflater.eof or inflater.unused_data or not most * exactly <= len(content) <= most:
        raise ValueError("a chunk has the wrong size")
    return content


def contents(extras: bytes) -> list[str]:
    """The names of what the chunks hold. Raises ValueError for damage."""
    return [_NAMES.get(kind) or kind.decode("latin-1").strip() for kind, _ in _chunks(extras)]


def described(extras: bytes) -> tuple[bytes | None, Metadata]:
    """The ICC profile and the metadata. An unknown chunk is passed over if its name starts in lower case."""
    found = dict(_chunks(extras))
    if any(kind[:1].isupper() and kind not in (_ALPHA, _GRADIENTS) for kind in found):
        raise NotImplementedError
    free = {kind: _inflated(found[kind], MOST_METADATA) for kind in (*_TEXTS, _PROFILE) if kind in found}
    sizes = png_colour.SIZES | {_RESOLUTION: _DPI.size}
    fixed = {
        kind: _inflated(found[kind], size, exactly=True) for kind, size in sizes.items() if kind in found
    }
    dpi = _DPI.unpack(fixed.pop(_RESOLUTION)) if _RESOLUTION in fixed else None
    if dpi and not all(0 < each <= 1 << 16 for each in dpi):
        raise ValueError("the resolution is absurd")
    exif, xmp, iptc = (free.get(kind) for kind in _TEXTS)
    return free.get(_PROFILE), Metadata(exif, xmp, iptc, dpi, tuple(fixed.items()))


def with_alpha(extras: bytes, colours: NDArray) -> NDArray:
    """Pixels (h, w, 1 or 3), and their opacity as one more channel if the chunks have it."""
    for kind, packed in _chunks(extras):
        if kind in (_ALPHA, _GRADIENTS):
            content = _inflated(packed, colours[..., 0].nbytes, exactly=True)
            alpha = np.frombuffer(content, colours.dtype.newbyteorder("<")).reshape(colours.shape[:2])
            if kind == _GRADIENTS:
                alpha = alpha.cumsum(0, colours.dtype).cumsum(1, colours.dtype)
            return np.concatenate([colours, alpha[..., None]], axis=2, dtype=colours.dtype)
    return colours
