"""Planes to a payload at a given step, and back to a frame. docs/codec.md describes the payload."""

import math
import struct
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.quadtree import bits
from dvq.kernels.pictures.quadtree.blocks import FIELDS, MARGIN, SIDE, WEIGHT, Frame, new_work
from dvq.kernels.pictures.quadtree.levels import TRELLIS
from dvq.kernels.pictures.quadtree.search import Search, choose_tree
from dvq.kernels.pictures.quadtree.walk import code_picture
from dvq.pictures.quadtree.planes import padded

RUNGS = 12 * 256  # The steps that a picture can have: 256 to the octave, from 1/4 up.
LOGIT_SHIFT = 11  # A stored logit counts 32nds.
_RUNG = struct.Struct("<H")
# Zeros pad a payload to a byte for this many pixels, so that a small file cannot ask for much memory.
_PIXELS_A_BYTE = 2048
_NO_EVENTS = np.zeros((0, bits.MOST_CONTEXTS + 1), np.uint16)
_PARTS = 32  # At most; between them, a rate control may change λ.
DEFAULT_SEARCH = Search()


class Masking(NamedTuple):
    """How steps depart from the picture's."""

    scales: NDArray  # float32 (3, ACTIVITIES), by plane and activity class
    matrices: NDArray  # float32 MATRICES_SHAPE, by plane, shape and frequency


class Tables(NamedTuple):
    """What encoder and decoder share."""

    predictors: NDArray  # int16 (SHAPES, CLASSES, INPUTS, 64)
    logits: NDArray  # int8 (SLOTS, ROWS, LANES)
    masking: Masking | None = None
    adaptation: int = 80  # See `BinaryCoder`.
    trellis: NDArray = TRELLIS


class Encoding(NamedTuple):
    payload: bytes
    frame: Frame  # As the decoder will have it.
    events: NDArray  # The first of its binary decisions, if any were asked for.
    sizes: list[int]  # The payload's bytes before each part, and after the last.


def step_of(rung: int) -> float:
    """Exact, so that it is the same on every machine."""
    return math.ldexp(256 + rung % 256, rung // 256 - 10)


def rung_of(step: float) -> int:
    """The rung whose step is nearest."""
    fraction, exponent = math.frexp(step)
    return min(max(256 * exponent + round(512 * fraction), 0), RUNGS - 1)


def least_size(height: int, width: int) -> int:
    return padded(height) * padded(width) // _PIXELS_A_BYTE


def _frame(shape: tuple[int, ...], tables: Tables, rung: int) -> Frame:
    planes, height, width = shape[0], shape[1], shape[2] - MARGIN
    return Frame(
        pixels=np.zeros(shape, np.float32),
        cells=np.zeros((height // 4, width // 4, FIELDS), np.uint8),
        values=np.zeros((planes, height, width), np.int8),
        energy=np.zeros((planes, height, width), np.uint8),
        work=new_work(*tables.masking or ()),
        predictors=tables.predictors,
        step=step_of(rung),
        masked=tables.masking is not None,
    )


def _coder(tables: Tables, data: NDArray, decoding: bool, events: NDArray = _NO_EVENTS) -> bits.BinaryCoder:
    logits = np.left_shift(tables.logits.ravel(), LOGIT_SHIFT, dtype=np.int32)
    state = np.zeros(5, np.int64)
    state[bits.HIGH], state[bits.WINDOW] = bits.FULL, int.from_bytes(data[: bits.WINDOW_BYTES])
    rows = np.zeros(bits.MOST_CONTEXTS, np.uint32)
    return bits.BinaryCoder(logits, rows, state, data, events, decoding, tables.adaptation)


def _ending(coder: bits.BinaryCoder) -> bytes:
    """The fewest bytes that lie in the coder's interval whatever follows, so that no cut payload is valid."""
    low, high = int(coder.state[bits.LOW]), int(coder.state[bits.HIGH])
    count = 1
    while (-(-low // (unit := 256 ** (bits.WINDOW_BYTES - count))) + 1) * unit > high + 1:
        count += 1
    return (-(-low // unit)).to_bytes(count)


def _coarseness(rung: int) -> int:
    return min(max(rung // 256 - 2, 0), 7)


def _roots(frame: Frame) -> int:
    return math.prod(-(-side // SIDE) for side in frame.values.shape[1:])


def choose_blocks(
    source: NDArray,
    tables: Tables,
    rung: int,
    search: Search = DEFAULT_SEARCH,
    weights: NDArray | None = None,
) -> NDArray:
    """The cells of a frame, with the sizes of the blocks that suit this rung and those near it.

    `weights`, int8 (height / 4, width / 4, planes), are those of the cells' errors under masking.
    """
    frame = _frame(source.shape, tables, rung)
    if weights is not None:
        frame.cells[..., WEIGHT : WEIGHT + len(source)] = weights.view(np.uint8)
    choose_tree(frame, source, search)
    return frame.cells


def encode(
    source: NDArray,
    tables: Tables,
    rung: int,
    blocks: NDArray | None = None,
    search: Search = DEFAULT_SEARCH,
    events: int = 0,
    control: Callable[[list[int]], float] | None = None,
) -> Encoding:
    """Code planes, in the given `blocks` or else in the best. It keeps so many `events` at most.

    `control` turns the sizes so far into a factor on the next part's λ.
    """
    blocks = choose_blocks(source, tables, rung, search) if blocks is None else blocks
    frame = _frame(source.shape, tables, rung)
    frame.cells[:] = blocks
    # Noise at the finest step takes 10 bits a sample. Pages that are never written cost nothing.
    data = np.zeros(4 * source.size + 64, np.uint8)
    coder = _coder(tables, data, False, np.zeros((events, _NO_EVENTS.shape[1]), np.uint16))
    roots, sizes = _roots(frame), [_RUNG.size + 2]
    parts = min(roots, _PARTS)
    for part in pairwise(roots * number // parts for number in range(parts + 1)):
        priced = search._replace(price=search.price * control(sizes)) if control else search
        code_picture(coder, frame, source, part, _coarseness(rung), tables.trellis, priced)
        sizes.append(sizes[0] + int(coder.state[bits.BYTES]))
    payload = _RUNG.pack(rung) + data[: coder.state[bits.BYTES]].tobytes() + _ending(coder)
    least = least_size(*frame.values.shape[1:])
    return Encoding(payload.ljust(least, b"\0"), frame, coder.events[: coder.state[bits.EVENTS]], sizes)


def decode(payload: bytes, tables: Tables, channels: int, height: int, width: int) -> Frame:
    """The frame in a payload. Raises ValueError if it holds no picture of this size."""
    least = least_size(height, width)
    if len(payload) < max(least, _RUNG.size + 1) or (rung := _RUNG.unpack_from(payload)[0]) >= RUNGS:
        raise ValueError("the payload is too short, or has no such step")
    data = np.frombuffer(payload, np.uint8, offset=_RUNG.size).copy()
    frame = _frame((channels, padded(height), padded(width) + MARGIN), tables, rung)
    coder = _coder(tables, data, True)
    coder.state[bits.WINDOW] <<= 8 * max(bits.WINDOW_BYTES - len(data), 0)
    code_picture(
        coder, frame, frame.pixels, (0, _roots(frame)), _coarseness(rung), tables.trellis, DEFAULT_SEARCH
    )
    size = _RUNG.size + coder.state[bits.BYTES]
    if payload != (payload[:size] + _ending(coder)).ljust(least, b"\0"):
        raise ValueError("the payload does not end where the picture does")
    return frame
