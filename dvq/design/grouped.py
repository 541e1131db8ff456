"""Approximate labels: a row is searched among the codewords that are listed for its group."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dvq.design.labels import for_one_search, nearest_labels
from dvq.design.minibatch.lists import lists_of
from dvq.design.sampling import Sample
from dvq.design.starts import by_splitting
from dvq.engine import Run, Threads
from dvq.engine.blas import one_blas_thread
from dvq.kernels.forms import compact, frozen
from dvq.kernels.search.approximate import MAX_WIDTH
from dvq.kernels.search.rounded import MAX_DISTANCE, RoundedVectors
from dvq.measures import Batch

_LEAST_CODEWORDS, _LEAST_WIDTH = 1024, 32  # Below either, the exact search is as quick.
_WORDS_A_CENTRE = 16  # The centres are designed on so many codewords each.
_MOST_GROUPS = 256
_LONGEST = 128  # A list holds at most so many times the root of k. Beyond it, all codewords are searched.
# So many rows of a batch are searched exactly, and its lists are cut where they would miss five of them.
# Were 1% of all rows missed, a check would show at most twelve misses with a chance of 1 in 450.
_CHECKED, _MISSED, _WRONG = 2560, 5, 12
# The same for a sample of a whole set, which is checked once. More rows allow shorter lists at the same risk.
FITTED_ROWS, _FITTED_MISSED, _FITTED_WRONG = 8192, 36, 56


@dataclass(frozen=True)
class GroupedCodebook:
    """A codebook with coarse centres, and for each centre the likeliest codewords, in order."""

    codebook: NDArray  # (k, d)
    words: NDArray  # the same, float32
    centres: NDArray  # (g, d) float32
    lists: NDArray  # (g, m) int32
    is_fitted: bool = False  # Whether the lists are known to suit the data, so that no batch is checked.

    @classmethod
    def of(cls, codebook: NDArray, threads: Threads) -> "GroupedCodebook | None":
        """None where the exact search is the better one."""
        k, d = codebook.shape
        if k < _LEAST_CODEWORDS or not _LEAST_WIDTH <= d <= MAX_WIDTH:
            return None
        if not 1 / MAX_DISTANCE < np.abs(codebook).max() ** 2 < MAX_DISTANCE / d:
            return None
        words, count = frozen(codebook, np.float32), min(math.isqrt(k) // 2, _MOST_GROUPS)
        with one_blas_thread():
            sample = Sample.distinct(Batch(words[:: max(k // count // _WORDS_A_CENTRE, 1)]), threads)
            centres = frozen(by_splitting(sample, count, Run(), 2), np.float32)
            lists, ends, _ = lists_of(
                centres, words, np.full(count, min(k, _LONGEST * math.isqrt(k))), threads
            )
        return cls(codebook, words, centres, lists[ends[:-1, None] + np.arange(np.diff(ends).min())])

    def fitted(self, sample: NDArray) -> "GroupedCodebook | None":
        """For the set of which these are `FITTED_ROWS` random rows. None if that needs the exact search."""
        batch = Batch(compact(sample))
        groups, truth = nearest_labels(batch, self.centres), nearest_labels(batch, self.codebook)
        lists = frozen(self._lists_for(groups, truth, _FITTED_MISSED), np.int32)
        wrong = np.count_nonzero(self._search(batch.rows, groups, lists) != truth)
        return replace(self, lists=lists, is_fitted=True) if wrong <= _FITTED_WRONG else None

    def labels(self, batch: Batch) -> NDArray:
        """A codeword for each row, (n,) int32: the nearest for over 99% of them."""
        batch = Batch(compact(batch.rows), None, batch.pixel_weights, batch.matrices)
        if len(batch.rows) < 2 * _CHECKED or batch.pixel_weights is not None or batch.matrices is not None:
            return nearest_labels(batch, self.codebook)
        groups, errors = for_one_search(batch, 1).nearest(self.centres)
        if self.is_fitted:
            labels = self._search(batch.rows, groups, self.lists)
        else:
            checked = np.random.default_rng(0).choice(len(groups), _CHECKED, replace=False)
            truth = for_one_search(batch.take(checked), 1).labels(self.codebook)
            labels = self._search(batch.rows, groups, self._lists_for(groups[checked], truth, _MISSED))
            if np.count_nonzero(labels[checked] != truth) > _WRONG:
                return nearest_labels(batch, self.codebook)
            labels[checked] = truth
        if (far := np.flatnonzero(errors > MAX_DISTANCE)).size:
            labels[far] = nearest_labels(batch.take(far), self.codebook)
        return labels

    def _lists_for(self, groups: NDArray, truth: NDArray, missed: int) -> NDArray:
        """Lists that are just long enough for these rows, or else the whole codebook for every group."""
        ranks = np.empty(len(truth), int)
        for group, listed in enumerate(self.lists):
            places = np.full(len(self.words), len(self.words))
            places[listed] = np.arange(len(listed))
            ranks[groups == group] = places[truth[groups == group]]
        length = np.sort(ranks)[-1 - missed] + 1
        whole = np.broadcast_to(
            np.arange(len(self.words), dtype=np.int32), (len(self.lists), len(self.words))
        )
        return self.lists[:, :length] if length <= self.lists.shape[1] else whole

    def _search(self, rows: NDArray, groups: NDArray, lists: NDArray) -> NDArray:
        return RoundedVectors(rows, self.centres, groups).labels(self.words, lists)
