"""A picture with all that its file holds: its own colour space and depth, its opacity and its metadata."""

import io
from dataclasses import dataclass, field

import numpy as np
from PIL import Image, ImageFile

from dvq.readers.pictures.colour import to_srgb
from dvq.readers.pictures.files import opened, orientation_of, read_picture, sample_kind
from dvq.readers.pictures.integrity import intact
from dvq.readers.pictures.metadata import Metadata, image_metadata
from dvq.readers.pictures.opening import make_room
from dvq.readers.pictures.orientation import oriented

# Pillow keeps the high bytes of 16-bit colour. Told the other byte order, it keeps the low ones.
_OTHER_ORDER = {";16B": ";16L", ";16L": ";16B", ";16N": ";16B" if np.little_endian else ";16L"}


@dataclass(frozen=True, eq=False)
class StoredPicture:
    pixels: np.ndarray  # upright; uint8 or uint16; (h, w, 1 or 3), and one more channel for opacity
    icc_profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)


def read_stored(data: bytes, name: str) -> StoredPicture:
    """Unlike `read_picture`, this converts only inks to sRGB, and lays only 16-bit grey on white."""
    with opened(io.BytesIO(data), name) as file:
        (channels, dtype), orientation = sample_kind(file, name), orientation_of(file)
        low_bytes = _low_bytes(file, data) if channels == 3 else None
        make_room(file := intact(file, data, name))
        image: Image.Image = file
        image.load()
        profile, metadata = image.info.get("icc_profile"), image_metadata(image).upright(orientation)
        if profile and profile[16:20] != (b"GRAY" if channels == 1 else b"RGB "):
            image, profile = to_srgb(image, profile, name) if image.mode == "CMYK" else image, None
        if dtype == np.uint16:
            return StoredPicture(read_picture(data), profile, metadata)
        mode = ("L" if channels == 1 else "RGB") + "A" * image.has_transparency_data
        pixels = np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
        if low_bytes is not None:
            pixels = pixels * np.uint16(257)
            pixels[..., : low_bytes.shape[2]] = pixels[..., : low_bytes.shape[2]] & 0xFF00 | low_bytes
    if pixels[..., channels:].min(initial=(top := np.iinfo(pixels.dtype).max)) == top:
        pixels = pixels[..., :channels]
    return StoredPicture(oriented(pixels, orientation), profile, metadata)


def _low_bytes(image: ImageFile.ImageFile, data: bytes) -> np.ndarray | None:
    """Those of 16-bit colour, from an image that is not yet loaded."""
    tiles = []
    for tile in image.tile:
        layout, *others = tile.args if isinstance(tile.args, tuple) and tile.args else (tile.args,)
        if not isinstance(layout, str) or not layout.startswith("RGB") or layout[-4:] not in _OTHER_ORDER:
            return None
        layout = layout[:-4] + _OTHER_ORDER[layout[-4:]]
        tiles.append(tile._replace(args=(layout, *others) if others else layout))
    if not tiles or image.format not in ("PNG", "TIFF"):
        return None
    with opened(io.BytesIO(data), "the data") as again:
        again.tile = tiles
        make_room(again)
        return np.asarray(again)
