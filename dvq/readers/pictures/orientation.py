"""The EXIF orientation, 1 to 8: which way up a viewer shows the stored pixels."""

import struct

import numpy as np

_TAG, _LONG = 0x0112, 4


def bare_exif(exif: bytes) -> bytes:
    """The TIFF structure, without JPEG's header. Some writers leave that out, and some double it."""
    while exif.startswith(b"Exif\0"):
        exif = exif[6:]
    return exif


def exif_orientation(exif: bytes) -> int | None:
    """Broken metadata spoils no picture, so it counts as none. Pillow's parser would warn of it."""
    tiff = bare_exif(exif)
    order = "<" if tiff.startswith(b"II") else ">"
    try:
        (directory,) = struct.unpack_from(order + "I", tiff, 4)
        for entry in range(*struct.unpack_from(order + "H", tiff, directory)):
            tag, kind, _, value = struct.unpack_from(order + "HHI4s", tiff, directory + 2 + 12 * entry)
            if tag == _TAG:
                (orientation,) = struct.unpack_from(order + ("I" if kind == _LONG else "H"), value)
                return orientation if 1 <= orientation <= 8 else None
    except struct.error:
        pass
    return None


def turns(orientation: int) -> tuple[bool, bool, bool]:
    """Whether stored rows become columns; then whether those rows, and the stored columns, run backwards."""
    return orientation > 4, orientation in (3, 4, 6, 7), orientation in (2, 3, 7, 8)


def oriented(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """A view of stored pixels as a viewer shows them."""
    turned, rows_reversed, columns_reversed = turns(orientation)
    pixels = pixels[:: -1 if rows_reversed else 1, :: -1 if columns_reversed else 1]
    return pixels.swapaxes(0, 1) if turned else pixels
