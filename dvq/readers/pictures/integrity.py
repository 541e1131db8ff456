"""Damage that Pillow would pass over, and plain words for the files that it cannot read."""

import io
from itertools import pairwise

from PIL import ImageFile, UnidentifiedImageError
from PIL.JpegImagePlugin import JpegImageFile

from dvq.errors import InputError
from dvq.readers.pictures.opening import open_image
from dvq.readers.pictures.segments import SCAN, segments

_SIGNATURES = {b"\x89PNG": "PNG", b"\xff\xd8": "JPEG", b"II*\0": "TIFF", b"MM\0*": "TIFF", b"GIF8": "GIF"}
_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
_TIFF_PACKINGS = ("tiff_lzw", "tiff_adobe_deflate", "tiff_deflate", "packbits")
_NOISE = bytes(range(1, 255, 4))


def _unsupported_jpeg(data: bytes) -> str | None:
    for marker, body, *_ in segments(data):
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


def _check_length(image: ImageFile.ImageFile, data: bytes, name: str, pixels_a_byte: int) -> None:
    """Refuse, before memory is taken for them, more pixels than the format's best case could hold."""
    if image.width * image.height > len(data) * pixels_a_byte:
        raise InputError(
            f"{name} is cut short: {len(data):,} bytes cannot hold {image.width:,} x {image.height:,} pixels"
        )


def _load_jpeg(data: bytes) -> ImageFile.ImageFile:
    image = open_image(io.BytesIO(data), ["JPEG"])
    image.decodermaxblock = len(data)  # the arithmetic decoder cannot wait for more input
    image.load()
    return image


def _scans_are_complete(frame: int, components: bytes, scans: list[bytes]) -> bool:
    """Whether the scans code every coefficient of every component to its last bit."""
    missing = {(component, index) for component in components for index in range(64)}
    for scan in scans:
        first, last, bits = scan[-3:] if frame & 3 == 2 else (0, 63, 0)
        if bits & 15 == 0:
            missing -= {(component, index) for component in scan[1:-3:2] for index in range(first, last + 1)}
    return not missing


def _intact_jpeg(image: JpegImageFile, data: bytes, name: str) -> ImageFile.ImageFile:
    """libjpeg makes up whatever a scan lacks when it meets a marker, and Pillow hides its warning."""
    found = list(segments(data))
    frame, header = next((marker, body) for marker, body, *_ in found if marker in _FRAMES)
    scans, ends = zip(*((body, stop) for marker, body, _, stop in found if marker == SCAN), strict=True)
    if any(0 in image.quantization.get(table, ()) for table in header[8::3]):
        raise InputError(f"{name} is damaged: its quantization table holds a zero")
    cut = InputError(f"{name} is cut short or damaged: its coded data ends before the picture does")
    if not _scans_are_complete(frame, header[6::3], list(scans)):
        raise cut
    if frame & 8:  # arithmetic coding may leave out its last zeros, so any length is valid
        if ends[-1] == len(data):
            raise cut
        return _load_jpeg(data)
    _check_length(image, data, name, 8 * 64 * 4)
    # Bytes added after a whole scan are skipped, but after a short one they change the picture.
    if len(scans) == 1 and frame & 3 < 2:
        # With no marker to meet, libjpeg asks for more data, which Pillow reports. It reads 8 bytes ahead.
        plain, noisy = data[: ends[0]] + bytes(8), data[: ends[0]] + _NOISE[-8:]
    else:
        plain, noisy = data, _NOISE.join(data[start:end] for start, end in pairwise([0, *ends, len(data)]))
    if (whole := _load_jpeg(plain)).tobytes() != _load_jpeg(noisy).tobytes():
        raise cut
    return whole


def intact(image: ImageFile.ImageFile, data: bytes, name: str) -> ImageFile.ImageFile:
    """The image to take pixels from, for one just opened from `data`. Raises if they would be made up."""
    if isinstance(image, JpegImageFile):
        return _intact_jpeg(image, data, name)
    if not image.tile and image.format == "PNG":
        raise InputError(f"{name} is damaged: it has no pixel data")
    if image.format == "PNG":
        _check_length(image, data, name, 8 * 1032)  # one bit a pixel, at deflate's best ratio
        open_image(io.BytesIO(data), ["PNG"]).verify()  # decoding does not look at the pixels' checksums
    elif image.tile and image.tile[0].codec_name == "raw" and image.format in ("PPM", "BMP", "TIFF"):
        _check_length(image, data, name, 8)
    elif image.format == "GIF" or image.info.get("compression") in _TIFF_PACKINGS:
        _check_length(image, data, name, 8 * 2731)  # at LZW's best ratio, which is the best of these
    return image
