"""A block's residual: trellis-coded quantization, and the coding of its levels from low frequencies up.

A level k stands for 2k steps in an even state of the trellis, and for 2k - 1 in an odd one; zero is zero in
both. Its parity gives the next state (Marcellin and Fischer's quantizer, in the form of Schwarz and others).
"""

import numpy as np

from dvq.kernels.jit import helper, kernel
from dvq.kernels.pictures.quadtree.bits import (
    LANES,
    BinaryCoder,
    code_at_odds,
    code_bit,
    code_raw,
    costs,
    logit,
    odds_of,
)
from dvq.kernels.pictures.quadtree.blocks import (
    AREA,
    COEFFICIENTS,
    MATRICES,
    RECIPROCALS,
    RESIDUALS,
    SIDE,
    Frame,
    block_step,
    intp,
    matrix_at,
    shape_number,
    shapes,
)
from dvq.kernels.pictures.quadtree.contexts import (
    Block,
    coded_contexts,
    energies_around,
    energy_of,
    forget,
    level_contexts,
    neighbours,
    note_sign,
    note_size,
    sign_contexts,
    state_row,
    witnesses,
)
from dvq.kernels.simd import splat8, store

STATES = 8
# The next state, by the state and the level's parity.
TRELLIS = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]], np.uint8)
# A level is coded as its group, in unary with a lane for each decision, and then its place in the group.
_EXTRA_BITS = np.array([0, 0, 0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 7, 9, 16])
_FIRSTS = np.concatenate([[0], np.cumsum(1 << _EXTRA_BITS)])
_LAST_GROUP = 14
_END_LANE = 14  # Whether a level of 1 is the block's last; the next lane does the same for larger ones.
_WORTH_CODING = 1.3  # The trellis ends at the last coefficient of this many steps.
_HOPELESS = 10  # A path that is this many bits behind the best is dropped.
_NEVER = 1e30
HEAD = 3  # The numbers before a residual's values. See `code_levels`.


def _scan(h: int, w: int) -> np.ndarray:
    u, v = np.divmod(np.arange(h * w), w)
    return (SIDE * u + v)[np.lexsort((u, u * w + v * h))]


SCANS = np.concatenate([_scan(*shape) for shape in shapes()]).astype(np.uint16)
SCAN_STARTS = np.cumsum([0] + [h * w for h, w in shapes()])


@helper
def _group(level: int) -> int:
    group = min(level, 5)
    while level >= _FIRSTS[group + 1] and group < _LAST_GROUP:
        group += 1
    return group


@kernel(allocates=False)
def choose_levels(
    coder: BinaryCoder,
    frame: Frame,
    marks: np.ndarray,
    block: Block,
    trellis: np.ndarray,
    price: float,
    paths: np.ndarray,
    levels: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Viterbi's search for the least squared error, in steps, + `price` * bits. Returns how many levels.

    It writes their sizes into `levels`, in the order of the scan. All paths share the contexts of whichever
    led at each frequency. `paths`, int32 (AREA, STATES), and `sums`, float64 (3, LANES), are scratch.
    """
    work, start = frame.work, SCAN_STARTS[shape_number(block.h, block.w)]
    scale, matrix = 1 / block_step(work, block.plane), RECIPROCALS + matrix_at(block.plane, block.h, block.w)
    base, length, worth = COEFFICIENTS + AREA * block.plane, block.h * block.w, 1 / price
    while length:
        at = intp(SCANS[start + length - 1])
        if abs(work[np.uintp(base + at)]) * work[np.uintp(matrix + at)] * scale >= _WORTH_CODING:
            break
        length -= 1
    if not length:
        return 0
    empty, coded = costs(logit(coder.logits, coded_contexts(frame.cells, block), 0))
    beside = neighbours(frame, block)
    # A path's cost is in bits, beside that of leaving all of its coefficients at zero.
    best, best_length, best_move, leader = float(empty), intp(0), intp(0), float(coded)
    for state in range(STATES):
        sums[0, state] = _NEVER if state else coded
    count = run = rows = columns = intp(0)
    for n in range(length):
        at = intp(SCANS[start + n])
        u, v, now, then = at >> 6, at & 63, n & 1, 1 - (n & 1)
        size = abs(work[np.uintp(base + at)]) * work[np.uintp(matrix + at)] * scale
        first = state_row(marks, block.plane, u, v)
        others = level_contexts(
            frame, marks, block, energies_around(frame, block, beside, at), at, count, run
        )
        for lane in range(min(_group(int(size + 1) // 2 + 1) + 1, _LAST_GROUP)):
            sums[2, lane] = logit(coder.logits, others, lane)
        for lane in range(_END_LANE, LANES if size >= 1 else LANES - 1):
            sums[2, lane] = logit(coder.logits, others, lane)
        for state in range(STATES):
            sums[then, state] = _NEVER
        limit, leader, leading = leader + _HOPELESS, _NEVER, 0
        for state in range(STATES):
            if sums[now, state] > limit:
                continue
            row, odd = (first + state,), state & 1
            lower, group, climbed = int(size + odd) >> 1, 0, sums[now, state]
            stop, go = costs(int(sums[2, 0]) + logit(coder.logits, row, 0))
            level = 0 if lower <= 1 else lower
            while level <= lower + 1:
                while level >= _FIRSTS[group + 1] and group < _LAST_GROUP:
                    group, climbed = group + 1, climbed + go
                    stop, go = costs(int(sums[2, group]) + logit(coder.logits, row, group))
                cost, value = climbed + (stop if group < _LAST_GROUP else 0), max(2 * level - odd, 0)
                if level:
                    cost += 1 + _EXTRA_BITS[group] + value * (value - 2 * size) * worth
                    lane = _END_LANE + (level > 1)
                    more, end = costs(int(sums[2, lane]) + logit(coder.logits, row, lane))
                    if cost + end < best:
                        best, best_length, best_move = cost + end, n + 1, level * STATES + state
                    cost += more
                after = trellis[state, level & 1]
                if cost < sums[then, after]:
                    sums[then, after], paths[n, after] = cost, level * STATES + state
                    if cost < leader:
                        leader, leading = cost, value
                level += 1
        run += 1
        if leading:
            note_size(marks, u, v, leading)
            count, run, rows, columns = count + 1, 0, max(rows, u + 1), max(columns, v + 1)
    forget(marks, rows, columns)
    for n in range(best_length - 1, -1, -1):
        levels[n] = best_move // STATES
        best_move = paths[n - 1, best_move % STATES] if n else 0
    return best_length


@kernel(allocates=False)
def code_levels(
    coder: BinaryCoder,
    frame: Frame,
    marks: np.ndarray,
    block: Block,
    trellis: np.ndarray,
    levels: np.ndarray,
    length: int,
    entries: np.ndarray,
) -> int:
    """Code `length` of `levels`, with the signs of the block's COEFFICIENTS; a decoder needs neither.

    It writes the block's values and energy in the frame, and its residual into `entries`: three numbers, and
    then AREA * value + place for each value that is not zero. The three are how many those are, which it also
    returns, and the rows and the columns that hold them.
    """
    plane, y, x, h, w = block[:5]
    entries[0] = entries[1] = entries[2] = count = run = rows = columns = state = intp(0)
    if not code_bit(coder, coded_contexts(frame.cells, block), 0, intp(length > 0)):
        return count
    start, beside = SCAN_STARTS[shape_number(h, w)], neighbours(frame, block)
    width = frame.values.shape[2]
    corner = (plane * frame.values.shape[1] + y) * width + x
    following = intp(SCANS.flat[start])
    around = energies_around(frame, block, beside, following)
    for n in range(h * w):
        at, wanted = following, intp(levels.flat[n])
        u, v, group = at >> 6, at & 63, intp(0)
        first = state_row(marks, plane, u, v) + state
        contexts = (first, *level_contexts(frame, marks, block, around, at, count, run))
        odds = odds_of(coder, contexts, group)
        # Branches on decisions often go wrong. What either side needs first is therefore found before them.
        following = intp(SCANS.flat[start + min(n + 1, h * w - 1)])
        around, next_odds = (
            energies_around(frame, block, beside, following),
            odds_of(coder, contexts, group + 1),
        )
        if not code_at_odds(coder, contexts, group, odds, intp(wanted > 0)):
            state, run = intp(trellis.flat[2 * state]), run + 1
            continue
        group, odds = group + 1, next_odds
        while group < _LAST_GROUP:
            next_odds = odds_of(coder, contexts, group + 1)
            if not code_at_odds(coder, contexts, group, odds, intp(wanted >= _FIRSTS.flat[group + 1])):
                break
            group, odds = group + 1, next_odds
        level = _FIRSTS.flat[group]
        level += code_raw(coder, _EXTRA_BITS.flat[group], wanted - level)
        value, state = 2 * level - (state & 1), intp(trellis.flat[2 * state + (level & 1)])
        # First, since the next level's contexts wait for it and not for the sign.
        note_size(marks, u, v, value)
        ended = code_bit(coder, contexts, _END_LANE + (level > 1), intp(n + 1 == length))
        heard = witnesses(frame, marks, block, u, v)
        negative = intp(not coder.decoding and frame.work[COEFFICIENTS + AREA * plane + at] < 0)
        negative = code_bit(coder, sign_contexts(marks, block, heard, u, v), 0, negative)
        value *= 1 - 2 * negative
        frame.values.flat[corner + u * width + v] = byte = min(max(value, -127), 127)
        note_sign(marks, heard, u, v, byte)
        entries.flat[HEAD + count] = AREA * value + at
        count, run, rows, columns = count + 1, 0, max(rows, u + 1), max(columns, v + 1)
        if ended:
            break
    for u in range(min(rows + 2, h)):
        for v in range(0, min(columns + 2, w), 4):  # Four at a time, for a loop that is easier to foresee.
            for i in range(4):
                frame.energy.flat[corner + u * width + v + i] = energy_of(marks, u, v + i)
    forget(marks, rows, columns)
    entries[0], entries[1], entries[2] = count, rows, columns
    return count


@helper
def write_residuals(entries: np.ndarray, plane: int, h: int, w: int, work: np.ndarray) -> None:
    """Turn what `code_levels` left in `entries` into a plane's RESIDUALS."""
    step, matrix, to = block_step(work, plane), MATRICES + matrix_at(plane, h, w), RESIDUALS + AREA * plane
    for v in range(0, w, 8):
        for u in range(h):
            store(work, to + SIDE * u + v, splat8(0))
    for n in range(HEAD, HEAD + entries[0]):
        value, at = entries.flat[n] >> 12, entries.flat[n] & AREA - 1
        work.flat[to + at] = value * step * work.flat[matrix + at]
