"""One JPEG file in, one restored picture out."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvq.data.locations import Location, read_bytes, redact
from dvq.errors import DvqWarning, InputError
from dvq.jpeg.coefficients import Jpeg
from dvq.jpeg.colour import output_profile, to_pixels
from dvq.jpeg.plain import idct_planes
from dvq.jpeg.reader import read_with_notes

METHODS = ("cascade", "additive", "pocs", "idct")
_UNLEARNED = ("pocs", "idct")


@dataclass(frozen=True, eq=False)
class Restored:
    pixels: np.ndarray
    icc_profile: bytes | None
    notes: list[str]


def restore(jpeg: Location | bytes, *, method: str | None = None, model: Any = None) -> np.ndarray:
    """Decode a JPEG file with fewer artifacts than a plain decoder leaves.

    Parameters
    ----------
    jpeg
        The file's path, its URL, or its bytes.
    method
        ``"cascade"`` (best), ``"additive"`` (fast), ``"pocs"`` (not learned) or ``"idct"`` (plain).
        By default the model's own method, and ``"cascade"`` without a model.
    model
        A decoder from `train_decoder`, or its location. By default a shipped one that fits the file.

    Returns
    -------
    uint8 array, (height, width) for a grey file and (height, width, 3) for any other, turned upright by its
    EXIF orientation. The values are in the file's own colour space, which its ICC profile describes.
    """
    check_method(method, model)
    if isinstance(jpeg, bytes | bytearray | memoryview):
        name, data = "", bytes(jpeg)
    elif isinstance(jpeg, str | os.PathLike):
        name, data = f"{redact(jpeg)}: ", read_bytes(jpeg)
    else:
        raise InputError(f"restore takes the path or the bytes of a JPEG file, not {type(jpeg).__name__}")
    restored = restore_bytes(data, method, model, name)
    for note in restored.notes:
        warnings.warn(note, DvqWarning, stacklevel=2)
    return restored.pixels


def check_method(method: str | None, model: Any) -> None:
    if method is not None and method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    if model is not None and method in _UNLEARNED:
        raise InputError(f"the method {method} is not learned, so it takes no model")


def restore_bytes(data: bytes, method: str | None, model: Any, prefix: str = "") -> Restored:
    """Restore a file. Its errors and its notes begin with `prefix`."""
    try:
        jpeg, notes = read_with_notes(data)
        if method != "idct" and (kind := _unusual_kind(jpeg)):
            notes.append(f"{kind} files are decoded plainly, not restored")
            method = "idct"
        if jpeg.precision != 8:
            notes.append(f"its {jpeg.precision}-bit samples are scaled to 8 bits")
        pixels = to_pixels(jpeg, _planes(jpeg, method, model))
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    return Restored(pixels, output_profile(jpeg), [prefix + note for note in notes])


def _unusual_kind(jpeg: Jpeg) -> str | None:
    return "CMYK" if len(jpeg.components) == 4 else f"{jpeg.precision}-bit" if jpeg.precision != 8 else None


def _planes(jpeg: Jpeg, method: str | None, model: Any) -> list[np.ndarray]:
    if method == "idct":
        return idct_planes(jpeg)
    if method == "pocs":
        from dvq.jpeg.pocs import pocs_planes

        return pocs_planes(jpeg)
    from dvq.jpeg.learned import restore_planes

    return restore_planes(jpeg, method or ("cascade" if model is None else None), model)
