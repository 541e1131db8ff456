"""Pixels to the bytes of a .dvq file, and back."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.pictures.codec import entropy, extras, fixed
from dvq.pictures.codec.container import Coded, Header, name_of, overhead, read_coded, seal
from dvq.pictures.codec.planes import picture_model, plane_count, quantize, reconstruct
from dvq.pictures.quadtree import shipped
from dvq.pictures.scheme import Target, VariableRateScheme
from dvq.pictures.schemes import scheme_of
from dvq.quantizers.base import distortion_of
from dvq.readers.pictures.notes import note
from dvq.readers.pictures.stored import StoredPicture
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel

Coding = Literal["entropy", "fixed"]
# Of a rate, for alpha and metadata. A quarter costs the colours over a decibel, and a half about three.
_NOTED_SHARE, _MOST_SHARE = 0.25, 0.5


def decoded(file: Location | bytes, model: StoredModel | None) -> NDArray:
    """The pixels of a file, with no last axis if they are grey and opaque."""
    return flat_if_grey(decoded_picture(file, model).as_read(name_of(file)))


def flat_if_grey(pixels: NDArray) -> NDArray:
    return pixels[:, :, 0] if pixels.shape[2] == 1 else pixels


def decoded_picture(file: Location | bytes, model: StoredModel | None, half: bool = False) -> StoredPicture:
    """All of a file, given by its path or its bytes. Without a model, it needs a shipped one."""
    coded, name = read_coded(file), name_of(file)
    with extras.reading_extras(name):
        profile, metadata = extras.described(coded.extras)
    # First, since only the payload bounds the size that the header may claim.
    colours = np.atleast_3d(_colours(coded, name, model, half))
    with extras.reading_extras(name):
        return StoredPicture(extras.with_alpha(coded.extras, colours), profile, metadata)


def _colours(coded: Coded, name: str, model: StoredModel | None, half: bool) -> NDArray:
    header = coded.header
    if model is None and header.model not in shipped.TUNES:
        raise InputError(
            f"{name} needs the model {header.model}, which is not a shipped one: give it with -m"
        )
    model = shipped.model(shipped.TUNES[header.model]) if model is None else model
    if not isinstance(scheme := scheme_of(model), VariableRateScheme):
        return reconstruct(symbols_of(coded, model, name), model, header, half)
    if half:
        raise InputError(f"half applies to the transform scheme, and this is a {scheme.name} model")
    with _reading(header, model, name):
        shape = header.height, header.width, header.channels
        return scheme.decompress(model, coded.payload, shape, header.depth)


def encoded(
    pixels: NDArray,
    model: StoredModel,
    measure: object = None,
    coding: Coding = "entropy",
    target: Target | None = None,
    chunks: bytes = b"",
) -> tuple[Coded, NDArray]:
    """The file of a picture (h, w, channels), and its symbols (planes, rows, columns, s).

    `chunks` are from `extras.pack`.
    """
    scheme, (height, width, channels) = scheme_of(model), pixels.shape
    if coding == "fixed" and scheme.codes_itself:
        raise InputError(f"a {scheme.name} model has no fixed-rate coding: use entropy")
    check_target(model, target := target or Target())
    if isinstance(scheme, VariableRateScheme):
        scheme.check_encoding(model, distortion_of(model, measure))
        payload, symbols = scheme.compress(model, pixels, target, _counted(chunks, target, height * width))
    else:
        symbols = quantize(pixels, model, measure, coding == "entropy")
        payload, coding = _pack(symbols, model, coding)
    header = Header(model.fingerprint, width, height, channels, 8 * pixels.itemsize, coding)
    return seal(header, payload, chunks), symbols


def _counted(chunks: bytes, target: Target, area: int) -> int:
    """The bytes beside the payload that count against a rate. Extras do, unless they starve the colours."""
    share = 8 * len(chunks) / area / target.rate if target.rate else 0
    if share > _NOTED_SHARE:
        cost = "come on top of the rate" if share > _MOST_SHARE else f"take {share:.0%} of the rate"
        note(
            f"its alpha and metadata, {len(chunks):,} bytes, {cost}; --flatten and --strip leave them out", 6
        )
    return overhead(b"" if share > _MOST_SHARE else chunks)


def check_target(model: StoredModel, target: Target) -> None:
    """Refuse a rate, a quality or a tune that this model cannot be asked for."""
    given = [name for name, value in target._asdict().items() if value is not None]
    if target.rate is not None and target.quality is not None:
        raise InputError("give a rate or a quality, not both")
    if not isinstance(scheme := scheme_of(model), VariableRateScheme):
        if given:
            raise InputError(
                f"{given[0]} needs a quadtree model, such as a shipped one, and this is a {scheme.name} model"
            )
    elif target.tune not in (None, scheme.tuned_for):
        raise InputError(
            f"this model is tuned for {scheme.tuned_for}, and cannot serve tune {target.tune}: give no "
            f"model, to use the shipped one, or train one with --scheme quadtree:tune={target.tune}"
        )


def symbols_of(coded: Coded, model: StoredModel, name: str) -> NDArray:
    """The symbols (planes, rows, columns, s) in a file."""
    (model, layout), header = picture_model(model), coded.header
    shape = plane_count(header.channels, layout), *layout.grid((header.height, header.width))
    with _reading(header, model, name):
        return _unpack(coded.payload, model, shape, header.coding)


@contextmanager
def _reading(header: Header, model: StoredModel, name: str) -> Iterator[None]:
    """Refuse the wrong model, and say what a ValueError or a MemoryError inside means."""
    if header.model != model.fingerprint:
        hint = ": give no model, to use the shipped one" * (header.model in shipped.TUNES)
        raise InputError(
            f"{name} needs the model {header.model}, and this model is {model.fingerprint}{hint}"
        )
    try:
        yield
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{name} is damaged: it does not hold the {header.width} x {header.height} pixels that it claims"
        ) from None
    except MemoryError:
        raise InputError(
            f"{name} claims {header.width:,} x {header.height:,} pixels, which need more memory than there is"
        ) from None


def _pack(symbols: NDArray, model: StoredModel, coding: Coding) -> tuple[bytes, Coding]:
    """The payload, and its coding: fixed if that is asked for, or no larger."""
    scheme = scheme_of(model)
    alphabets = scheme.alphabets(model)
    blocks = symbols.reshape(-1, len(alphabets))
    if scheme.codes_itself:
        payload = scheme.pack(model, symbols)
    else:
        size = fixed.size(len(blocks), alphabets)
        if coding == "fixed" or not size or len(payload := entropy.pack(model, symbols)) >= size:
            coding, payload = "fixed", fixed.pack(blocks, alphabets)
    return payload.ljust(_least_size(len(blocks)), b"\0"), coding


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
