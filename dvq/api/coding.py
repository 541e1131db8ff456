"""Pictures to .dvq files, and back."""

from typing import Any

from numpy.typing import NDArray

from dvq.api.model import Model
from dvq.checked import checked
from dvq.pictures.codec.container import Coded
from dvq.pictures.codec.files import Coding, decoded, encoded
from dvq.pictures.codec.planes import as_pixels, picture_model
from dvq.readers.pictures.files import check_picture_format, write_picture
from dvq.storage.locations import Location
from dvq.storage.outputs import check_output, write_bytes


@checked
def encode(
    picture: Any,
    model: Model | Location,
    output: Location | None = None,
    *,
    measure: Any = None,
    coding: Coding = "entropy",
    overwrite: bool = False,
) -> Coded:
    """The bytes of a picture's .dvq file, which are also written to `output` if it is given.

    `picture` is a path, a picture file's bytes or an array. docs/coding.md describes the rest.
    """
    stored, _ = picture_model(model)
    if output is not None:
        check_output(output, overwrite)
    coded, _ = encoded(as_pixels(picture), stored, measure, coding)
    if output is not None:
        write_bytes(output, coded, overwrite)
    return coded


@checked
def decode(
    file: Any,
    model: Model | Location,
    output: Location | None = None,
    *,
    half: bool = False,
    overwrite: bool = False,
) -> NDArray:
    """The pixels of a .dvq file, given by its path or its bytes: (h, w) if grey, or else (h, w, 3).

    They are also written to `output` if it is given. `half` halves each side, for a transform model.
    """
    stored, _ = picture_model(model)
    if output is not None:
        check_picture_format(output)
        check_output(output, overwrite)
    pixels = decoded(file, stored, half)
    if output is not None:
        write_picture(output, pixels, overwrite)
    return pixels
