"""The statistics of a mini-batch. A worker sends only the cells that its rows touched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.shards import Shard
from dvq.kernels.forms import all_frozen, frozen
from dvq.kernels.search.approximate import Scratch
from dvq.kernels.sums import batches
from dvq.kernels.sums.batches import COLUMNS, RANK_BINS, Draw, TouchedCells, add_rows, sum_batch

_MOST_PIECES = 8  # The driver takes so many as they are, which saves a copy. More are merged on the way.


@dataclass(frozen=True)
class BatchStatistics:
    """Sums over rows, scaled to estimate those over the whole sample. They add with `+`."""

    k: int
    pieces: tuple[TouchedCells, ...]  # A cell may be in several.
    by_rank: NDArray  # (g, RANK_BINS), for these shards' groups: see `sum_batch`
    shards: int = 1

    def __add__(self, other: "BatchStatistics") -> "BatchStatistics":
        pieces, shards = self.pieces + other.pieces, self.shards + other.shards
        pieces = (_merged(pieces),) if shards > _MOST_PIECES else pieces
        return BatchStatistics(self.k, pieces, np.concatenate([self.by_rank, other.by_rank]), shards)

    def band(self, index: int, count: int) -> "BatchStatistics":
        """The sums of every `count`-th cell, which a worker can add apart from the rest."""
        pieces = []
        for piece in self.pieces:
            rows = np.flatnonzero(piece.cells % count == index)
            pieces.append(TouchedCells(*(array[rows] if len(array) else array for array in piece)))
        return replace(self, pieces=tuple(pieces), by_rank=self.by_rank[:0] if index else self.by_rank)

    @classmethod
    def joined(cls, bands: Sequence["BatchStatistics"]) -> "BatchStatistics":
        return replace(bands[0], pieces=tuple(piece for band in bands for piece in band.pieces))

    def __sizeof__(self) -> int:
        return sum(array.nbytes for piece in self.pieces for array in piece)

    @cached_property
    def totals(self) -> NDArray:
        """(COLUMNS, k)"""
        totals = np.zeros((self.k, COLUMNS))
        for piece in self.pieces:
            totals[piece.cells] += piece.totals
        return totals.T.copy()

    @property
    def count(self) -> NDArray:
        return np.ceil(self.totals[batches.COUNT]).astype(np.int64)

    @property
    def mass(self) -> NDArray:
        return self.totals[batches.MASS, :, None]

    @property
    def error(self) -> NDArray:
        return np.asarray(self.totals[batches.ERROR])

    @property
    def width(self) -> int:
        return int(self.pieces[0].residuals.shape[1])


def _merged(pieces: tuple[TouchedCells, ...]) -> TouchedCells:
    cells, d = np.unique(np.concatenate([piece.cells for piece in pieces])), pieces[0].residuals.shape[1]
    t, spread = len(cells), any(len(piece.spreads) for piece in pieces)
    ones = frozen(np.ones(t), "f4")
    out = TouchedCells(cells, np.zeros((t, COLUMNS)), np.zeros((t, d), "f4"), np.zeros((t * spread, d), "f4"))
    for piece in pieces:
        places = frozen(cells.searchsorted(piece.cells), np.int32)
        out.totals[places] += piece.totals
        add_rows(out.residuals, places, frozen(piece.residuals, "f4"), ones, 0, t)
        add_rows(out.spreads, places, frozen(piece.spreads, "f4"), ones, 0, t)
    return out


def batch_statistics(
    shard: Shard, draw: Draw, codebook: NDArray, means: NDArray, axes: NDArray
) -> BatchStatistics:
    """A shard's part of a mini-batch. See `sum_batch`."""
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
    return BatchStatistics(k, (TouchedCells(*(array[:t].copy() for array in out)),), by_rank)
