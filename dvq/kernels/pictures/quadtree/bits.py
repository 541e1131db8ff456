"""Binary arithmetic coding under an additive logistic model, all in integers.

Each context of a decision names a row of a table, and each row has a logit for each of 16 decisions, its
*lanes*. The rows' logits add up to the decision's. After it is coded they all move towards what happened.
The same calls encode and decode: they take the value to write, and return the value written or read.
"""

from typing import NamedTuple

import numpy as np

from dvq.kernels.jit import helper, kernel

SLOTS, ROWS, LANES = 36, 1280, 16  # A slot is the table of one context.
MOST_CONTEXTS = 10
LOGIT_UNIT = 1 << 16
# What `BinaryCoder.state` holds: the interval, the decoder's window on the data, and two counts.
LOW, HIGH, WINDOW, BYTES, EVENTS = range(5)
WINDOW_BYTES = 7
FULL = (1 << 8 * WINDOW_BYTES) - 1
TOP = 8 * WINDOW_BYTES - 8

_REACH = 1280  # The tables below cover logits from -10 to 10, in steps of 1/128.
# The probability of a one, out of 2¹⁶. No entry is near enough to a half for a library's exp to matter.
ODDS = np.rint(65536 / (1 + np.exp(-(np.arange(-_REACH, _REACH) + 0.5) / 128))).astype(np.int32)
_COSTS = -np.log2(ODDS / 65536).astype(np.float32)


class BinaryCoder(NamedTuple):
    logits: np.ndarray  # int32 (SLOTS * ROWS * LANES,)
    rows: np.ndarray  # uint32 (MOST_CONTEXTS,): where the current contexts' rows start in `logits`
    state: np.ndarray  # int64 (5,)
    data: np.ndarray  # uint8
    events: np.ndarray  # uint16 (n, MOST_CONTEXTS + 1): the first n decisions' rows, then 2 * lane + bit
    decoding: bool
    adaptation: int  # A logit moves by this many 4096ths of the error in the probability.


@helper
def set_context(coder: BinaryCoder, number: int, first_slot: int, context: int) -> None:
    coder.rows[number] = ((first_slot + number) * ROWS + context) * LANES


@helper
def logit(coder: BinaryCoder, first: int, count: int, lane: int) -> int:
    """The sum over the contexts from `first` up to `count`."""
    total = 0
    for i in range(first, count):
        total += coder.logits[np.uintp(coder.rows[i] + lane)]
    return total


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
    if coder.decoding:
        bit = 1 if window <= middle else 0
    low, high = (low, middle) if bit else (middle + 1, high)
    while (low ^ high) >> TOP == 0:
        at = state[BYTES]
        if coder.decoding:
            window = (window << 8 & FULL) | (data[at + WINDOW_BYTES] if at + WINDOW_BYTES < len(data) else 0)
        elif at < len(data):
            data[at] = low >> TOP
        low, high, state[BYTES] = low << 8 & FULL, (high << 8 & FULL) | 255, at + 1
    state[LOW], state[HIGH], state[WINDOW] = low, high, window
    return bit


@helper
def code_bit(coder: BinaryCoder, count: int, lane: int, bit: int) -> int:
    """Code a decision under the first `count` contexts."""
    odds = ODDS[np.uintp(_entry(logit(coder, 0, count, lane)))]
    bit = _narrow(coder, odds, bit)
    move = (((bit << 16) - odds) * coder.adaptation + 2048) >> 12
    for i in range(count):
        coder.logits[np.uintp(coder.rows[i] + lane)] += move
    at = coder.state[EVENTS]
    if at < len(coder.events):
        for i in range(count):
            coder.events[at, i] = coder.rows[i] // LANES
        coder.events[at, MOST_CONTEXTS], coder.state[EVENTS] = 2 * lane + bit, at + 1
    return bit


@helper
def code_raw(coder: BinaryCoder, bits: int, value: int) -> int:
    """Code a number of so many `bits`, each as likely as not."""
    found = 0
    for place in range(bits - 1, -1, -1):
        found = 2 * found + _narrow(coder, 1 << 15, value >> place & 1)
    return found


@kernel(allocates=False)
def code_symbol(coder: BinaryCoder, count: int, bits: int, value: int) -> int:
    """Code a number of up to four `bits`, with a lane for each node of their binary tree."""
    node = 1
    for place in range(bits - 1, -1, -1):
        node = 2 * node + code_bit(coder, count, node, value >> place & 1)
    return node - (1 << bits)


@helper
def symbol_costs(coder: BinaryCoder, count: int, bits: int, tree: np.ndarray) -> None:
    """Write what `code_symbol` would spend on each value at `tree[2**bits + value]`."""
    tree[1] = 0
    for node in range(1, 1 << bits):
        zero, one = costs(logit(coder, 0, count, node))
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
