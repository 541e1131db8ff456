"""Damage that Pillow would pass over, and plain words for the files that it cannot read."""

import io
from collections.abc import Iterator

from PIL import Image, UnidentifiedImageError

from dvq.errors import InputError

_SIGNATURES = {b"\x89PNG": "PNG", b"\xff\xd8": "JPEG", b"II*\0": "TIFF", b"MM\0*": "TIFF", b"GIF8": "GIF"}
_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}


def _segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The marker and body of each segment of a JPEG, up to its first scan."""
    at = 2
    while (at := data.find(b"\xff", at)) >= 0 and at + 4 <= len(data) and data[at + 1] != 0xDA:
        if data[at + 1] in (0, 0xFF):
            at += 1
            continue
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        yield data[at + 1], data[at + 4 : end]
        at = end


def _unsupported_jpeg(data: bytes) -> str | None:
    for marker, body in _segments(data):
        if marker in _FRAMES and len(body) >= 5:
            if marker == 0xF7:
                return "JPEG-LS"
            if marker & 4:
                return "hierarchical JPEG"
            if marker & 3 == 3:
                return "lossless JPEG"
            if body[0] != 8:
                return f"{body[0]}-bit JPEG"
            if body[1:3] == b"\0\0":
                return "JPEG whose height comes after its pixels (DNL)"
    return None


def why_unreadable(start: bytes, error: Exception) -> str:
    """What to say after a file's name, given its first bytes and what Pillow raised."""
    if not start:
        return "is empty"
    kind = next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), None)
    if kind == "JPEG" and (variant := _unsupported_jpeg(start)):
        return f"is a {variant}, which is not supported"
    if not isinstance(error, UnidentifiedImageError):
        return f"is damaged or cut short: {error}"
    if kind:
        return f"is a damaged {kind} file, or a kind of {kind} that is not supported"
    return (
        "is not a picture in a format that dvq reads (PNG, JPEG, TIFF, PNM, BMP, GIF, WebP, AVIF, JPEG 2000)"
    )


def check_intact(image: Image.Image, data: bytes, name: str) -> None:
    """Raise if the file that `image` was opened from would decode to something that it does not hold."""
    if image.format == "PNG":
        Image.open(io.BytesIO(data)).verify()  # decoding does not look at the pixels' checksums
    elif image.format in ("JPEG", "MPO"):
        if any(0 in table for table in getattr(image, "quantization", {}).values()):
            raise InputError(f"{name} is damaged: its quantization table holds a zero")
