"""The sample, groups, regions and steps of a design. They follow from the data, never from the workers."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dvq.kernels.search.approximate import padded

_ROWS_A_GROUP = 1024  # Laying out a list costs as much as searching it for 70 rows, in each step.
# Every row of the data is searched among the groups, so only a codebook that would have long lists gets more.
_USUAL_GROUPS, _MOST_GROUPS, _WORDS_A_GROUP = 1024, 4096, 256
_SAMPLE_BYTES = 1 << 31  # Beyond this, more rows for each codeword cost more memory than they gain.
_LEAST_SAMPLED_WORDS = 128  # A smaller codebook gets the sample of this one, which costs little.
ROW_FIELDS = 32  # Bytes beside a rounded row: its unit, norm, start, weight, group, number and random key.

# A smaller codebook is one region, if its sample fits one: borders would cost more than workers save.
_REGION_CODEWORDS = 8192
# A region has about the first of these bytes while the regions are few, and never over the second.
_USUAL_BYTES, _MOST_BYTES = 1 << 25, 1 << 28
_FEW_REGIONS, _MANY_REGIONS = 8, 128  # More regions have longer borders.
# In a region. Fewer codewords cost a tenth of a per cent of error, so only memory may ask for the second.
_USUAL_WORDS, _LEAST_WORDS, _LEAST_GROUPS = 1024, 128, 2
_PRICED_GROWTH = 3  # The last steps of growth go by one price. Before them, all regions grow alike.
# Regions work alone for this share of the steps, on lists of half the length. That pays for more epochs.
_ALONE, _REGION_EPOCHS = 0.55, 1.5
# A meeting moves as many bytes as about six rows for each codeword would. Larger cells need more meetings.
_ROWS_A_MEETING, _LEAST_BETWEEN = 12, 3  # The second is in steps.


_GROWTH = 1.5  # Slower growth finds a codebook that is no better.
_GROWTH_ROWS = 8, 32  # For each codeword, in a step of growth: the least that can choose a split, and plenty.
_GIVEN_EPOCHS = 1.1  # A given start has the time of the growth to mend it.
STEPS_AN_EPOCH = 12  # Each step lays out every list and moves every codeword, however few its rows.
# A codebook of more values settles more slowly. Codewords beyond so many add nothing, as they seldom compete.
_QUICK_VALUES, _COMPETING = 1 << 19, 4096
# The first rate, over the root of a cell's rows in one step. With more, small cells starve in wide spaces.
_RATE, MOST_RATE = 0.3, 0.9
_REGION_RATE = 1.3  # Regions stay at the most for longer, so that it is still high when their borders open.
# New lists and moves come after each round of steps. A new cell needs four to show its worth and axis.
_ROUND_STEPS, _MOST_ROUND_STEPS, _ROUNDS = 4, 8, 12
_MOVES_END = 0.8  # The share of the steps. After it the rate is too low to mend what a move breaks.


class BatchEffort(NamedTuple):
    epochs: float  # for 64 vectors a codeword
    least_epochs: float
    most_epochs: float
    tail: float  # a list grows while a hundred more codewords would save this share of its group's error
    early: float  # times that, at the first rate: its noise hides what shorter lists miss
    sample: int  # the most vectors for each codeword: the error is about 1 / this above that of more
    meetings: int  # the least number of times that regions trade what lies on their borders


EFFORTS = {
    "fast": BatchEffort(1.3, 1.34, 3, 5e-3, 1, 256, 2),
    "default": BatchEffort(3.7, 2.5, 10, 1e-3, 3, 1024, 5),
    "best": BatchEffort(16, 12, 32, 2e-4, 3, 4096, 8),
}


class BatchStep(NamedTuple):
    """One mini-batch, and what is done with its sums."""

    rows: int  # about how many it takes
    rate: float  # its share in the moving averages; 1 while the codebook grows
    size: int  # the codewords after it
    moves: bool = False  # whether codewords that help little then go to split other cells
    axes: bool = True  # whether it updates the cells' principal axes
    lists: bool = False  # whether the groups then get new lists
    again: int = 0  # for the last moves, alone and with borders: the steps that may be repeated
    borders: bool = False  # whether rows may choose the codewords of other regions
    meets: bool = False  # whether it is the last of a round, after which the regions meet
    tail: float = 1.0  # what the effort's `tail` is multiplied by

    @property
    def grows(self) -> bool:
        return self.rate == 1 and self.lists


class Schedule(NamedTuple):
    """A design on a sample of n vectors."""

    n: int
    groups: int
    regions: int
    epochs: float
    steps: list[BatchStep]
    is_given: bool = False  # whether it starts from a whole codebook, and so does not grow

    @property
    def meetings(self) -> int:
        """How often the regions trade what lies on their borders."""
        return sum(step.borders and step.meets for step in self.steps)

    def round_end(self, turn: int) -> int:
        """The step after the last of the round that `turn` is in."""
        return next(at + 1 for at in range(turn, len(self.steps)) if self.steps[at].meets)

    def size_at(self, turn: int) -> int:
        """How many codewords a step searches."""
        return self.steps[max(turn - 1, 0)].size if turn or self.is_given else self.groups


def sample_size(n: int, d: int, k: int, effort: BatchEffort) -> int:
    """How many of n vectors to learn from. A sample that takes over 2 GB has a sixteenth as many."""
    return min(
        n, effort.sample * max(k, _LEAST_SAMPLED_WORDS), max(effort.sample // 16 * k, _SAMPLE_BYTES // d)
    )


def sample_bytes(n: int, d: int) -> int:
    return n * (padded(d) + ROW_FIELDS)


def group_count(n: int, k: int) -> int:
    """More groups have shorter lists, but cost more to find and to lay out."""
    most = min(max(k // _WORDS_A_GROUP, _USUAL_GROUPS), _MOST_GROUPS)
    return max(1, min(4 * math.isqrt(k), k // 2, n // _ROWS_A_GROUP, most))


def region_count(n: int, d: int, k: int, groups: int) -> int:
    """A power of two, which spreads evenly over most machines."""
    nbytes = sample_bytes(n, d)
    if k < _REGION_CODEWORDS and nbytes < _MOST_BYTES:
        return 1
    for_speed = min(max(nbytes // _USUAL_BYTES, _FEW_REGIONS), _MANY_REGIONS, k // _USUAL_WORDS)
    wanted = min(max(for_speed, 2 * nbytes // _MOST_BYTES), k // _LEAST_WORDS, groups // _LEAST_GROUPS)
    return 1 << max(wanted, 1).bit_length() - 1


def epoch_count(n: int, d: int, k: int, effort: BatchEffort) -> float:
    """How often to pass over a sample of n vectors. Large cells and wide codebooks repay more passes."""
    wanted = effort.epochs * math.sqrt(n / k / 64 * max(min(k, _COMPETING) * d / _QUICK_VALUES, 1))
    return min(max(wanted, effort.least_epochs), effort.most_epochs)


def _growth(n: int, groups: int, k: int, epochs: float) -> list[BatchStep]:
    """From a codeword for each group."""
    steps, size = [], groups
    a_word = np.clip(epochs * n / k / 12, *_GROWTH_ROWS)  # So growth takes a third as many rows as the rest.
    while size < k:
        few, grown = min(int(a_word * size), n // 2), min(math.ceil(size * _GROWTH), k)
        steps += [BatchStep(few, 1, size)] * (size > groups) + [BatchStep(few, 1, grown, lists=True)]
        size = grown
    return steps


def _descent(n: int, k: int, epochs: float, meetings: int, early: float, is_given: bool) -> list[BatchStep]:
    """Steps at a rate that falls on a cosine. The last only measures the error."""
    count = max(round(epochs * STEPS_AN_EPOCH), 4 * _ROUND_STEPS)
    rows, steps = math.ceil(epochs * n / count), []
    first_rate = min(_RATE * math.sqrt(rows / k), _REGION_RATE if meetings else MOST_RATE)
    period = min(max(count // _ROUNDS, _ROUND_STEPS), _MOST_ROUND_STEPS)
    alone = max(round(_ALONE * count), period + 1) if meetings else count
    if meetings and is_given:  # Alone, regions would undo the cells at their borders. One step finds those.
        alone, meetings = 1, 2 * meetings
    meetings = min(meetings, max((count - alone) // _LEAST_BETWEEN, 1))
    starts = {alone + (count - alone) * at // meetings for at in range(meetings)}
    moves_end = alone - 1 if starts else _MOVES_END * count
    moves = {turn: 0 for turn in range(period - 1, count, period) if turn < moves_end}
    moves |= {max(moves): period} if moves else {}
    # Alone, a cluster that a border cuts gets a codeword on each side. Only moves at meetings can mend that.
    if rounds := list(pairwise(sorted(starts))):
        rounds = [(start, stop) for start, stop in rounds if stop < _MOVES_END * count] or rounds[:1]
        moves |= {stop - 1: (stop - start) * (stop == rounds[-1][1]) for start, stop in rounds}
    for turn in range(count):
        cosine = (1 + math.cos(math.pi * turn / count)) / 2
        rate, tail = (
            first_rate * cosine * (alone > 1 or turn > 0),
            1 + (early - 1) * cosine * (not starts),
        )
        axes = any(0 <= move - turn < _ROUND_STEPS for move in moves)
        lists = (turn + 1) % period == 0 and turn + 1 < alone
        step = BatchStep(rows, rate, k, turn in moves, axes, lists, moves.get(turn, 0))
        steps.append(step._replace(borders=turn >= alone, meets=turn + 1 in starts, tail=tail))
    return [*steps, BatchStep(rows, 0, k, axes=False, borders=bool(starts), meets=True)]


def schedule(
    n: int,
    d: int,
    k: int,
    groups: int,
    regions: int,
    effort: BatchEffort,
    max_iter: int,
    is_given: bool = False,
) -> Schedule:
    """A lone region waits for no other, so it ends a round, and reports, whenever it has new lists."""
    more = (_REGION_EPOCHS if regions > 1 else 1) * (_GIVEN_EPOCHS if is_given else 1)
    epochs = min(epoch_count(n, d, k, effort) * more, max_iter)
    meetings = max(effort.meetings, n // k // _ROWS_A_MEETING) if regions > 1 else 0
    steps = _growth(n, k if is_given else groups, k, epochs) + _descent(
        n, k, epochs, meetings, effort.early, is_given
    )
    ends = {at for at, step in enumerate(steps) if step.lists}
    if regions > 1:
        grows = [at for at, step in enumerate(steps) if step.grows]
        ends = {
            *grows[-_PRICED_GROWTH:],
            *[at for at, step in enumerate(steps) if step.moves and step.lists][::-2],
        }
    steps = [step._replace(meets=step.meets or at in ends) for at, step in enumerate(steps)]
    return Schedule(n, groups, regions, epochs, steps, is_given)
