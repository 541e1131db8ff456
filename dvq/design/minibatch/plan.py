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
_GROWTH_ROWS = 24  # For each codeword, in a step of growth: enough to choose a split.
_FIRST_RATE = 0.6
_MOVE_EVERY = 4  # Steps. A new cell needs them to show its worth.
_MOVES_END = 0.8  # The share of the steps. After it the rate is too low to mend what a move breaks.


class Effort(NamedTuple):
    epochs: float  # for up to 80 vectors a codeword; larger cells repay more
    steps: int
    tail: float  # the share of the utility that the last quarter of a group's list should hold
    sample: int  # the most vectors for each codeword: the error is about 1 / this above that of more


EFFORTS = {
    "fast": Effort(1.5, 24, 0.04, 256),
    "default": Effort(4, 48, 0.015, 1024),
    "best": Effort(16, 128, 0.005, 4096),
}


class Step(NamedTuple):
    """One mini-batch, and what is done with its sums."""

    rows: int  # about how many it takes
    rate: float  # its share in the moving averages; 1 while the codebook grows
    size: int  # the codewords after it
    moves: bool = False  # whether codewords that help little then go to split other cells
    axes: bool = True  # whether it updates the cells' principal axes
    lists: bool = False  # whether the groups then get new lists


def suits(data: Dataset, k: int, options: Options) -> bool:
    """Whether to design this codebook by mini-batches."""
    n, d = data.count, data.distortion.width
    large = k >= _LEAST_CODEWORDS and n >= max(_LEAST_ROWS, 4 * k) and n * k * d >= _LEAST_PRODUCTS
    return (
        large and _LEAST_WIDTH <= d <= MAX_WIDTH and isinstance(options.init, str) and options.init == "split"
    )


def sample_size(n: int, d: int, k: int, effort: Effort) -> int:
    """How many of n vectors to learn from. A sample that takes over 2 GB has a sixteenth as many."""
    return min(n, effort.sample * k, max(effort.sample // 16 * k, _SAMPLE_BYTES // d))


def group_count(n: int, k: int) -> int:
    """More groups have shorter lists, but cost more to find and to lay out."""
    return max(1, min(4 * math.isqrt(k), n // _ROWS_A_GROUP, _MOST_GROUPS))


def epoch_count(n: int, k: int, effort: Effort, max_iter: int) -> float:
    """How often to pass over a sample of n vectors."""
    return min(effort.epochs * max(1, math.sqrt(n / k / 80)), max_iter)


def schedule(n: int, groups: int, k: int, epochs: float, effort: Effort) -> list[Step]:
    """Growth from a codeword for each group, then steps at a rate that falls on a cosine.

    The last step only measures the error.
    """
    steps, size = [], groups
    while size < k:
        rows, grown = min(_GROWTH_ROWS * size, n // 2), min(math.ceil(size * _GROWTH), k)
        steps += [Step(rows, 1, size)] * (size > groups) + [Step(rows, 1, grown, lists=True)]
        size = grown
    rows, last_move = math.ceil(epochs * n / effort.steps), _MOVES_END * effort.steps
    for turn in range(1, effort.steps + 1):
        rate = _FIRST_RATE * (1 + np.cos(np.pi * (turn - 1) / effort.steps)) / 2
        lists = turn % _MOVE_EVERY == 0 and turn < effort.steps
        moves = lists and turn <= last_move
        steps.append(Step(rows, float(rate), k, moves, turn <= last_move // _MOVE_EVERY * _MOVE_EVERY, lists))
    return [*steps, Step(rows, 0, k, axes=False)]
