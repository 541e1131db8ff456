"""What entropy coding knows: how often each symbol occurs, given the blocks before it and above it.

The codewords of those two neighbours fall into a few classes each, by the pixels that touch the block, and
the pair of classes is the context. Where there are states, the first class holds the state too.
"""

import math
from contextlib import closing
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.datasets.sampling import Sample
from dvq.design.exact import design_locally
from dvq.design.options import Options
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.measures import Batch, Distortion
from dvq.pictures.scheme import Scheme
from dvq.pictures.serpentine import snake
from dvq.storage.model import Arrays, StoredModel

_CLASSES = 32  # At most, for each neighbour.
_ENTRIES = 1 << 20  # At most, in one symbol's table, unless the codebook itself is larger.
_BLOCKS_A_CONTEXT = 32
_TRUST = 24  # How many blocks a guess from coarser contexts counts for.


class Contexts(NamedTuple):
    """The model of one symbol. Of w codewords, number w stands for a neighbour outside the picture."""

    before: NDArray  # (w + 1,) the class of the block before
    above: NDArray  # (w + 1,) the class of the block above
    frequency: NDArray  # (classes before, classes above, alphabet) uint16

    @classmethod
    def of(cls, model: StoredModel, symbol: int) -> "Contexts":
        return cls(*(model[f"{name}_{symbol}"] for name in cls._fields))

    def arrays(self, symbol: int) -> Arrays:
        word, *table = (f"{name}_{symbol}" for name in ("neighbour", "class_before", "class_above", "value"))
        parts = zip(self._fields, ([word], [word], table), self, strict=True)
        return {f"{name}_{symbol}": (dimensions, values) for name, dimensions, values in parts}

    def in_order(self, words: NDArray, serpentine: bool) -> tuple[NDArray, NDArray]:
        """The contexts and the symbols of a picture's codewords (rows, columns), in the order of coding."""
        _, classes, alphabet = self.frequency.shape
        above = np.insert(words[:-1], 0, len(self.above) - 1, axis=0)
        if serpentine:
            words, above = snake(words), snake(above)
        before = np.concatenate([above[:, :1], words[:, :-1]], axis=1)
        return (self.before[before] * classes + self.above[above]).ravel(), words.ravel() % alphabet


def words_of(scheme: Scheme, model: StoredModel, symbols: NDArray) -> list[NDArray]:
    """For each of a picture's symbols (rows, columns, s), its codewords (rows, columns)."""
    if scheme.states is None:
        return list(np.moveaxis(symbols, 2, 0))
    words = scheme.codewords(model, symbols.reshape(-1, 1), symbols.shape[:2])
    assert words is not None
    return [words.reshape(symbols.shape[:2])]


def learn_contexts(data: Dataset, scheme: Scheme, model: StoredModel, run: Run) -> Arrays:
    """The arrays of a model's entropy coding, from one more pass over its training set."""

    def compute() -> list[list[NDArray]]:
        run.report(Progress("probabilities", 0, 1))
        symbol_vectors = zip(scheme.symbol_vectors(model), scheme.alphabets(model), strict=True)
        blanks = [_blank(*meaning, scheme, model, data.count) for meaning in symbol_vectors]
        counts = data.reduce(_count, scheme, model, data.distortion, blanks)
        ends = pairwise(np.cumsum([0, *(blank.frequency.size for blank in blanks)]))
        return [
            [*blank[:2], _frequencies(counts[a:b].reshape(blank.frequency.shape), scheme.states or 1)]
            for blank, (a, b) in zip(blanks, ends, strict=True)
        ]

    learned = enumerate(run.stage("probabilities", compute))
    return {name: array for at, one in learned for name, array in Contexts(*one).arrays(at).items()}


def _classes(points: NDArray, count: int) -> NDArray:
    """At most `count` classes of like points, numbered without gaps."""
    with closing(Threads(1)) as threads:
        sample = Sample.distinct(Batch(points[:: len(points) // 4096 + 1]), threads)
        centres = design_locally(sample, min(count, len(sample.rows)), Options(effort="fast"), Run())
    return np.unique(Batch(points).vectors(prune=False).labels(centres), return_inverse=True)[1]


def _blank(
    symbol_vectors: NDArray, alphabet: int, scheme: Scheme, model: StoredModel, blocks: int
) -> Contexts:
    """A symbol's classes, with a table that only has its shape."""
    layout, states, following = model.layout, scheme.states or 1, scheme.transitions(model)
    assert layout is not None
    side = bottom = symbol_vectors
    if symbol_vectors.shape[1] == layout.size:
        pixels = symbol_vectors.reshape(-1, *layout[:3])
        side, bottom = pixels[:, :, -1].reshape(len(pixels), -1), pixels[:, -1].reshape(len(pixels), -1)
    room = min(_ENTRIES // alphabet, blocks // _BLOCKS_A_CONTEXT)
    above = _classes(bottom, max(min(math.isqrt(room), room // states, _CLASSES) - 1, 1))
    above = np.append(above, above.max() + (room >= 2 * states))
    within = max(min(room // (above.max() + 1), _CLASSES * (1 if following is None else 2)) // states, 1)
    if following is None:
        before = _classes(side, within)
    else:
        before = following * within
        for state in np.unique(following) if within > 1 else ():
            before[following == state] += _classes(symbol_vectors[following == state], within)
    shape = before.max() + 1 if following is None else states * within, above.max() + 1, alphabet
    return Contexts(np.append(before, 0).astype(np.int32), above.astype(np.int32), np.empty(shape, "V0"))


def _count(
    partition: Partition, scheme: Scheme, model: StoredModel, distortion: Distortion, blanks: list[Contexts]
) -> NDArray:
    """The counts of all the symbols' tables, end to end."""
    symbols, entries = scheme.training_symbols(model, distortion, partition), []
    starts = np.cumsum([0, *(blank.frequency.size for blank in blanks)])
    pictures = np.split(symbols, np.cumsum(np.prod(partition.grids, axis=1))[:-1])
    for picture, grid in zip(pictures, partition.grids, strict=True):
        planes = words_of(scheme, model, picture.reshape(*grid, -1))
        for blank, start, words in zip(blanks, starts, planes, strict=False):
            contexts, values = blank.in_order(words, scheme.states is not None)
            entries.append(start + contexts * blank.frequency.shape[2] + values)
    return np.bincount(np.concatenate(entries), minlength=starts[-1])


def _frequencies(counts: NDArray, states: int) -> NDArray:
    """Counts, drawn towards what each neighbour alone suggests, as integers from 1 to 65,535."""

    def blend(seen: NDArray, guess: NDArray) -> NDArray:
        mixed = seen + _TRUST * guess / guess.sum(axis=-1, keepdims=True)
        return np.asarray(mixed / mixed.sum(axis=-1, keepdims=True))

    by_state = counts.reshape(states, -1, *counts.shape[1:])
    alone = by_state.sum(axis=(1, 2), keepdims=True) + 0.5
    before, above = (blend(by_state.sum(axis=axis, keepdims=True), alone) for axis in (2, 1))
    # The neighbours are far from independent, so their product would be too sure of itself.
    both = blend(by_state, np.sqrt(before * above) * np.sqrt(np.sqrt(before * above) / alone))
    scaled = np.ceil(both / both.max(axis=-1, keepdims=True) * 65535)
    return scaled.astype(np.uint16).reshape(counts.shape)
