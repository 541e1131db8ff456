"""Pixels to the bytes of a .dvq file, and back."""

import math
from typing import Any, Literal

from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.pictures.codec import entropy, fixed
from dvq.pictures.codec.container import Coded, Header, name_of, read_coded, seal
from dvq.pictures.codec.planes import picture_model, plane_count, quantize, reconstruct
from dvq.pictures.schemes import scheme_of
from dvq.storage.model import StoredModel

Coding = Literal["entropy", "fixed"]


def decoded(file: Any, model: StoredModel, half: bool = False) -> NDArray:
    """The pixels of a file, given by its path or its bytes."""
    coded = read_coded(file)
    return reconstruct(symbols_of(coded, model, name_of(file)), model, coded.header, half)


def encoded(
    pixels: NDArray, model: StoredModel, measure: Any = None, coding: Coding = "entropy"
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


def symbols_of(coded: Coded, model: StoredModel, name: str) -> NDArray:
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


def _unpack(payload: bytes, model: StoredModel, shape: tuple[int, int, int], coding: str) -> NDArray:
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
