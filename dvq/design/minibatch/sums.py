"""The statistics of a mini-batch. Each shard gives only the cells that its rows touched."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.shards import Shard
from dvq.kernels.forms import all_frozen, frozen
from dvq.kernels.search.approximate import Scratch
from dvq.kernels.sums.batches import COLUMNS, RANK_BINS, Draw, TouchedCells, sum_batch

_LEAST_DRAW = 16  # Rows from each group, so that a small group's codewords are judged fairly.


@dataclass(frozen=True)
class BatchStatistics:
    """Sums over rows, scaled to estimate those over the whole sample."""

    k: int
    pieces: tuple[TouchedCells, ...]  # A cell may be in several.

    @cached_property
    def totals(self) -> NDArray:
        """(COLUMNS, k)"""
        totals = np.zeros((self.k, COLUMNS))
        for piece in self.pieces:
            totals[piece.cells] += piece.totals
        return totals.T.copy()


def draw_counts(wanted: NDArray, sizes: NDArray) -> NDArray:
    """How many rows to draw from groups of these sizes, (g,) int64."""
    return np.asarray(np.minimum(np.maximum(np.ceil(wanted), _LEAST_DRAW), sizes), np.int64)


class ShardSums:
    """A shard's part of each mini-batch. Its sums are overwritten by the next.

    They are as large as several codebooks. New ones in each step would leave the heap full of holes.
    """

    def __init__(self, shard: Shard) -> None:
        self._shard, self._room = shard, _room(0, shard.groups.centres.shape[1])

    def __call__(
        self, draw: Draw, codebook: NDArray, means: NDArray, axes: NDArray
    ) -> tuple[TouchedCells, NDArray]:
        """The sums, and the groups' utility by rank. See `sum_batch`."""
        (k, d), (first, groups) = codebook.shape, self._shard
        own, ends = slice(first, first + len(groups.centres)), draw.ends[first : first + len(groups.bounds)]
        draw = all_frozen(Draw(draw.firsts[own], draw.counts[own], draw.scales[own], draw.lists, ends))
        if (most := int(min(k, np.minimum(draw.counts, np.diff(ends)).sum()))) > len(self._room.cells):
            self._room = _room(most, d)
        out = self._room if len(axes) else self._room._replace(spreads=self._room.spreads[:0])
        by_rank = np.zeros((len(groups.centres), RANK_BINS))
        model = (frozen(array, np.float32) for array in (codebook, means, axes))
        scratch, places = Scratch.of(d, int(np.diff(ends).max())), np.full(k, -1, np.int32)
        touched = sum_batch(groups, draw, *model, scratch, places, out, by_rank)
        return TouchedCells(*(array[:touched] for array in out)), by_rank


def _room(cells: int, d: int) -> TouchedCells:
    residuals, spreads = (np.empty((cells, d), np.float32) for _ in range(2))
    return TouchedCells(np.empty(cells, np.int32), np.empty((cells, COLUMNS)), residuals, spreads)
