"""Planes to a payload at a given step, and back to a frame. docs/codec.md describes the payload."""

import math
import struct
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.jpeg.restore.tiles import Workspace
from dvq.kernels.forms import frozen
from dvq.kernels.pictures.quadtree import bits
from dvq.kernels.pictures.quadtree.blocks import FIELDS, MARGIN, SIDE, WEIGHT, Frame, new_work
from dvq.kernels.pictures.quadtree.levels import TRELLIS
from dvq.kernels.pictures.quadtree.search import Search, choose_tree
from dvq.kernels.pictures.quadtree.walk import code_picture, most_entries, rebuild_blocks
from dvq.pictures.quadtree.masking import Masking, cell_weights
from dvq.pictures.quadtree.pipeline import Pipeline, bands
from dvq.pictures.quadtree.planes import padded

RUNGS = 12 * 256  # The steps that a picture can have: 256 to the octave, from 1/4 up.
LOGIT_SHIFT = 11  # A stored logit counts 32nds.
_RUNG = struct.Struct("<H")
# Zeros pad a payload to a byte for this many pixels, so that a small file cannot ask for much memory.
_PIXELS_A_BYTE = 2048
# With more pixels to a byte than this, a payload is quick to read, and is checked before more is allocated.
_SPARSE = 256
_NO_EVENTS = np.zeros((0, bits.MOST_CONTEXTS + 1), np.uint16)
_PARTS = 32  # At most; between them, a rate control may change λ.
DEFAULT_SEARCH = Search()


class Tables(NamedTuple):
    """What encoder and decoder share."""

    predictors: NDArray  # int16 (SHAPES, CLASSES, INPUTS, 64)
    logits: NDArray  # int8 (SLOTS, ROWS, LANES)
    masking: Masking | None = None
    search: Search = DEFAULT_SEARCH  # Only the encoder uses it.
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


def _frame(shape: tuple[int, ...], tables: Tables, rung: int, room: Workspace | None = None) -> Frame:
    """Its arrays are zeros, unless they come from a `room` that has been used."""
    planes, height, width, room = shape[0], shape[1], shape[2] - MARGIN, room or Workspace()
    return Frame(
        pixels=room.array("pixels", shape),
        cells=room.array("cells", (height // 4, width // 4, FIELDS), np.uint8),
        values=room.array("values", (planes, height, width), np.int8),
        energy=room.array("energy", (planes, height, width), np.uint8),
        work=new_work(*tables.masking or ()),
        predictors=tables.predictors,
        step=step_of(rung),
        masked=tables.masking is not None,
    )


def _coder(
    tables: Tables, data: NDArray, decoding: bool, events: NDArray = _NO_EVENTS, room: Workspace | None = None
) -> bits.BinaryCoder:
    logits = (room or Workspace()).array("logits", (bits.LANES * bits.LANE_PITCH,), np.int32)
    bits.start_logits(frozen(tables.logits.ravel(), np.int8), 1 << LOGIT_SHIFT, logits)
    state = np.zeros(5, np.int64)
    state[bits.HIGH], state[bits.WINDOW] = bits.FULL, int.from_bytes(data[: bits.WINDOW_BYTES])
    return bits.BinaryCoder(logits, state, data, events, decoding, tables.adaptation)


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


def choose_blocks(source: NDArray, tables: Tables, rung: int) -> NDArray:
    """The cells of a frame, with their weights and the block sizes that suit this rung and those near it."""
    frame = _frame(source.shape, tables, rung)
    if frame.masked:
        frame.cells[..., WEIGHT : WEIGHT + len(source)] = cell_weights(source).view(np.uint8)
    choose_tree(frame, source, tables.search)
    return frame.cells


def encode(
    source: NDArray,
    tables: Tables,
    rung: int,
    blocks: NDArray | None = None,
    events: int = 0,
    control: Callable[[list[int]], float] | None = None,
) -> Encoding:
    """Code planes, in the given `blocks` or else in the best. It keeps so many `events` at most.

    `control` turns the sizes so far into a factor on the next part's λ.
    """
    blocks = choose_blocks(source, tables, rung) if blocks is None else blocks
    frame = _frame(source.shape, tables, rung)
    frame.cells[:] = blocks
    # Noise at the finest step takes 10 bits a sample. Pages that are never written cost nothing.
    data = np.zeros(4 * source.size + 64, np.uint8)
    coder = _coder(tables, data, False, np.zeros((events, _NO_EVENTS.shape[1]), np.uint16))
    roots, sizes = _roots(frame), [_RUNG.size + 2]
    parts, search, entries = min(roots, _PARTS), tables.search, np.empty(most_entries(SIDE), np.int32)
    for part in pairwise(roots * number // parts for number in range(parts + 1)):
        priced = search._replace(price=search.price * control(sizes)) if control else search
        code_picture(coder, frame, source, part, _coarseness(rung), tables.trellis, priced, entries)
        sizes.append(sizes[0] + int(coder.state[bits.BYTES]))
    payload = _RUNG.pack(rung) + data[: coder.state[bits.BYTES]].tobytes() + _ending(coder)
    least = least_size(*frame.values.shape[1:])
    return Encoding(payload.ljust(least, b"\0"), frame, coder.events[: coder.state[bits.EVENTS]], sizes)


def decode(payload: bytes, tables: Tables, channels: int, height: int, width: int) -> Frame:
    """The frame in a payload. Raises ValueError if it holds no picture of this size."""
    frame = add_decoding(pipeline := Pipeline(), payload, tables, (height, width, channels), Workspace())
    pipeline.run()
    return frame


def add_decoding(
    pipeline: Pipeline, payload: bytes, tables: Tables, shape: tuple[int, ...], room: Workspace
) -> Frame:
    """Add the steps that fill the frame of a picture of `shape` (h, w, channels). Its arrays use `room`.

    They may start at once.
    """
    least, height, width = least_size(*shape[:2]), padded(shape[0]), padded(shape[1])
    if len(payload) < max(least, _RUNG.size + 1) or (rung := _RUNG.unpack_from(payload)[0]) >= RUNGS:
        raise ValueError("the payload is too short, or has no such step")
    data = np.frombuffer(payload, np.uint8, offset=_RUNG.size).copy()
    frame = _frame((shape[2], height, width + MARGIN), tables, rung, room)
    coder = _coder(tables, data, True, room=room)
    coder.state[bits.WINDOW] <<= 8 * max(bits.WINDOW_BYTES - len(data), 0)
    entries, across = room.array("entries", (most_entries(width),), np.int32), -(-width // SIDE)
    waiting: dict[int, NDArray] = {}

    def read(top: int, bottom: int, _: Workspace) -> None:
        roots = top // SIDE * across, (top // SIDE + 1) * across
        count = code_picture(
            coder, frame, None, roots, _coarseness(rung), tables.trellis, DEFAULT_SEARCH, entries
        )
        size = _RUNG.size + coder.state[bits.BYTES]
        if count < 0 or (
            bottom == height and payload != (payload[:size] + _ending(coder)).ljust(least, b"\0")
        ):
            raise ValueError("the payload does not end where the picture does")
        waiting[top] = entries[:count].copy()

    pipeline.add(bands(height, read), in_order=True)
    pipeline.add(bands(height, lambda top, *_: rebuild_blocks(frame, waiting.pop(top))), in_order=True)
    if _SPARSE * len(payload) < height * width:
        pipeline.run()
    else:
        pipeline.start()
    return frame
