"""Reading and writing picture files. docs/inputs.md states the rules."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TypeAlias

import numpy as np
from PIL import Image, ImageFile

from dvq.blocks import to_grey
from dvq.errors import InputError
from dvq.readers.picture_formats import PICTURE_FORMATS, SUFFIXES
from dvq.readers.pictures.bands import check_bands
from dvq.readers.pictures.colour import on_white, pixels_to_srgb, to_8_bits, to_srgb
from dvq.readers.pictures.encoding import (
    encode_picture,
    holds_16_bits,
    holds_opacity,
    holds_profile,
    too_long,
)
from dvq.readers.pictures.integrity import intact, why_unreadable
from dvq.readers.pictures.metadata import Metadata
from dvq.readers.pictures.notes import note
from dvq.readers.pictures.opening import make_room, open_image
from dvq.readers.pictures.orientation import exif_orientation, oriented
from dvq.readers.pictures.png_colour import chunks_to_srgb
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.outputs import write_bytes
from dvq.storage.resolve import resolve

Layers: TypeAlias = tuple[np.ndarray, np.ndarray | None]  # colours (h, w, 1 or 3), and any opacity (h, w)

_HEADER_BYTES = 1 << 20  # Metadata may lie before the header that says what kind of JPEG a file is.
# TIFF tags
_BITS, _COMPRESSION, _PHOTOMETRIC, _PLANAR, _SAMPLE_FORMAT = 258, 259, 262, 284, 339


@contextmanager
def opened(file: BinaryIO, name: str) -> Iterator[ImageFile.ImageFile]:
    """A picture with only its header read. Whatever Pillow raises inside becomes an InputError."""
    advice = check_bands(file, name)
    try:
        image = open_image(file, SUFFIXES, name)
        if image.format != "MPO" and getattr(image, "is_animated", False):
            message = f"{name} has several pages or frames; the first is read{advice}"
            note(message)
        yield image
    except (InputError, MemoryError, Warning):
        raise
    except Image.DecompressionBombError:  # WebP and GIF ask Pillow's limit themselves.
        raise InputError(f"{name} claims more pixels than the limit of PIL.Image.MAX_IMAGE_PIXELS") from None
    except Exception as error:  # decoders raise OSError, SyntaxError, ValueError, struct.error and more
        file.seek(0)
        raise InputError(f"{name} {why_unreadable(file.read(_HEADER_BYTES), error)}") from None


def _png_layout(image: ImageFile.ImageFile) -> object:
    return image.tile[0].args if image.format == "PNG" and image.tile else None


def sample_kind(image: ImageFile.ImageFile, name: str) -> tuple[int, np.dtype]:
    """The channels and dtype that a picture will be read with."""
    mode, tags = image.mode, getattr(image, "tag_v2", {})
    if 2 in tags.get(_SAMPLE_FORMAT, ()):
        mode = "I"
    if tags.get(_PLANAR) == 2 and len(tags[_BITS]) > 1 and tags[_BITS][0] > 8 and tags.get(_COMPRESSION) == 1:
        raise InputError(f"{name} is an uncompressed TIFF with 16-bit colour planes, which is not supported")
    if mode.startswith("I;16") or (mode, image.format) == ("I", "PPM") or _png_layout(image) == "LA;16B":
        return 1, np.dtype(np.uint16)
    if mode in ("I", "F", "LAB"):
        what = {"I": "signed or 32-bit", "F": "floating-point", "LAB": "CIELAB"}[mode]
        raise InputError(f"{name} has {what} samples, which are not supported: save it with 8 or 16 bits")
    if mode in ("P", "PA") and image.palette is not None:
        layout, table = image.palette.getdata()
        colours = np.frombuffer(table, np.uint8)
        if layout == "RGB;L":
            colours = colours.reshape(3, -1).T
        else:
            colours = colours[: len(colours) // len(layout) * len(layout)].reshape(-1, len(layout))[:, :3]
        return (1 if (colours == colours[:, :1]).all() else 3), np.dtype(np.uint8)
    return (1 if mode in ("1", "L", "LA") else 3), np.dtype(np.uint8)


def orientation_of(image: Image.Image) -> int:
    """The EXIF orientation still to be applied. Pillow turns a TIFF itself."""
    exif = image.info.get("exif")
    return (exif_orientation(exif) if isinstance(exif, bytes) and image.format != "TIFF" else None) or 1


def read_header(source: Location) -> tuple[tuple[int, int, int], np.dtype]:
    """The shape and dtype that `read_picture` will give, without decoding."""
    found = resolve(source)
    with found.open() as file, opened(file, name := found.name) as image:
        channels, dtype = sample_kind(image, name)
        width, height = image.size[:: -1 if orientation_of(image) > 4 else 1]
        return (height, width, channels), dtype


def _decode_as(data: bytes, layout: str) -> np.ndarray:
    """A PNG's pixels unpacked by another raw mode, to reach the low bytes that Pillow drops."""
    image = open_image(io.BytesIO(data), ["PNG"])
    image.tile = [tile._replace(args=layout) for tile in image.tile]
    return np.asarray(image)


def _deep_samples(image: ImageFile.ImageFile, data: bytes) -> Layers:
    if _png_layout(image) == "LA;16B":
        pairs = _decode_as(data, "RGBA").view(">u2").astype(np.uint16)
        return pairs[:, :, :1], pairs[:, :, 1]
    pixels = np.asarray(image).astype(np.uint16)[:, :, None]
    tags = getattr(image, "tag_v2", {})
    if tags.get(_BITS) == (12,):
        pixels[:] = pixels << 4 | pixels >> 8
    if tags.get(_PHOTOMETRIC) == 0:  # zero is white
        pixels = ~pixels
    key = image.info.get("transparency")
    return pixels, None if key is None else (pixels[:, :, 0] != key) * np.uint16(65535)


def _samples(file: ImageFile.ImageFile, data: bytes, channels: int, name: str, in_srgb: bool) -> Layers:
    layout, key, profile = _png_layout(file), file.info.get("transparency"), file.info.get("icc_profile")
    image: Image.Image = file
    alpha = None
    if key is not None and layout == "RGB;16B":
        exact = np.asarray(image).astype(np.uint16) << 8 | _decode_as(data, "RGB;16L")
        alpha = (exact != key).any(axis=2) * np.uint8(255)
    elif key is not None and layout in ("L;2", "L;4"):
        alpha = (np.asarray(image) != key * (85 if layout == "L;2" else 17)) * np.uint8(255)
    elif image.has_transparency_data:
        image = image.convert("RGBA")
        alpha = np.asarray(image.getchannel("A"))
    mode = "L" if channels == 1 else "CMYK" if image.mode == "CMYK" else "RGB"
    profile = profile if mode == "CMYK" or in_srgb else None
    image = to_srgb(image if image.mode == mode else image.convert(mode), profile, name)
    pixels = np.array(image).reshape(image.height, image.width, channels)
    return pixels, alpha


def layers(
    image: ImageFile.ImageFile, data: bytes, name: str, in_srgb: bool
) -> tuple[ImageFile.ImageFile, Layers]:
    """The loaded image, and its samples as they lie. Inks become sRGB in any case, and 16-bit grey never."""
    channels, dtype = sample_kind(image, name)
    make_room(image := intact(image, data, name))
    found = (
        _deep_samples(image, data) if dtype == np.uint16 else _samples(image, data, channels, name, in_srgb)
    )
    return image, found


def read_picture(source: Location | bytes, grey: bool = False) -> np.ndarray:
    """A picture as a viewer shows it: (h, w, 1 or 3) of uint8, or (h, w, 1) of uint16 for 16-bit grey."""
    if isinstance(source, bytes | bytearray | memoryview):
        data, name = bytes(source), "the data"
    else:
        found = resolve(source)
        data, name = found.read_bytes(), found.name
    with opened(io.BytesIO(data), name) as image:
        orientation = orientation_of(image)
        _, (pixels, alpha) = layers(image, data, name, in_srgb=True)
    pixels = pixels if alpha is None else on_white(pixels, alpha)
    return np.ascontiguousarray(oriented(to_grey(pixels) if grey else pixels, orientation))


def check_picture_format(location: Location) -> str:
    """The Pillow format that an output's suffix asks for."""
    if (ending := suffix(location)) not in PICTURE_FORMATS or ending in (".gif", ".pbm"):
        raise InputError(
            f"cannot write a picture as {redact(location)}: "
            "end its name in .png, .tif, .pgm, .ppm, .bmp, .webp, .jp2, .avif or .jpg"
        )
    return PICTURE_FORMATS[ending]


def write_picture(
    location: Location,
    pixels: np.ndarray,
    overwrite: bool = False,
    icc_profile: bytes | None = None,
    metadata: Metadata | None = None,
) -> None:
    """Write (h, w) or (h, w, 1 to 4) pixels of uint8 or uint16, in the format that the suffix names.

    A second or a fourth channel is opacity. The file takes as much of the metadata as its format holds.
    """
    kind, name = check_picture_format(location), redact(location)
    shaped = pixels.ndim == 2 or (pixels.ndim == 3 and 1 <= pixels.shape[2] <= 4)
    if pixels.dtype not in (np.uint8, np.uint16) or not shaped:
        raise InputError(
            f"a picture is grey or RGB, of uint8 or uint16, not {pixels.shape} of {pixels.dtype}"
        )
    pixels, metadata = np.atleast_3d(pixels), metadata or Metadata()
    if metadata.png_colour and kind != "PNG":
        pixels, icc_profile = chunks_to_srgb(pixels, metadata.png_colour, name), None
    for field in too_long(kind, metadata):
        note(f"{name} is written without its {field.upper()}, which is too long for {kind}", stacklevel=2)
    if pixels.shape[2] % 2 == 0 and not holds_opacity(kind):
        note(f"{name} cannot hold opacity, so it is laid on white", stacklevel=2)
        pixels = on_white(pixels[..., :-1], pixels[..., -1])
    if pixels.dtype == np.uint16 and not holds_16_bits(kind, pixels.shape[2]):
        message = f"{name} is written with 8 bits: 16 are kept only for PNG, TIFF, grey PGM and JPEG 2000"
        note(message, stacklevel=2)
        pixels = to_8_bits(pixels)
    if icc_profile and not holds_profile(kind, pixels.shape[2]):
        pixels = pixels_to_srgb(pixels, icc_profile, name) if pixels.dtype == np.uint8 else pixels
        icc_profile = None
    options = {"no_jp2": True} if suffix(location) == ".j2k" else {}
    try:
        data = encode_picture(pixels, kind, icc_profile, metadata, **options)
    except (OSError, ValueError, KeyError, struct.error) as error:
        raise InputError(f"cannot write {name} as {kind}: {error}") from None
    write_bytes(location, data, overwrite)
