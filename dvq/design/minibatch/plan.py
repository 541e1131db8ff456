"""When mini-batches pay, and the steps that each effort takes."""

import math
from typing import NamedTuple

import numpy as np

from dvq.design.dataset import Dataset
from dvq.design.options import Options
from dvq.kernels.search.approximate import MAX_WIDTH

# Below any of these, the exact search prunes so well, or has so little to do, that it is as quick.
_LEAST_CODEWORDS, _LEAST_WIDTH, _LEAST_ROWS, _LEAST_PRODUCTS = 512, 32, 1 << 14, 1 << 31
_ROWS_A_GROUP = 2048  # Laying out a list costs as much as searching it for 70 rows, in each step.
_MOST_GROUPS = 1024
_SAMPLE_BYTES = 1 << 31

_GROWTH = 1.5  # Slower growth finds a codebook that is no better.
_GROWTH_ROWS = 8, 32  # For each codeword, in a step of growth: the least that can choose a split, and plenty.
STEPS_AN_EPOCH = 12
# A codebook of more values settles more slowly. Codewords beyond so many add nothing, as they seldom compete.
_QUICK_VALUES, _COMPETING = 1 << 19, 4096
# The first rate, over the root of a cell's rows in one step. With more, small cells starve in wide spaces.
_RATE, MOST_RATE = 0.3, 0.9
# New lists and moves come after each round of steps. A new cell needs four to show its worth and axis.
_ROUND_STEPS, _MOST_ROUND_STEPS, _ROUNDS = 4, 8, 12
_MOVES_END = 0.8  # The share of the steps. After it the rate is too low to mend what a move breaks.


class BatchEffort(NamedTuple):
    epochs: float  # for 64 vectors a codeword
    least_epochs: float
    most_epochs: float
    tail: float  # a list grows while a hundred more codewords would save this share of its group's error
    sample: int  # the most vectors for each codeword: the error is about 1 / this above that of more


EFFORTS = {
    "fast": BatchEffort(1.3, 1.34, 3, 5e-3, 256),
    "default": BatchEffort(3.7, 2.5, 10, 1e-3, 1024),
    "best": BatchEffort(16, 12, 32, 2e-4, 4096),
}


class BatchStep(NamedTuple):
    """One mini-batch, and what is done with its sums."""

    rows: int  # about how many it takes
    rate: float  # its share in the moving averages; 1 while the codebook grows
    size: int  # the codewords after it
    moves: bool = False  # whether codewords that help little then go to split other cells
    axes: bool = True  # whether it updates the cells' principal axes
    lists: bool = False  # whether the groups then get new lists
    again: int = 0  # for the last step with moves: the length of its round, which may be repeated


def suits(data: Dataset, k: int, options: Options) -> bool:
    """Whether to design this codebook by mini-batches."""
    n, d = data.count, data.distortion.width
    large = k >= _LEAST_CODEWORDS and n >= max(_LEAST_ROWS, 4 * k) and n * k * d >= _LEAST_PRODUCTS
    return (
        large and _LEAST_WIDTH <= d <= MAX_WIDTH and isinstance(options.init, str) and options.init == "split"
    )


def sample_size(n: int, d: int, k: int, effort: BatchEffort) -> int:
    """How many of n vectors to learn from. A sample that takes over 2 GB has a sixteenth as many."""
    return min(n, effort.sample * k, max(effort.sample // 16 * k, _SAMPLE_BYTES // d))


def group_count(n: int, k: int) -> int:
    """More groups have shorter lists, but cost more to find and to lay out."""
    return max(1, min(4 * math.isqrt(k), n // _ROWS_A_GROUP, _MOST_GROUPS))


def epoch_count(n: int, d: int, k: int, effort: BatchEffort, max_iter: int) -> float:
    """How often to pass over a sample of n vectors. Large cells and wide codebooks repay more passes."""
    wanted = effort.epochs * math.sqrt(n / k / 64 * max(min(k, _COMPETING) * d / _QUICK_VALUES, 1))
    return min(max(wanted, effort.least_epochs), effort.most_epochs, max_iter)


def schedule(n: int, groups: int, k: int, epochs: float) -> list[BatchStep]:
    """Growth from a codeword for each group, then steps at a rate that falls on a cosine.

    The last step only measures the error.
    """
    count = max(round(epochs * STEPS_AN_EPOCH), 4 * _ROUND_STEPS)
    rows, steps, size = math.ceil(epochs * n / count), [], groups
    a_word = np.clip(epochs * n / k / 12, *_GROWTH_ROWS)  # So growth takes a third as many rows as the rest.
    while size < k:
        few, grown = min(int(a_word * size), n // 2), min(math.ceil(size * _GROWTH), k)
        steps += [BatchStep(few, 1, size)] * (size > groups) + [BatchStep(few, 1, grown, lists=True)]
        size = grown
    first_rate = min(_RATE * math.sqrt(rows / k), MOST_RATE)
    period = min(max(count // _ROUNDS, _ROUND_STEPS), _MOST_ROUND_STEPS)
    for turn in range(count):
        rate, wait = first_rate * (1 + math.cos(math.pi * turn / count)) / 2, period - 1 - turn % period
        axes = turn + wait < _MOVES_END * count and wait < _ROUND_STEPS
        steps.append(BatchStep(rows, rate, k, axes and not wait, axes, not wait and turn + 1 < count))
    last = max(at for at, step in enumerate(steps) if step.moves)
    steps[last] = steps[last]._replace(again=period)
    return [*steps, BatchStep(rows, 0, k, axes=False)]
