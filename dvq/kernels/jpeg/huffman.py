"""Huffman scans, sequential and progressive (ITU-T T.81, annexes F and G).

The whole state of the bit reader is a position: each code is read from a fresh 64-bit window. A code
table has an entry for each `LOOKAHEAD`-bit prefix, then one for each 16-bit prefix. An entry is
``symbol << 8 | bits of the code and of the value after it``, or 0 where no code fits.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.scan import BAD_CODE, OK, RAN_OUT, ZIGZAG, Band, locate, stray_bytes
from dvq.kernels.simd import Intrinsic, Values

LOOKAHEAD = 10
_SHORT = 1 << LOOKAHEAD


@intrinsic
def _window(_: Context, stream: types.Array, position: types.Integer) -> Intrinsic:
    """At least 57 bits from a bit position on, at the top of an int64."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        word = ir.IntType(64)
        array = context.make_array(stream)(context, builder, args[0])
        byte = builder.lshr(args[1], word(3))
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, builder.add(byte, word(7)), array.nitems)
        bits = builder.load(builder.bitcast(builder.gep(array.data, [byte]), word.as_pointer()), align=1)
        return builder.shl(builder.bswap(bits), builder.and_(args[1], word(7)))

    return types.int64(stream, types.int64), emit


@helper
def _top(window: int, count: int) -> int:
    """The first `count` bits of a window, 1 to 63."""
    return int(np.int64(np.uint64(window) >> np.uint64(64 - count)))


@helper
def _look_up(codes: np.ndarray, table: int, window: int) -> int:
    entry = codes[np.uint64(table), _top(window, LOOKAHEAD)]
    if entry == 0:
        entry = codes[np.uint64(table), _SHORT + _top(window, 16)]
    return int(np.int64(entry))


@helper
def _value(window: int, length: int, size: int) -> int:
    """The signed number in the last `size` of a window's first `length` bits."""
    mask = (1 << size) - 1
    bits = _top(window, length) & mask
    return bits - (mask & ((2 * bits - mask) >> 63))


@helper
def _first_ac(
    stream: np.ndarray, position: int, codes: np.ndarray, table: int, band: Band, blocks: np.ndarray, at: int
) -> tuple[int, int]:
    """Decode a block's band. Returns the position (-1 for a bad code), and how many empty blocks follow."""
    k, last, shift = max(band[0], 1), band[1], band[3]
    ahead = _window(stream, position)
    while k <= last:
        # What is left of the last window holds the next code, so the look-up need not wait for this load.
        window = _window(stream, position)
        entry = _look_up(codes, table, ahead)
        length, size, run = entry & 63, (entry >> 8) & 15, entry >> 12
        position += length
        ahead = window << length
        k += run
        if size:
            if k > last:
                return -1, 0
            blocks[np.uint64(at + ZIGZAG[k & 63])] = _value(window, length, size) << shift
        elif run == 0:
            return (position if entry else -1), 0
        elif run < 15:
            return position + run, (1 << run) + _top(ahead, run) - 1
        k += 1
    return position, 0


@helper
def _refine_ac(
    stream: np.ndarray,
    position: int,
    codes: np.ndarray,
    table: int,
    band: Band,
    blocks: np.ndarray,
    at: int,
    empty: int,
) -> tuple[int, int]:
    """Add one bit to a block's band. `empty` blocks, from this one on, gain no new coefficient."""
    k, last, bit = band[0], band[1], 1 << band[3]
    while k <= last:
        run, new = 64, 0
        if empty == 0:
            window = _window(stream, position)
            entry = _look_up(codes, table, window)
            length, size, run = entry & 63, (entry >> 8) & 15, entry >> 12
            if entry == 0 or size > 1:
                return -1, 0
            position += length
            if size:
                new = _value(window, length, 1) * bit
            elif run < 15:
                empty = (1 << run) + (_top(window << length, run) if run else 0)
                position += run
                run = 64
        # Pass `run` zeros. Each coefficient on the way that is not zero takes a correction bit.
        while k <= last:
            index = np.uint64(at + ZIGZAG[k & 63])
            k += 1
            if blocks[index]:
                blocks[index] += _top(_window(stream, position), 1) * (bit if blocks[index] > 0 else -bit)
                position += 1
            elif run == 0:
                blocks[index], new = new, 0
                break
            else:
                run -= 1
        if new:
            return -1, 0
    return position, max(empty - 1, 0)


@kernel
def decode_huffman(
    stream: np.ndarray,
    starts: np.ndarray,
    grid: tuple[int, int, int],
    slots: np.ndarray,
    band: Band,
    blocks: np.ndarray,
    codes: np.ndarray,
    predictions: np.ndarray,
) -> tuple[int, int, int]:
    """Decode one scan into `blocks`; `scan.py` describes the arguments.

    `codes` is uint16 (2 * components, entries): each one's DC and AC table. `predictions` (4,) is scratch.
    """
    rows, columns, restart = grid
    first, last, refining, shift = band
    row = column = stray = trailing = 0
    for interval in range(len(starts) - 1):
        position, end = 8 * starts[interval], 8 * starts[interval + 1]
        empty = 0
        for component in range(4):
            predictions[component] = 0
        for _ in range(min(restart, rows * columns - interval * restart)):
            for slot in range(len(slots)):
                component, at = slots[slot, 0], locate(slots, slot, row, column, blocks)
                if first == 0 and refining:
                    blocks[at] |= _top(_window(stream, position), 1) << shift
                    position += 1
                elif first == 0:
                    window = _window(stream, position)
                    entry = _look_up(codes, 2 * component, window)
                    if entry == 0:
                        return BAD_CODE, 0, 0
                    predictions[component] += _value(window, entry & 63, entry >> 8)
                    blocks[at] = predictions[component] << shift
                    position += entry & 63
                if last and refining:
                    position, empty = _refine_ac(stream, position, codes, 1, band, blocks, at, empty)
                elif empty:
                    empty -= 1
                elif last:
                    position, empty = _first_ac(stream, position, codes, 2 * component + 1, band, blocks, at)
                if position < 0 or (empty and first == 0):
                    return BAD_CODE, 0, 0
                if position > end:
                    return RAN_OUT, 0, 0
            column += 1
            if column == columns:
                row, column = row + 1, 0
        trailing = stray_bytes(stream, (position + 7) // 8, end // 8)
        stray += trailing
    return OK, stray, trailing
