"""Pictures to symbols, and back. A picture is one plane of blocks, or three if a grey model codes colour."""

import os
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout, to_grey
from dvq.errors import InputError
from dvq.limits import check_pixels
from dvq.pictures.codec.container import Header
from dvq.pictures.conditional import encode_in_context, is_entropy_constrained
from dvq.pictures.schemes import scheme_of
from dvq.quantizers.base import distortion_of
from dvq.readers.pictures.colour import high_bytes, on_white, to_depth
from dvq.readers.pictures.notes import note
from dvq.readers.pictures.stored import StoredPicture, read_stored, without_idle_alpha
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel, as_model
from dvq.storage.resolve import resolve


def picture_model(model: StoredModel | Location) -> tuple[StoredModel, Layout]:
    """A quantizer of pictures, and its block."""
    model = as_model(model, "quantizer")
    if model.layout is None:
        raise InputError("the model was trained on plain vectors, so it codes no pictures: use assign")
    return model, model.layout


def as_picture(picture: object, name: str) -> StoredPicture:
    """A path, a picture file's bytes or an array. It has opacity only if some pixel is not opaque."""
    if isinstance(picture, StoredPicture):
        return replace(picture, pixels=without_idle_alpha(picture.pixels))
    if isinstance(picture, str | os.PathLike | bytes | bytearray | memoryview):
        data = resolve(picture).read_bytes() if isinstance(picture, str | os.PathLike) else bytes(picture)
        found = read_stored(data, name)
        # 16-bit colour is reduced, as all of dvq reads it, unless that would alter its opacity.
        return replace(found, pixels=high_bytes(found.pixels)) if found.pixels.shape[2] == 3 else found
    if not isinstance(picture, np.ndarray):
        raise InputError(f"a picture is a path, bytes or a NumPy array, not {type(picture).__name__}")
    pixels = picture[:, :, None] if picture.ndim == 2 else picture
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4 or pixels.dtype.str[1:] not in ("u1", "u2"):
        raise InputError(
            "a picture's array is (height, width) or (height, width, channels), of uint8 or uint16, "
            f"not {picture.shape} of {picture.dtype}"
        )
    check_pixels(pixels.shape[0], pixels.shape[1], "the picture")
    return StoredPicture(without_idle_alpha(pixels.astype(pixels.dtype.newbyteorder("="), copy=False)))


def flattened(pixels: NDArray) -> NDArray:
    """Pixels (h, w, 1 to 4) with any transparency laid over white."""
    return pixels if pixels.shape[2] % 2 else on_white(pixels[:, :, :-1], pixels[:, :, -1])


def as_pixels(picture: NDArray) -> NDArray:
    """An array as (h, w, 1 or 3) of uint8 or uint16."""
    return flattened(as_picture(picture, "the picture").pixels)


def plane_count(channels: int, layout: Layout) -> int:
    return -(-channels // layout.channels)


def quantize(pixels: NDArray, model: StoredModel, measure: object = None, entropy: bool = False) -> NDArray:
    """The symbols (planes, rows, columns, s) of a picture (h, w, channels), for `entropy` coding or not."""
    (model, layout), scheme = picture_model(model), scheme_of(model)
    distortion = distortion_of(model, measure)
    scheme.check_encoding(model, distortion)
    if (depth := layout.peak.bit_length()) != 8 * pixels.itemsize:
        message = f"the picture has {8 * pixels.itemsize} bits a sample, and is scaled to the model's {depth}"
        note(message, stacklevel=4)
    planes = np.split(to_depth(pixels, depth), plane_count(pixels.shape[2], layout), axis=2)
    shape = (*pixels.shape[:2], layout.channels)
    encode = encode_in_context if entropy and is_entropy_constrained(model) else scheme.encode
    symbols = [encode(model, distortion, distortion.picture(np.broadcast_to(p, shape))) for p in planes]
    return np.stack(symbols).reshape(len(planes), *layout.grid(shape), -1)


def reconstruct(symbols: NDArray, model: StoredModel, header: Header, half: bool = False) -> NDArray:
    """The picture that `symbols` stand for: (h, w) if it is grey, or else (h, w, 3)."""
    (model, layout), scheme = picture_model(model), scheme_of(model)
    shape, decode = (header.height, header.width), scheme.decode_half if half else scheme.decode_picture
    blocks = [decode(model, plane.reshape(-1, plane.shape[2]), plane.shape[:2]) for plane in symbols]
    if half:
        layout = layout._replace(height=layout.height // 2, width=layout.width // 2)
        shape = -(-shape[0] // 2), -(-shape[1] // 2)
    planes = [layout.paste(plane, shape) for plane in blocks]
    pixels = planes[0] if len(planes) == 1 else np.concatenate(planes, axis=2)
    pixels = to_grey(pixels)[:, :, 0] if header.channels == 1 else pixels
    return np.ascontiguousarray(to_depth(pixels, header.depth))
