"""Binary arithmetic coding under an additive logistic model, all in integers.

Each context of a decision names a row of a table, and each row has a logit for each of 16 decisions, its
*lanes*. The rows' logits add up to the decision's. After it is coded they all move towards what happened.
The same calls encode and decode: they take the value to write, and return the value written or read.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dvq.kernels.jit import helper, kernel
from dvq.kernels.jpeg.dct import load_block
from dvq.kernels.simd import Intrinsic, Values, Vector, lanewise, splat8, store, transpose8

SLOTS, ROWS, LANES = 36, 1280, 16  # A slot is the table of one context.
MOST_CONTEXTS = 10
LOGIT_UNIT = 1 << 16
# A coder holds its logits lane by lane, so that those of the common decisions lie together in the cache. The
# spare entries keep a row's lanes out of one set of that cache.
LANE_PITCH = SLOTS * ROWS + 80
# What `BinaryCoder.state` holds: the interval, the decoder's window on the data, and two counts.
LOW, HIGH, WINDOW, BYTES, EVENTS = range(5)
WINDOW_BYTES = 7
FULL = (1 << 8 * WINDOW_BYTES) - 1
TOP = 8 * WINDOW_BYTES - 8

_REACH = 1280  # The tables below cover logits from -10 to 10, in steps of 1/128.
# The probability of a one, out of 2¹⁶. No entry is near enough to a half for a library's exp to matter.
ODDS = np.rint(65536 / (1 + np.exp(-(np.arange(-_REACH, _REACH) + 0.5) / 128))).astype(np.uint16)
_LEAST_ODDS, _MOST_ODDS = int(ODDS[0]), int(ODDS[-1])
_COSTS = -np.log2(ODDS / 65536).astype(np.float32)

Rows = tuple[int, ...]  # One for each of a decision's contexts.


class BinaryCoder(NamedTuple):
    logits: np.ndarray  # int32 (LANES * LANE_PITCH,)
    state: np.ndarray  # int64 (5,)
    data: np.ndarray  # uint8
    events: np.ndarray  # uint16 (n, MOST_CONTEXTS + 1): the first n decisions' rows, then 2 * lane + bit
    decoding: bool
    adaptation: int  # A logit moves by this many 4096ths of the error in the probability.


@helper
def row_of(slot: int, context: int) -> int:
    return slot * ROWS + context


def _places(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> Values:
    logits = context.make_array(signature.args[0])(context, builder, args[0]).data
    lane = builder.gep(logits, [builder.mul(args[2], ir.IntType(64)(LANE_PITCH))])
    return [builder.gep(lane, [builder.extract_value(args[1], i)]) for i in range(signature.args[1].count)]


@intrinsic
def logit(_: Context, logits: types.Array, rows: types.UniTuple, lane: types.Integer) -> Intrinsic:
    """The sum of one lane over `rows`. As a loop, it would keep them out of registers."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        terms = [builder.load(place) for place in _places(context, builder, signature, args)]
        # Widening the partial sums keeps LLVM from joining them in one long chain.
        parts = [reduce(builder.add, terms[i : i + 4]) for i in range(0, len(terms), 4)]
        return reduce(builder.add, [builder.sext(part, ir.IntType(64)) for part in parts[::-1]])

    return types.int64(logits, types.UniTuple(types.intp, len(rows)), types.intp), emit


@intrinsic
def _add_to(
    _: Context, logits: types.Array, rows: types.UniTuple, lane: types.Integer, move: types.Integer
) -> Intrinsic:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        for place in _places(context, builder, signature, args):
            builder.store(builder.add(builder.load(place), args[3]), place)

    return types.void(logits, types.UniTuple(types.intp, len(rows)), types.intp, types.int32), emit


@intrinsic
def _whole(_: Context, value: Vector) -> Intrinsic:
    """The bits of the int32 that equal each lane."""

    def emit(builder: ir.IRBuilder, kind: Vector, register: ir.Value) -> ir.Value:
        return builder.bitcast(
            builder.fptosi(register, ir.VectorType(ir.IntType(32), kind.width)), kind.register
        )

    return lanewise(emit, value)


@kernel(allocates=False)
def start_logits(stored: np.ndarray, unit: int, logits: np.ndarray) -> None:
    """Fill a coder's `logits` from `stored` ones, int8 (SLOTS * ROWS * LANES,), in which 1 counts `unit`."""
    floats = logits.view(np.float32)
    for row in range(0, SLOTS * ROWS, 8):
        for first in range(0, LANES, 8):
            lanes = transpose8(load_block(stored, LANES * row + first, LANES))
            for i in range(8):
                store(floats, (first + i) * LANE_PITCH + row, _whole(lanes[i] * splat8(unit)))


@intrinsic
def _rarely(_: Context, condition: types.Boolean) -> Intrinsic:
    """The condition. LLVM then branches on it, so that the usual case does not wait for it."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        kind = ir.FunctionType(bit := ir.IntType(1), [bit, bit])
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [*args, bit(0)])

    return types.boolean(types.boolean), emit


@intrinsic
def _select(_: Context, condition: types.Boolean, yes: types.Integer, no: types.Integer) -> Intrinsic:
    """`yes if condition else no`, with no branch."""
    signature = types.int64(types.boolean, types.int64, types.int64)
    return signature, lambda context, builder, _, args: builder.select(*args)


@helper
def _entry(total: int) -> int:
    return min(max((total >> 9) + _REACH, 0), 2 * _REACH - 1)


@helper
def costs(total: int) -> tuple[float, float]:
    """The bits of a zero and of a one."""
    entry = _entry(total)
    return _COSTS[np.uintp(2 * _REACH - 1 - entry)], _COSTS[np.uintp(entry)]


@helper
def _narrow(coder: BinaryCoder, odds: int, bit: int) -> int:
    state, data = coder.state, coder.data
    low, high, window = state[LOW], state[HIGH], state[WINDOW]
    middle = low + ((high - low) >> 16) * odds
    is_one = window <= middle if coder.decoding else bit != 0
    # A branch on a sign or a symbol would go wrong half of the time.
    low, high = _select(is_one, low, middle + 1), _select(is_one, middle, high)
    while _rarely((low ^ high) >> TOP == 0):
        at = state[BYTES]
        if coder.decoding:
            window = (window << 8 & FULL) | (data[at + WINDOW_BYTES] if at + WINDOW_BYTES < len(data) else 0)
        elif at < len(data):
            data[at] = low >> TOP
        low, high, state[BYTES] = low << 8 & FULL, (high << 8 & FULL) | 255, at + 1
    state[LOW], state[HIGH], state[WINDOW] = low, high, window
    return int(np.int64(is_one))


@helper
def odds_of(coder: BinaryCoder, rows: Rows, lane: int) -> int:
    entry = (logit(coder.logits, rows, lane) >> 9) + _REACH
    if _rarely(np.uintp(entry) >= np.uintp(2 * _REACH)):
        return _LEAST_ODDS if entry < 0 else _MOST_ODDS
    return int(np.int64(ODDS.flat[entry]))


@helper
def code_bit(coder: BinaryCoder, rows: Rows, lane: int, bit: int) -> int:
    return code_at_odds(coder, rows, lane, odds_of(coder, rows, lane), bit)


@helper
def code_at_odds(coder: BinaryCoder, rows: Rows, lane: int, odds: int, bit: int) -> int:
    """`code_bit`, given the decision's `odds_of`. No decision in another lane changes those."""
    bit = _narrow(coder, odds, bit)
    _add_to(coder.logits, rows, lane, (((bit << 16) - odds) * coder.adaptation + 2048) >> 12)
    at = coder.state[EVENTS]
    if at < len(coder.events):
        for i in range(len(rows)):
            coder.events[at, i] = rows[i]
        coder.events[at, MOST_CONTEXTS], coder.state[EVENTS] = 2 * lane + bit, at + 1
    return bit


@helper
def code_raw(coder: BinaryCoder, bits: int, value: int) -> int:
    """Code a number of so many `bits`, each as likely as not."""
    found = 0
    for place in range(bits - 1, -1, -1):
        found = 2 * found + _narrow(coder, 1 << 15, value >> place & 1)
    return found


@helper
def code_symbol(coder: BinaryCoder, rows: Rows, bits: int, value: int) -> int:
    """Code a number of up to four `bits`, with a lane for each node of their binary tree."""
    node = 1
    for place in range(bits - 1, -1, -1):
        node = 2 * node + code_bit(coder, rows, node, value >> place & 1)
    return node - (1 << bits)


@helper
def symbol_costs(coder: BinaryCoder, rows: Rows, bits: int, tree: np.ndarray) -> None:
    """Write what `code_symbol` would spend on each value at `tree[2**bits + value]`."""
    tree[1] = 0
    for node in range(1, 1 << bits):
        zero, one = costs(logit(coder.logits, rows, node))
        tree[2 * node], tree[2 * node + 1] = tree[node] + zero, tree[node] + one


@kernel
def descend(events: np.ndarray, rate: float, logits: np.ndarray, squares: np.ndarray) -> float:
    """One pass of AdaGrad over `events`, at a falling rate. Returns their bits, each before it was learned.

    It updates `logits` and the sums of squared gradients, float32 (SLOTS * ROWS, LANES). Row 0 is padding.
    """
    spent = 0.0
    for n in range(len(events)):
        lane, bit, total = events[n, MOST_CONTEXTS] >> 1, events[n, MOST_CONTEXTS] & 1, np.float32(0)
        for i in range(MOST_CONTEXTS):
            total += logits[events[n, i], lane]
        entry = _entry(int(total * LOGIT_UNIT))
        spent += _COSTS[entry if bit else 2 * _REACH - 1 - entry]
        error = np.float32(bit - ODDS[entry] / 65536)
        move = np.float32(error * rate * (1 - n / len(events)))
        for i in range(MOST_CONTEXTS):
            row = events[n, i]
            if row:
                squares[row, lane] += error * error
                logits[row, lane] += move / np.sqrt(squares[row, lane])
    return spent
