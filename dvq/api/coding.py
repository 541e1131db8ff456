"""Pictures to .dvq files, and back."""

import math
from typing import Any, Literal

from numpy.typing import NDArray

from dvq.checked import checked
from dvq.errors import InputError
from dvq.pictures.codec import entropy, fixed
from dvq.pictures.codec.container import Coded, Header, name_of, read_coded, seal
from dvq.pictures.codec.planes import as_pixels, picture_model, plane_count, quantize, reconstruct
from dvq.pictures.schemes import scheme_of
from dvq.readers.pictures.files import check_picture_format, write_picture
from dvq.storage.locations import Location
from dvq.storage.model import Model
from dvq.storage.outputs import check_output, write_bytes

Coding = Literal["entropy", "fixed"]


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
    model, _ = picture_model(model)
    if output is not None:
        check_output(output, overwrite)
    coded, _ = encoded(as_pixels(picture), model, measure, coding)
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
    model, _ = picture_model(model)
    if output is not None:
        check_picture_format(output)
        check_output(output, overwrite)
    coded = read_coded(file)
    pixels = reconstruct(symbols_of(coded, model, name_of(file)), model, coded.header, half)
    if output is not None:
        write_picture(output, pixels, overwrite)
    return pixels


def encoded(
    pixels: NDArray, model: Model, measure: Any = None, coding: Coding = "entropy"
) -> tuple[Coded, NDArray]:
    """The file of a picture (h, w, channels), and its symbols (planes, rows, columns, s)."""
    scheme, (height, width, channels) = scheme_of(model), pixels.shape
    if coding == "fixed" and scheme.codes_itself:
        raise InputError(f"a {scheme.name} model has no fixed-rate coding: use entropy")
    symbols, alphabets = quantize(pixels, model, measure), scheme.alphabets(model)
    blocks = symbols.reshape(-1, len(alphabets))
    if scheme.codes_itself:
        payload = scheme.pack(model, symbols)
    else:
        size = fixed.size(len(blocks), alphabets)
        if coding == "fixed" or not size or len(payload := entropy.pack(model, symbols)) >= size:
            coding, payload = "fixed", fixed.pack(blocks, alphabets)
    header = Header(model.fingerprint, width, height, channels, 8 * pixels.itemsize, coding)
    return seal(header, payload.ljust(_least_size(len(blocks)), b"\0")), symbols


def symbols_of(coded: Coded, model: Model, name: str) -> NDArray:
    """The symbols (planes, rows, columns, s) in a file."""
    (model, layout), header = picture_model(model), coded.header
    if header.model != model.fingerprint:
        raise InputError(f"{name} needs the model {header.model}, and this model is {model.fingerprint}")
    shape = plane_count(header.channels, layout), *layout.grid((header.height, header.width))
    try:
        return _unpack(coded.payload, model, shape, header.coding)
    except ValueError:
        raise InputError(
            f"{name} is damaged: it does not hold the {header.width} x {header.height} pixels that it claims"
        ) from None


def _least_size(blocks: int) -> int:
    """Zeros pad a payload to this many bytes, so that a small file cannot ask for much memory."""
    return 4 * (blocks // 1024)


def _unpack(payload: bytes, model: Model, shape: tuple[int, int, int], coding: str) -> NDArray:
    scheme, count = scheme_of(model), math.prod(shape)
    if len(payload) < _least_size(count):
        raise ValueError("the payload is too short")
    if scheme.codes_itself:
        return scheme.unpack(model, payload, shape)
    if coding == "entropy":
        return entropy.unpack(model, payload, shape)
    if len(payload) != max(fixed.size(count, alphabets := scheme.alphabets(model)), _least_size(count)):
        raise ValueError("the payload has another size")
    return fixed.unpack(payload, count, alphabets).reshape(*shape, -1)
