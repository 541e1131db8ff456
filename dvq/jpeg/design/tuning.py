"""Tune all stages of a luma cascade together, against the error that the last one leaves.

Least squares gives each stage the best table for its own output. The tables that serve the later stages
best are others. Each step here is one sum on the engine, of gradients, and one move of all the tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from dvq.blocks import to_grey
from dvq.engine import Partitions, Run
from dvq.engine.run import Progress
from dvq.jpeg.design.descent import Moments, descend, no_moments, schedule
from dvq.jpeg.design.examples import Augmenter, to_planes
from dvq.jpeg.design.gradient import Gradient, cascade_gradient, table
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.stages import SHAPES
from dvq.jpeg.restore.tiles import Workspace
from dvq.readers.base import PictureSource
from dvq.readers.pictures.colour import to_8_bits

# A step takes eight pieces of this side from each pool. More steps gain more than larger ones do.
_POOLS, _SIDE = 4, 96
# A pool holds no more pictures, nor more of each, so that memory does not grow with the data.
_MOST_PICTURES, _LARGEST_SIDE = 128, 768
_STEPS_A_REPORT = 20


@dataclass(frozen=True, eq=False)
class Pool:
    """Grey pictures that a worker keeps, to cut fresh pieces from in each step."""

    number: int
    pictures: list[np.ndarray]
    workspace: Workspace


@dataclass(frozen=True, eq=False)
class PoolRecipe:
    source: PictureSource
    number: int

    @property
    def _members(self) -> np.ndarray:
        count = max(min(len(self.source), _POOLS * _MOST_PICTURES), _POOLS)
        return (np.arange(count) * len(self.source) // count)[self.number :: _POOLS]

    @property
    def nbytes(self) -> int:
        return int(np.minimum(self.source.shapes[self._members, :2], _LARGEST_SIDE).prod(axis=1).sum())

    def load(self) -> Pool:
        pictures = []
        for member in self._members.tolist():
            picture = self.source.read(member)
            top, left = (max(side - _LARGEST_SIDE, 0) // 2 for side in picture.shape[:2])
            middle = picture[top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE]
            pictures.append(to_grey(to_8_bits(middle)).copy())
        return Pool(self.number, pictures, Workspace())


def pools(source: PictureSource) -> list[PoolRecipe]:
    return [PoolRecipe(source, number) for number in range(_POOLS)]


def lengthen(decoder: PlaneDecoder, ladder: Sequence[str]) -> PlaneDecoder:
    """The stages of `ladder`, with the weights of those that `decoder` has in the same order.

    The others get zeros, with which a stage changes nothing.
    """
    waiting, stages = list(decoder.stages), []
    for name in ladder:
        known = bool(waiting) and waiting[0][0] == name
        stages.append(waiting.pop(0) if known else (name, np.zeros(SHAPES[name], np.float32)))
    return replace(decoder, stages=tuple(stages))


def _sum_gradient(pool: Pool, augmenter: Augmenter, decoder: PlaneDecoder, step: int) -> Gradient:
    random = augmenter.generator(pool.number, len(decoder.stages), step, 1)
    pieces = (
        augmenter.variant(pool.pictures[member], random, (_SIDE, _SIDE))
        for member in random.integers(len(pool.pictures), size=8)
    )
    examples = [augmenter.example(to_planes(piece)[0], 0, random) for piece in pieces]
    return cascade_gradient(examples, decoder, pool.workspace)


class _State(TypedDict):
    step: int
    weights: list[np.ndarray]
    moments: list[Moments]
    errors: list[float]  # since the last report


def tune(
    run: Run, name: str, dataset: Partitions, augmenter: Augmenter, start: PlaneDecoder, steps: int
) -> PlaneDecoder:
    """`start` after so many `steps` on a `dataset` of `pools`. `name` keys the checkpoint."""
    names, first = [each for each, _ in start.stages], [weights for _, weights in start.stages]

    def decoder(state: _State) -> PlaneDecoder:
        return replace(start, stages=tuple(zip(names, state["weights"], strict=True)))

    def advance(old: _State) -> tuple[_State, bool]:
        step = old["step"]
        gradient = dataset.reduce(_sum_gradient, augmenter, decoder(old), step)
        new = _State(step=step + 1, weights=[], moments=[], errors=[*old["errors"], gradient.mean_error])
        for weights, moments, slopes in zip(old["weights"], old["moments"], gradient.slopes, strict=True):
            moments, change = descend(moments, slopes / gradient.pieces, step)
            new["weights"].append(weights + np.float32(schedule(step, steps) * change).reshape(weights.shape))
            new["moments"].append(moments)
        done = step + 1 >= steps
        if done or len(new["errors"]) == _STEPS_A_REPORT:
            run.report(Progress(name, step + 1, steps, float(np.mean(new["errors"]))))
            new["errors"] = []
        return new, done

    moments = [no_moments(table(weights).shape) for weights in first]
    return decoder(run.loop(name, _State(step=0, weights=first, moments=moments, errors=[]), advance))
