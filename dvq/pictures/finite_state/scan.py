"""The search of pictures block by block, along the serpentine scan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import frozen
from dvq.kernels.pictures.sequence import Blocks, Book, look_ahead, walk
from dvq.kernels.search.tile import write_words
from dvq.kernels.simd import LANES
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch
from dvq.pictures.serpentine import scans
from dvq.pictures.shading import Shading

# How far an empty cell's codeword moves towards a farthest block: the blocks after it depend on it.
HALF_WAY = 0.5

# A window of the scan holds about this many numbers, in its blocks or in its states' costs.
WINDOW_VALUES = 1 << 21
# Viterbi's search sees this far past a window's end. Paths merge within a few dozen blocks.
OVERLAP = 1024


def _scaled(weights: NDArray | None, *tail: int) -> NDArray:
    """Weights of at most 1, so that no float32 cost overflows."""
    if weights is None:
        return np.zeros((0, *tail), np.float32)
    return np.ldexp(weights, -np.frexp(weights.max())[1]).astype(np.float32, copy=False)


class _Window(NamedTuple):
    """A stretch of the scan."""

    picks: NDArray  # The numbers of its rows.
    left: Batch  # The rows, less their predictions.
    labels: NDArray
    ahead: NDArray


@dataclass(frozen=True)
class Scan:
    """A codebook (w, d) in the search space, in groups of `sizes`, and what chooses a block's group."""

    codebook: NDArray
    sizes: NDArray
    following: NDArray | None = None  # (w,) the next state, which is the next block's group
    viterbi: bool = False
    classify: Callable[[NDArray], NDArray] | None = None  # The groups of some rows.
    shading: Shading | None = None  # With it, the mean of the last reproduced block is subtracted,
    steps: NDArray | None = None  # and these (w,) are the codewords' own means.

    def labels(self, batch: Batch) -> NDArray:
        """Each block's row of the codebook."""
        labels = np.empty(len(batch.rows), np.int32)
        for window in self._windows(batch):
            labels[window.picks] = window.labels
        return labels

    def cells(self, batch: Batch) -> CellStatistics:
        """The statistics of the blocks, less their predictions, that each codeword is chosen for."""
        return reduce(add, (w.left.cells(w.labels, self.codebook) for w in self._windows(batch)))

    def prospects(self, batch: Batch) -> NDArray:
        """What the rest of the scan would cost if each codeword led to each state, summed over its uses."""
        zeros = np.zeros((len(self.codebook), len(self.sizes)))
        after = ((Batch(w.ahead[1 : len(w.labels) + 1]), w.labels) for w in self._windows(batch))
        return np.asarray(sum(costs.cells(labels, zeros).residual_sums for costs, labels in after))

    def _windows(self, batch: Batch) -> Iterator[_Window]:
        batch.require_diagonal()
        book, d = self._book, batch.rows.shape[1]
        length = max(WINDOW_VALUES // max(d, len(self.sizes) * self.viterbi), OVERLAP)
        costs = np.empty(np.diff(book.first_tile).max() * LANES, np.float32)
        for order in scans(batch.grids):
            state, mean = 0, float(book.limits.mean())
            for start in range(0, len(order), length):
                picks = order[start : start + length]
                part = batch.take(order[start : start + length + OVERLAP * self.viterbi])
                classes = np.zeros(0, np.int32) if self.classify is None else self.classify(part.rows)
                rows = part.rows.astype(np.float32, copy=False)
                blocks = Blocks(rows, _scaled(part.weights), _scaled(part.pixel_weights, d), classes)
                labels, ahead = np.empty(len(picks), np.int32), self._ahead(blocks)
                state, mean = walk(blocks, book, ahead, state, mean, costs, labels)
                yield _Window(picks, part._replace(rows=rows).take(slice(len(picks))), labels, ahead)

    @cached_property
    def _book(self) -> Book:
        first_word, d, shading = np.cumsum([0, *self.sizes]), self.codebook.shape[1], self.shading
        # Lanes past a group's end repeat its last codeword, and lose the tie.
        lanes = [np.minimum(np.arange(a, b + (a - b) % LANES), b - 1) for a, b in pairwise(first_word)]
        tiles = self.codebook[np.concatenate(lanes)].reshape(-1, LANES, d).swapaxes(1, 2)
        return Book(
            np.array(tiles, np.float32, order="C"),
            np.cumsum([0, *map(len, lanes)]) // LANES,
            first_word,
            np.array([] if self.following is None else self.following, np.uint32),
            np.array([] if self.steps is None else self.steps, np.float64),
            np.array([] if shading is None else shading.flat, np.float32),
            np.zeros(2) if shading is None else shading.limits,
        )

    def _ahead(self, blocks: Blocks) -> NDArray:
        if not self.viterbi:
            return np.zeros((0, 0), np.float32)
        (count, d), shift = self.codebook.shape, -self.codebook.mean(axis=0).astype(np.float32)
        words = np.zeros((count, d * (1 + bool(len(blocks.pixel_weights))) + 1), np.float32)
        write_words(frozen(self.codebook, np.float64), 1.0, shift.astype(float), np.empty((count, d)), words)
        ahead = np.zeros((len(blocks.rows) + 1, len(self.sizes)), np.float32)
        look_ahead(blocks, words, shift, self._book.following, ahead)
        return ahead
