"""From the modes and profiles of picture files to grey or sRGB samples."""

import io
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from dvq.readers.pictures.notes import note

if TYPE_CHECKING:
    from PIL.ImageCms import ImageCmsTransform

# Profiles that move no probe colour by more than this many levels are sRGB under another name.
_SRGB_TOLERANCE = 2


def colours_of(pixels: np.ndarray) -> np.ndarray:
    """A view of (h, w, 1 to 4) pixels without their opacity."""
    return pixels[..., : 1 if pixels.shape[2] < 3 else 3]


def to_8_bits(pixels: np.ndarray) -> np.ndarray:
    """Pixels of uint8 or uint16, as uint8."""
    return pixels if pixels.dtype == np.uint8 else np.rint(pixels / np.float32(257)).astype(np.uint8)


def high_bytes(pixels: np.ndarray) -> np.ndarray:
    """Pixels of uint8 or uint16 as uint8, in the way that Pillow reads a file of 16-bit colour."""
    return pixels if pixels.dtype == np.uint8 else (pixels >> 8).astype(np.uint8)


def to_depth(pixels: np.ndarray, depth: int) -> np.ndarray:
    """Pixels of uint8 or uint16, with 8 or 16 bits."""
    if 8 * pixels.itemsize == depth:
        return pixels
    return to_8_bits(pixels) if depth == 8 else pixels * np.uint16(257)


def on_white(pixels: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """(h, w, c) pixels laid over white, given (h, w) opacity of the same dtype."""
    top = np.iinfo(pixels.dtype).max
    if alpha.min() == top:
        return pixels
    ink = (top - pixels).astype(f"u{2 * pixels.itemsize}") * alpha[:, :, None]
    return (top - (ink + top // 2) // top).astype(pixels.dtype)


@lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> "ImageCmsTransform | None":
    """What takes `mode` pixels with this profile to sRGB, or None if they are sRGB already."""
    from PIL import ImageCms

    source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
    if mode == "L" and source.profile.xcolor_space.strip() == "RGB":
        return None  # left behind by a conversion to grey; viewers ignore it
    flags = ImageCms.Flags.NOOPTIMIZE if mode == "L" else ImageCms.Flags.NONE
    transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB", flags=flags)
    if mode == "CMYK":
        return transform
    levels = np.arange(0, 256, 15, dtype=np.uint8)
    cube = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(1, -1, 3)
    probe = Image.fromarray(levels[None] if mode == "L" else cube)
    moved = np.asarray(transform.apply(probe), dtype=int) - np.asarray(probe.convert("RGB"))
    return transform if np.abs(moved).max() > _SRGB_TOLERANCE else None


def is_srgb(profile: bytes, channels: int) -> bool:
    """Whether pixels would look the same without this profile. Viewers ignore an unusable one."""
    from PIL import ImageCms

    try:
        return _transform(profile, "L" if channels < 3 else "RGB") is None
    except (OSError, ImageCms.PyCMSError):
        return True


def pixels_to_srgb(pixels: np.ndarray, profile: bytes, name: str) -> np.ndarray:
    """uint8 (h, w, 1 to 4) in sRGB. Opacity stays as it is."""
    colours = 1 if pixels.shape[2] < 3 else 3
    image = Image.fromarray(pixels[..., 0] if colours == 1 else pixels[..., :3])
    return np.dstack([np.asarray(to_srgb(image, profile, name)), pixels[..., colours:]])


def to_srgb(image: Image.Image, profile: bytes | None, name: str) -> Image.Image:
    """An L, RGB or CMYK image as L or RGB in sRGB."""
    mode = "L" if image.mode == "L" else "RGB"
    if profile:
        from PIL import ImageCms

        try:
            if transform := _transform(profile, image.mode):
                image = transform.apply(image)
        except (OSError, ImageCms.PyCMSError):
            note(f"{name} has an unusable ICC profile, which is ignored", stacklevel=2)
    return image if image.mode == mode else image.convert(mode)
