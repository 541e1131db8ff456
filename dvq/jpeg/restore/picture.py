"""One picture in, one restored picture out."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from dvq.errors import InputError, unknown
from dvq.jpeg.bitstream.coefficients import Jpeg
from dvq.jpeg.bitstream.reader import read_with_notes
from dvq.jpeg.restore.colour import output_profile, to_pixels
from dvq.jpeg.restore.plain import exact_planes, idct_planes
from dvq.jpeg.restore.pocs import pocs_planes
from dvq.jpeg.restore.precision import through_8_bits
from dvq.jpeg.traces.find import Trace, find_trace, may_hide_a_trace
from dvq.limits import check_pixels
from dvq.readers.pictures.colour import colours_of, to_depth
from dvq.readers.pictures.metadata import Metadata, jpeg_metadata
from dvq.readers.pictures.stored import StoredPicture, read_stored

if TYPE_CHECKING:
    from dvq.jpeg.restore.decoder import Decoder
    from dvq.storage.locations import Location
    from dvq.storage.model import StoredModel

Method = Literal["cascade", "additive", "pocs", "idct"]
Effort = Literal["default", "best"]
_UNLEARNED = ("pocs", "idct")
_STRIP_ROWS = 64


@dataclass(frozen=True, eq=False)
class Restored:
    pixels: np.ndarray
    icc_profile: bytes | None
    metadata: Metadata
    notes: list[str]


class Restorer:
    """A method with its model and settings, checked and opened once for any number of pictures."""

    def __init__(
        self,
        method: str | None = None,
        model: "StoredModel | Location | None" = None,
        effort: str = "default",
        strength: float = 1.0,
        depth: int | None = None,
    ) -> None:
        if method not in (None, *get_args(Method)):
            raise unknown("method", method, get_args(Method))
        if effort not in get_args(Effort):
            raise unknown("effort", effort, get_args(Effort))
        if not isinstance(strength, int | float | np.number) or not 0 <= float(strength) <= 1:
            raise InputError(f"strength must be a number from 0 to 1, not {strength!r}")
        if depth not in (None, 8, 16):
            raise InputError(f"depth must be 8 or 16, not {depth!r}")
        if model is not None and method in _UNLEARNED:
            raise InputError(f"the method {method} is not learned, so it takes no model")
        self.decoder: Decoder | None = None
        if model is not None:
            from dvq.jpeg.restore import decoder

            self.decoder = decoder.Decoder.open(model)
        own = self.decoder.method if self.decoder else "cascade"
        if (method, own) == ("cascade", "additive"):
            raise InputError("the model is an additive decoder: train it with the method cascade to have one")
        self.method: str = method or own
        self.best: bool = effort == "best"
        self.strength: float = float(strength)
        self.depth: int | None = depth
        if self.best and self.method != "cascade":
            raise InputError(f"the effort best is a longer cascade, and the method is {self.method}")
        if self.best and self.decoder and not self.decoder.best:
            raise InputError("the model has no stages for the effort best: train it with tune_best")

    def __call__(self, source: bytes | np.ndarray, prefix: str = "") -> Restored:
        """Restore a file, or pixels. Its errors and its notes begin with `prefix`."""
        notes: list[str] = []
        try:
            if isinstance(source, np.ndarray):
                picture = StoredPicture(_checked(source))
                pixels = self._from_pixels(picture.pixels, notes).reshape(source.shape)
            elif b"\xff\xd8".startswith(source[:2]):
                jpeg, notes = read_with_notes(source)
                pixels = self._from_jpeg(jpeg, notes)
                metadata = jpeg_metadata(source).upright(jpeg.orientation)
                picture = StoredPicture(pixels, output_profile(jpeg), metadata)
            else:
                picture = read_stored(source, "the file")
                pixels = self._from_pixels(picture.pixels, notes)
                pixels = pixels.squeeze(2) if picture.pixels.shape[2] == 1 else pixels
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
        return Restored(pixels, picture.icc_profile, picture.metadata, [prefix + note for note in notes])

    def _from_jpeg(self, jpeg: Jpeg, notes: list[str]) -> np.ndarray:
        depth = self.depth or 8
        if jpeg.precision > depth:
            notes.append(f"its {jpeg.precision}-bit samples are scaled to 8 bits; a depth of 16 keeps them")
        if len(jpeg.components) == 4 and depth == 16:
            notes.append("its inks are converted to sRGB with 8 bits")
        if self.method == "idct" or not self.strength:
            return _plain(jpeg, depth)
        pixels = self._decode(jpeg, notes, depth if self.strength == 1 else 16)
        # A user's model, or one of the lesser methods, is taken to be meant for the file's own tables.
        if self.method == "cascade" and not self.decoder and may_hide_a_trace(jpeg):
            plain = np.atleast_3d(_plain(jpeg, 8))
            if trace := find_trace(plain, jpeg):
                self._restore_trace(plain, trace, np.atleast_3d(pixels), notes)
        return pixels if self.strength == 1 else _weakened(_plain(jpeg, depth), pixels, self.strength)

    def _from_pixels(self, pixels: np.ndarray, notes: list[str]) -> np.ndarray:
        result = np.array(to_depth(pixels, self.depth or 8 * pixels.itemsize), order="C")
        given, out = colours_of(pixels), colours_of(result)
        if not (trace := find_trace(given)):
            notes.append("it shows no trace of JPEG compression, so it is unchanged")
        elif self.method != "idct" and self.strength == 1:
            self._restore_trace(given, trace, out, notes)
        elif self.method != "idct":
            self._restore_trace(given, trace, deep := to_depth(given, 16).copy(), notes)
            _weakened(out, deep, self.strength)
        return result

    def _restore_trace(self, pixels: np.ndarray, trace: Trace, out: np.ndarray, notes: list[str]) -> None:
        from dvq.jpeg.traces.recover import restore_trace

        restore_trace(pixels, trace, partial(self._decode, notes=notes, depth=16), out)
        notes[:] = dict.fromkeys(notes)  # Each band has the same.

    def _decode(self, jpeg: Jpeg, notes: list[str], depth: int) -> np.ndarray:
        planes = through_8_bits(jpeg, partial(self._planes, notes=notes))
        # A user's model gives the pixels that it always gave.
        return to_pixels(jpeg, planes, depth, trust_luma=self.method == "cascade" and not self.decoder)

    def _planes(self, jpeg: Jpeg, notes: list[str]) -> list[np.ndarray]:
        if self.method == "pocs":
            return pocs_planes(jpeg)
        from dvq.jpeg.restore.planes import learned_planes

        return learned_planes(jpeg, self.method, self.decoder, notes, self.best)


def _plain(jpeg: Jpeg, depth: int) -> np.ndarray:
    return to_pixels(jpeg, idct_planes(jpeg) if depth == 8 else through_8_bits(jpeg, exact_planes), depth)


def _weakened(plain: np.ndarray, restored: np.ndarray, strength: float) -> np.ndarray:
    """`plain`, moved in place towards the uint16 pixels `restored`."""
    scale = np.float32(np.iinfo(plain.dtype).max / 65535)
    for top in range(0, len(plain), _STRIP_ROWS):
        strip = plain[top : top + _STRIP_ROWS]
        strip[:] = np.rint(strip + strength * (restored[top : top + _STRIP_ROWS] * scale - strip))
    return plain


def _checked(pixels: np.ndarray) -> np.ndarray:
    """A caller's array as (h, w, c)."""
    shaped = pixels.ndim == 2 or (pixels.ndim == 3 and 1 <= pixels.shape[2] <= 4)
    if not shaped or pixels.dtype not in (np.uint8, np.uint16):
        raise InputError(
            "pixels are (height, width) or (height, width, 1 to 4), of uint8 or uint16, "
            f"not {pixels.shape} of {pixels.dtype}"
        )
    check_pixels(pixels.shape[0], pixels.shape[1], "the array")
    return np.atleast_3d(np.asarray(pixels))
