"""The bytes of a JPEG file in, its quantized coefficients out.

All that the kernels take on trust is checked here or in `markers.py`, before anything large is allocated.
"""

import functools
import io
import warnings

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.jpeg.bitstream.markers import JpegStructure, ScanHeader, cut_short, damaged, parse_markers
from dvq.kernels.jpeg.huffman import LOOKAHEAD, decode_huffman
from dvq.kernels.jpeg.scan import OK, RAN_OUT, SLACK, ZIGZAG, unstuff
from dvq.limits import check_pixels

# Some cameras leave a few bytes after a sound scan. More, inside a file, mean that the decoder is lost.
_MOST_STRAY_BYTES = 8
# Huffman codes spend a bit or more on each block. Arithmetic codes can spend less, so get this many free.
_FREE_ARITHMETIC_BLOCKS = 1 << 20
_UNCODED = -1


def read_jpeg(data: bytes) -> Jpeg:
    """Read any DCT-coded file. A cut or damaged one raises `InputError`."""
    jpeg, notes = read_with_notes(data)
    for note in notes:
        warnings.warn(note, DvqWarning, stacklevel=2)
    return jpeg


def read_with_notes(data: bytes) -> tuple[Jpeg, list[str]]:
    """`read_jpeg`, with its caveats returned: warnings cannot be told apart between threads."""
    structure = parse_markers(data)
    sizes = _plane_sizes(structure)
    shapes = [(-(-height // 8), -(-width // 8)) for height, width in sizes]
    firsts = np.cumsum([0, *(rows * columns for rows, columns in shapes)]).tolist()
    _check_size(structure, firsts[-1])
    notes = _check_progression(structure)
    tables = [_steps(structure, channel) for channel in range(len(sizes))]

    blocks = np.zeros(64 * (firsts[-1] + 1), np.int16)
    stray = sum(_decode_scan(structure, scan, shapes, firsts, blocks) for scan in structure.scans)
    if stray:
        notes.append(f"the JPEG file may be damaged: {stray} of its coded bytes belong to no block")

    components = tuple(
        Component(indices.reshape(*shape, 64), table, *size, channel.sampling)
        for indices, shape, table, size, channel in zip(
            np.split(blocks, 64 * np.array(firsts[1:]))[:-1],
            shapes,
            tables,
            sizes,
            structure.channels,
            strict=True,
        )
    )
    metadata = (
        structure.colour_space,
        structure.orientation or 1,
        structure.icc_profile,
        structure.precision,
    )
    return Jpeg(components, structure.height, structure.width, *metadata), notes


def _largest_sampling(structure: JpegStructure) -> tuple[int, int]:
    across, down = zip(*(channel.sampling for channel in structure.channels), strict=True)
    return max(across), max(down)


def _plane_sizes(structure: JpegStructure) -> list[tuple[int, int]]:
    across, down = _largest_sampling(structure)
    samplings = [channel.sampling for channel in structure.channels]
    return [(-(-structure.height * v // down), -(-structure.width * h // across)) for h, v in samplings]


def _check_size(structure: JpegStructure, blocks: int) -> None:
    coded = sum(len(scan.coded) for scan in structure.scans)
    if blocks > 8 * coded + structure.arithmetic * _FREE_ARITHMETIC_BLOCKS:
        raise InputError(
            f"the JPEG file is cut short or damaged: it claims {structure.width:,} × "
            f"{structure.height:,} pixels, too many for its {coded:,} coded bytes"
        )
    check_pixels(structure.height, structure.width, "the JPEG file")


def _check_progression(structure: JpegStructure) -> list[str]:
    """Each bit of each coefficient must come once, in order. Returns notes on what is missing."""
    lowest_bit = np.full((len(structure.channels), 64), _UNCODED)
    for scan in structure.scans:
        first, last, before, now = scan.band
        if (lowest_bit[scan.channels, first : last + 1] != (before or _UNCODED)).any():
            raise damaged("its scans repeat or skip a part of the picture")
        lowest_bit[scan.channels, first : last + 1] = now
    if not structure.ended:
        # Only Huffman codes show whether the last scan is whole.
        if structure.arithmetic or lowest_bit.any():
            raise cut_short()
        return ["the JPEG file is cut short, but lacks only its end marker"]
    if (lowest_bit[:, 0] == _UNCODED).any():
        raise damaged("a component has no scan")
    return ["the JPEG file may be cut short: its scans leave out some detail"] if lowest_bit.any() else []


def _steps(structure: JpegStructure, channel: int) -> np.ndarray:
    """A component keeps the quantization table that was in force at its first scan."""
    scan = next(scan for scan in structure.scans if channel in scan.channels)
    steps = scan.steps.get(structure.channels[channel].table)
    if steps is None:
        raise damaged("a quantization table is missing")
    if 0 in steps:
        raise damaged("a quantization table holds a zero")
    table = np.empty(64, np.uint16)
    table[ZIGZAG] = steps
    return table


def _decode_scan(
    structure: JpegStructure,
    scan: ScanHeader,
    shapes: list[tuple[int, int]],
    firsts: list[int],
    blocks: np.ndarray,
) -> int:
    """Decode a scan into `blocks`. Returns the number of its bytes that no block used."""
    if len(scan.channels) == 1:
        (rows, columns), samplings = shapes[scan.channels[0]], [(1, 1)]
    else:
        across, down = _largest_sampling(structure)
        rows, columns = -(-structure.height // (8 * down)), -(-structure.width // (8 * across))
        samplings = [structure.channels[channel].sampling for channel in scan.channels]
    slots = [
        (place, firsts[channel], *shapes[channel], v, h, row, column)
        for place, (channel, (h, v)) in enumerate(zip(scan.channels, samplings, strict=True))
        for row in range(v)
        for column in range(h)
    ]
    restart = scan.restart or rows * columns
    intervals = -(-rows * columns // restart)
    at_cut = not structure.ended and scan is structure.scans[-1]

    stream = np.zeros(len(scan.coded) + SLACK, np.uint8)
    starts = np.empty(intervals + 2, np.int64)  # Some encoders put a restart marker after the last interval.
    found = unstuff(np.frombuffer(scan.coded, np.uint8), stream, starts)
    if found < intervals:
        raise cut_short() if at_cut else damaged("a restart marker is missing or out of order")
    starts[intervals] = starts[found]

    arguments = (stream, starts[:-1], (rows, columns, restart), np.array(slots, np.int64), scan.band, blocks)
    if structure.arithmetic:
        from dvq.kernels.jpeg.arithmetic import decode_arithmetic

        status, stray, trailing = decode_arithmetic(*arguments, _conditioning(scan))
    else:
        status, stray, trailing = decode_huffman(*arguments, _code_tables(scan), np.empty(4, np.int64))
    if at_cut and (status != OK or stray):
        raise cut_short()
    if status == RAN_OUT:
        raise InputError("the JPEG file is cut short or damaged: a scan ends before its last block")
    if status != OK:
        raise damaged("a scan holds an impossible code")
    # Scanners leave any number before the end marker. But zeros that were read as blocks stand for lost data.
    end = starts[intervals] - trailing
    excused = scan is structure.scans[-1] and stream[max(end - 4, 0) : end].any()
    if stray - trailing * excused > _MOST_STRAY_BYTES:
        raise damaged(f"{stray:,} of its coded bytes belong to no block")
    return stray


def _conditioning(scan: ScanHeader) -> np.ndarray:
    rows = []
    for dc, ac in scan.selectors:
        high, low = divmod(scan.conditioning.get(dc, 0x10), 16)
        rows.append((dc, low, high, ac, scan.conditioning.get(16 + ac, 5)))
    return np.array(rows, np.int64)


def _code_tables(scan: ScanHeader) -> np.ndarray:
    """The look-up tables that `decode_huffman` takes."""
    first, last, refining, _ = scan.band
    codes = np.zeros((2 * len(scan.channels), (1 << LOOKAHEAD) + (1 << 16)), np.uint16)
    for place, (dc, ac) in enumerate(scan.selectors):
        for row, key, used in ((2 * place, dc, first == 0 and not refining), (2 * place + 1, 16 + ac, last)):
            if used:
                definition = scan.huffman.get(key) or _standard_tables().get(key)
                if definition is None:
                    raise damaged("a Huffman table is missing")
                codes[row] = _code_table(definition, is_dc=key < 16)
    return codes


@functools.lru_cache(maxsize=16)
def _code_table(definition: bytes, *, is_dc: bool) -> np.ndarray:
    counts, symbols = np.split(np.frombuffer(definition, np.uint8).astype(np.int64), [16])
    lengths = np.repeat(np.arange(1, 17), counts)
    spans = 1 << (16 - lengths)
    if spans.sum() > 1 << 16 or (is_dc and (symbols > 15).any()):
        raise damaged("a Huffman table makes no sense")
    # Canonical codes count upward, so each takes the next run of 16-bit prefixes.
    long = np.zeros(1 << 16, np.uint16)
    long[: spans.sum()] = np.repeat((symbols << 8 | lengths + (symbols & 15)).astype(np.uint16), spans)
    short = long[:: 1 << (16 - LOOKAHEAD)].copy()
    short[spans[lengths <= LOOKAHEAD].sum() >> (16 - LOOKAHEAD) :] = 0
    return np.concatenate([short, long])


@functools.cache
def _standard_tables() -> dict[int, bytes]:
    """The Huffman tables of annex K, as Pillow writes them. Motion JPEG frames use them unstated."""
    from PIL import Image

    file = io.BytesIO()
    Image.new("RGB", (1, 1)).save(file, "JPEG")
    return parse_markers(file.getvalue()).scans[0].huffman
