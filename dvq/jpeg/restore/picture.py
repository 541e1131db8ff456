"""One JPEG file in, one restored picture out."""

import os
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from dvq.errors import DvqWarning, InputError, unknown
from dvq.jpeg.bitstream.coefficients import Jpeg
from dvq.jpeg.bitstream.reader import read_with_notes
from dvq.jpeg.restore.colour import output_profile, to_pixels
from dvq.jpeg.restore.plain import idct_planes
from dvq.jpeg.restore.pocs import pocs_planes
from dvq.storage.locations import Location, read_bytes, redact

if TYPE_CHECKING:
    from dvq.jpeg.restore.decoder import Decoder

Method = Literal["cascade", "additive", "pocs", "idct"]
_UNLEARNED = ("pocs", "idct")


@dataclass(frozen=True, eq=False)
class Restored:
    pixels: np.ndarray
    icc_profile: bytes | None
    notes: list[str]


def restore(jpeg: Location | bytes, *, method: Method | None = None, model: Any = None) -> np.ndarray:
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
    restorer = Restorer(method, model)
    if isinstance(jpeg, bytes | bytearray | memoryview):
        name, data = "", bytes(jpeg)
    elif isinstance(jpeg, str | os.PathLike):
        name, data = f"{redact(jpeg)}: ", read_bytes(jpeg)
    else:
        raise InputError(f"restore takes the path or the bytes of a JPEG file, not {type(jpeg).__name__}")
    restored = restorer(data, name)
    for note in restored.notes:
        warnings.warn(note, DvqWarning, stacklevel=2)
    return restored.pixels


class Restorer:
    """A method with its model, checked and opened once for any number of files."""

    def __init__(self, method: str | None = None, model: Any = None) -> None:
        if method not in (None, *get_args(Method)):
            raise unknown("method", method, get_args(Method))
        if model is not None and method in _UNLEARNED:
            raise InputError(f"the method {method} is not learned, so it takes no model")
        self.decoder: Decoder | None = None
        if model is not None:
            from dvq.jpeg.restore import decoder

            self.decoder = decoder.Decoder.open(model)
        best = self.decoder.settings["method"] if self.decoder else "cascade"
        if (method, best) == ("cascade", "additive"):
            raise InputError("the model is an additive decoder: train it with the method cascade to have one")
        self.method: str = method or best

    def __call__(self, data: bytes, prefix: str = "") -> Restored:
        """Restore a file. Its errors and its notes begin with `prefix`."""
        try:
            jpeg, notes = read_with_notes(data)
            pixels = to_pixels(jpeg, self._planes(jpeg, notes))
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
        return Restored(pixels, output_profile(jpeg), [prefix + note for note in notes])

    def _planes(self, jpeg: Jpeg, notes: list[str]) -> list[np.ndarray]:
        inks, deep = len(jpeg.components) == 4, jpeg.precision != 8
        if self.method != "idct" and (inks or deep):
            notes.append(f"{'CMYK' if inks else '12-bit'} files are decoded plainly, not restored")
        if deep:
            notes.append(f"its {jpeg.precision}-bit samples are scaled to 8 bits")
        if self.method == "idct" or inks or deep:
            return idct_planes(jpeg)
        if self.method == "pocs":
            return pocs_planes(jpeg)
        from dvq.jpeg.restore.planes import learned_planes

        return learned_planes(jpeg, self.method, self.decoder, notes)
