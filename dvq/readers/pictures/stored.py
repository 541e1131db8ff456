"""A picture with all that its file holds: its own colour space and depth, its opacity and its metadata."""

import io
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import ImageFile

from dvq.readers.pictures.colour import colours_of, pixels_to_srgb
from dvq.readers.pictures.files import layers, opened, orientation_of, sample_kind
from dvq.readers.pictures.metadata import Metadata, image_metadata, jpeg_metadata
from dvq.readers.pictures.opening import make_room
from dvq.readers.pictures.orientation import oriented
from dvq.readers.pictures.png_colour import chunks_to_srgb, colour_chunks

# Pillow keeps the high bytes of 16-bit colour. Told the other byte order, it keeps the low ones.
_OTHER_ORDER = {";16B": ";16L", ";16L": ";16B", ";16N": ";16B" if np.little_endian else ";16L"}


@dataclass(frozen=True, eq=False)
class StoredPicture:
    pixels: np.ndarray  # upright; uint8 or uint16; (h, w, 1 or 3), and one more channel for opacity
    icc_profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)

    def as_read(self, name: str) -> np.ndarray:
        """The pixels as `read_picture` gives them: 8 bits go from their ICC profile to sRGB."""
        is_converted = self.icc_profile and self.pixels.dtype == np.uint8
        return pixels_to_srgb(self.pixels, self.icc_profile or b"", name) if is_converted else self.pixels

    def in_srgb(self, name: str) -> np.ndarray:
        """The pixels for a file that will say nothing of its colours."""
        chunks = self.metadata.png_colour
        return chunks_to_srgb(self.pixels, chunks, name) if chunks else self.as_read(name)


def read_stored(data: bytes, name: str) -> StoredPicture:
    """Unlike `read_picture`, this converts only inks to sRGB, and keeps opacity."""
    with opened(io.BytesIO(data), name) as file:
        (channels, _), orientation = sample_kind(file, name), orientation_of(file)
        low_bytes = _low_bytes(file, data) if channels == 3 else None
        image, (pixels, alpha) = layers(file, data, name, in_srgb=False)
        image.load()
        metadata = jpeg_metadata(data) if image.format in ("JPEG", "MPO") else image_metadata(image)
        metadata = replace(metadata, png_colour=colour_chunks(data)).upright(orientation)
        profile = image.info.get("icc_profile")
        profile = profile if profile and profile[16:20] == (b"GRAY" if channels == 1 else b"RGB ") else None
    pixels = pixels if alpha is None else np.dstack([pixels, alpha])
    if low_bytes is not None:
        pixels = pixels * np.uint16(257)
        pixels[..., : low_bytes.shape[2]] = pixels[..., : low_bytes.shape[2]] & 0xFF00 | low_bytes
    return StoredPicture(oriented(without_idle_alpha(pixels), orientation), profile, metadata)


def without_idle_alpha(pixels: np.ndarray) -> np.ndarray:
    """Pixels (h, w, 1 to 4), without their opacity if all are opaque."""
    colours, top = colours_of(pixels), np.iinfo(pixels.dtype).max
    return colours if pixels[..., colours.shape[2] :].min(initial=top) == top else pixels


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
