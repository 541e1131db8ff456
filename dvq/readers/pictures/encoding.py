"""Pixels and their metadata, as the bytes of a picture file."""

import io
import struct
import zlib

import numpy as np
from PIL import Image, PngImagePlugin, TiffImagePlugin, TiffTags

from dvq.readers.pictures.metadata import (
    IPTC,
    PNG_IPTC,
    XMP,
    Metadata,
    exif_tags,
    iptc_segments,
    photoshop_resource,
)

_PNG_LEVEL = 1  # zlib's quickest: a higher one would take longer than decoding the picture did.
_OPTIONS: dict[str, dict[str, object]] = {
    "PNG": {"compress_level": _PNG_LEVEL},
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}
_STRIP_BYTES = 1 << 20
# A JPEG segment holds 65,533 bytes, less those that name what it is.
_JPEG_ROOM = {"exif": 65533 - 6, "xmp": 65533 - 29}


def holds_16_bits(kind: str, channels: int) -> bool:
    return kind in ("PNG", "TIFF") or (channels == 1 and kind in ("PPM", "JPEG2000"))


def holds_opacity(kind: str) -> bool:
    return kind in ("PNG", "TIFF", "WEBP", "AVIF", "JPEG2000")


def holds_profile(kind: str, channels: int) -> bool:
    """WebP and AVIF are written in colour, which a grey profile does not fit."""
    return kind in ("PNG", "JPEG", "TIFF") or (channels > 2 and kind in ("WEBP", "AVIF"))


def too_long(kind: str, metadata: Metadata) -> list[str]:
    """The fields of the metadata that this format has too little room for."""
    rooms = _JPEG_ROOM.items() if kind == "JPEG" else ()
    return [field for field, room in rooms if len(getattr(metadata, field) or b"") > room]


def encode_picture(
    pixels: np.ndarray, kind: str, profile: bytes | None, metadata: Metadata, **options: object
) -> bytes:
    """`pixels` are (h, w, 1 to 4), which the Pillow format `kind` must hold. `options` are Pillow's."""
    if kind == "TIFF":
        return _tiff(pixels, profile, metadata)
    options |= _OPTIONS.get(kind, {}) | {"icc_profile": profile} | _metadata_options(kind, metadata)
    options = {name: value for name, value in options.items() if value is not None}
    deep_colour, file = pixels.itemsize == 2 and pixels.shape[2] > 1, io.BytesIO()
    plain = np.zeros((1, 1, pixels.shape[2]), np.uint8) if deep_colour else pixels
    Image.fromarray(plain[..., 0] if plain.shape[2] == 1 else plain).save(file, kind, **options)
    return _deep_png(file.getvalue(), pixels) if deep_colour else file.getvalue()


def _metadata_options(kind: str, metadata: Metadata) -> dict[str, object]:
    exif, xmp, iptc = metadata.exif and b"Exif\0\0" + metadata.exif, metadata.xmp, metadata.iptc
    if kind == "JPEG":
        lost = too_long(kind, metadata)
        exif, xmp = None if "exif" in lost else exif, None if "xmp" in lost else xmp
        return {"exif": exif, "xmp": xmp, "dpi": metadata.dpi, "extra": iptc and iptc_segments(iptc)}
    if kind != "PNG":
        return {"exif": exif, "xmp": xmp, "dpi": metadata.dpi}
    text = PngImagePlugin.PngInfo()
    for name, content in metadata.png_colour:
        text.add(name, content)
    if xmp:
        text.add(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + xmp)
    if iptc:
        block = photoshop_resource(iptc)
        digits = block.hex("\n", -36)
        text.add_text(PNG_IPTC, f"\nIPTC profile\n{len(block):8}\n{digits}\n", zip=True)
    return {"exif": exif, "dpi": metadata.dpi, "pnginfo": text}


def _deep_png(model: bytes, pixels: np.ndarray) -> bytes:
    """Pillow writes 16 bits only in grey. This is its `model` of one pixel, with other pixels put in."""
    file, packer = io.BytesIO(), zlib.compressobj(_PNG_LEVEL)
    file.write(model[:8])
    PngImagePlugin.putchunk(file, b"IHDR", struct.pack(">IIB", *pixels.shape[1::-1], 16), model[25:29])
    at = 33
    while model[at + 4 : at + 8] != b"IDAT":
        at += 12 + int.from_bytes(model[at : at + 4])
    file.write(model[33:at])
    above = np.zeros(pixels[0].nbytes, np.uint8)
    for line in pixels:
        row = line.astype(">u2", order="C").view(np.uint8).ravel()
        if packed := packer.compress(b"\2" + (row - above).tobytes()):  # the filter "Up"
            PngImagePlugin.putchunk(file, b"IDAT", packed)
        above = row
    PngImagePlugin.putchunk(file, b"IDAT", packer.flush())
    PngImagePlugin.putchunk(file, b"IEND")
    return file.getvalue()


def _tiff(pixels: np.ndarray, profile: bytes | None, metadata: Metadata) -> bytes:
    """Uncompressed. Pillow packs the tags, but would not write 16-bit colour."""
    (height, width, channels), line = pixels.shape, pixels[0].nbytes
    tiff, rows = TiffImagePlugin, max(_STRIP_BYTES // line, 1)
    starts = range(0, height * line, rows * line)
    tags = tiff.ImageFileDirectory_v2()
    tags.update(exif_tags(metadata.exif))
    tags[tiff.IMAGEWIDTH], tags[tiff.IMAGELENGTH], tags[tiff.SAMPLESPERPIXEL] = width, height, channels
    tags[tiff.BITSPERSAMPLE], tags[tiff.COMPRESSION] = (8 * pixels.itemsize,) * channels, 1
    tags[tiff.PHOTOMETRIC_INTERPRETATION], tags[tiff.PLANAR_CONFIGURATION] = 1 + (channels > 2), 1
    tags[tiff.ROWSPERSTRIP], tags[tiff.STRIPOFFSETS] = rows, tuple(starts)
    tags[tiff.STRIPBYTECOUNTS] = tuple(min(starts.step, starts.stop - start) for start in starts)
    if channels % 2 == 0:
        tags[tiff.EXTRASAMPLES] = 2  # opacity, by which the colours are not multiplied
    if metadata.dpi:
        tags[tiff.X_RESOLUTION], tags[tiff.Y_RESOLUTION], tags[tiff.RESOLUTION_UNIT] = *metadata.dpi, 2
    for tag, block in ((tiff.ICCPROFILE, profile), (XMP, metadata.xmp), (IPTC, metadata.iptc)):
        if block:
            tags.tagtype[tag] = TiffTags.BYTE if tag == XMP else TiffTags.UNDEFINED
            tags[tag] = block
    tags.save(head := io.BytesIO())
    return head.getvalue() + np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<")).data
