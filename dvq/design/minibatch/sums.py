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


def shard_sums(
    shard: Shard, draw: Draw, codebook: NDArray, means: NDArray, axes: NDArray
) -> tuple[TouchedCells, NDArray]:
    """A shard's part of a mini-batch, and its groups' utility by rank. See `sum_batch`."""
    (k, d), g = codebook.shape, len(shard.groups.centres)
    own, ends = slice(shard.first, shard.first + g), draw.ends[shard.first : shard.first + g + 1]
    draw = all_frozen(Draw(draw.firsts[own], draw.counts[own], draw.scales[own], draw.lists, ends))
    t = int(min(k, np.minimum(draw.counts, np.diff(ends)).sum()))
    vectors = (np.empty((rows, d), np.float32) for rows in (t, t * bool(len(axes))))
    out = TouchedCells(np.empty(t, np.int32), np.empty((t, COLUMNS)), *vectors)
    by_rank = np.zeros((g, RANK_BINS))
    model = (frozen(array, np.float32) for array in (codebook, means, axes))
    scratch, places = Scratch.of(d, int(np.diff(ends).max())), np.full(k, -1, np.int32)
    t = sum_batch(shard.groups, draw, *model, scratch, places, out, by_rank)
    return TouchedCells(*(array[:t] for array in out)), by_rank
