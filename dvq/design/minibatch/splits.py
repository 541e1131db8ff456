"""Splits and moves, chosen from what mini-batches remember of each cell.

Unlike those of `design/moves.py`, they look at no rows, and so cost nothing beside a step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.averages import Cells
from dvq.design.minibatch.lists import Seen
from dvq.design.moves import neighbours

# A child goes this share of the way to the centroid of its side. The axis is noisy, so all is too far.
_REACH = 0.48
# Gains are noisy, so beyond this share of the codewords a move must seem to gain so many times its cost.
_MOVED, SURE = 0.05, 3
# A split gains this share of a cell's spread along its axis: 0.64 for a Gaussian, and 1 for two points.
GAIN = 0.8
_RIVAL = 4  # times its utility: if its rows would cost less at another codeword, that is their second
_SPARE = 0.02  # The share of its codewords that a region may give to others at one meeting.


def _split(cells: Cells, parents: NDArray, children: NDArray, rng: np.random.Generator) -> None:
    """Divide cells in place, as the two points on the axis that have the rows' variance and skewness.

    So a bulk is halved, and a few far rows get a codeword of their own.
    """
    means, mass, utility, axes, spread, moments, age, scatter = cells
    weight, (squares, cubes) = mass[parents], moments[parents].T
    deviation = np.sqrt(spread[parents] / np.where(weight > 0, weight, np.inf))
    lean = cubes * np.sqrt(weight) / np.where(squares**1.5 > 0, squares**1.5, np.inf) / 2
    ahead, behind = lean + np.sqrt(1 + lean**2), lean - np.sqrt(1 + lean**2)
    origins, along, whole = means[parents], axes[parents], scatter[parents]
    for cell, offset in ((children, ahead), (parents, behind)):
        means[cell] = origins + (_REACH * deviation * offset).astype(np.float32)[:, None] * along
        mass[cell], scatter[cell] = weight / (1 + offset**2), whole / (1 + offset[:, None] ** 2)
        # The next split needs another axis, and the next move waits until it is known.
        axes[cell] = along * rng.choice(np.array([-1, 1], np.float32), along.shape[1])
    utility[children] = utility[parents] = np.maximum(spread[parents], utility[parents] / 2)
    for cell in (children, parents):
        spread[cell], moments[cell], age[cell] = 0, 0, 0


def grown(cells: Cells, size: int, rng: np.random.Generator) -> Cells:
    """`size` cells, at most twice as many, by splitting those that gain most."""
    k = len(cells.mass)
    parents = np.argsort(-cells.spread, kind="stable")[: size - k]
    rows = np.append(np.arange(k), parents)
    cells = Cells(*(array[rows] for array in cells))
    _split(cells, parents, np.arange(k, size), rng)
    return cells


class Idle(NamedTuple):
    """The codewords that help least, in that order."""

    cells: NDArray
    moved: int  # how many of them would do more good in another cell of this region


def _is_unrivalled(cells: Cells, idle: NDArray) -> NDArray:
    """Two codewords in one cluster each seem idle, thanks to the other. The later of such a pair stays."""
    if len(idle) < 2:
        return np.ones(len(idle), bool)
    means = cells.means[idle]
    rival = neighbours(means, 1)[:, 0]
    cost = cells.mass[idle] * np.square(means - means[rival]).sum(axis=1)
    return np.asarray((rival > np.arange(len(idle))) | (cost >= _RIVAL * cells.utility[idle]))


def _may_leave(cells: Cells, idle: NDArray, seen: Seen) -> NDArray:
    """Of rivals in several regions, that of the earliest stays. They are sought on their home's list."""
    (words, earlier, lists), k = seen, len(cells.mass)
    places, free = np.full(k + len(words), -1), np.ones(len(idle), bool)
    places[idle] = np.arange(len(idle))
    for listed, homes in zip(np.split(lists.lists, lists.ends[1:-1]), lists.homes, strict=True):
        own, foreign = listed[:homes][places[listed[:homes]] >= 0], listed[listed >= k] - k
        if not len(own) or not len(foreign):
            continue
        means, others = (each - cells.means[own[0]] for each in (cells.means[own], words[foreign]))
        distances = (
            np.square(means).sum(axis=1)[:, None] + np.square(others).sum(axis=1) - 2 * means @ others.T
        )
        rivals = cells.mass[own, None] * distances <= _RIVAL * cells.utility[own, None]
        free[places[own]] = rivals[:, foreign < earlier].any(axis=1) | ~rivals.any(axis=1)
    return free


def idle_codewords(cells: Cells, spare: bool, seen: Seen | None = None) -> Idle:
    """Those to move. With `spare`, there are also some for other regions, where they may gain more."""
    k, idle = len(cells.mass), np.argsort(cells.utility, kind="stable")
    gains = GAIN * np.sort(cells.spread)[::-1] / np.where(np.arange(k) < _MOVED * k, 1, SURE)
    count = np.count_nonzero(cells.utility[idle] < gains)
    idle = idle[: min(max(count, spare * int(_SPARE * k + 1)), k // 4)]
    free = _is_unrivalled(cells, idle)
    if seen is not None:
        free &= _may_leave(cells, idle, seen)
    return Idle(idle[free], int(np.count_nonzero(free[:count])))


def moved(cells: Cells, idle: Idle, change: int, rng: np.random.Generator) -> tuple[Cells, NDArray]:
    """Take the idle codewords, and split the cells that gain most with them, to end with `change` more.

    Also returns the number that each cell had before.
    """
    k, taken = len(cells.mass), idle.cells[: max(idle.moved - change // 2, -change, 0)]
    donors = np.argsort(-cells.spread, kind="stable")
    donors = donors[~np.isin(donors, taken)][: len(taken) + change]
    rows = np.append(np.arange(k), donors[len(taken) :])
    cells = Cells(*(array[rows] for array in cells))
    _split(cells, donors, np.append(taken, np.arange(k, len(rows)))[: len(donors)], rng)
    if change >= 0:
        return cells, rows
    rows = np.delete(rows, taken[len(donors) :])
    return Cells(*(array[rows] for array in cells)), rows
