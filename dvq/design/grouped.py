"""Approximate labels: codewords lie in groups, and a row is searched in those whose centres are near it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.sampling import Sample
from dvq.design.starts import DOUBLING, by_splitting
from dvq.engine import Run, Threads
from dvq.engine.blas import one_blas_thread
from dvq.kernels.forms import compact, frozen
from dvq.kernels.search.approximate import CHUNK, MAX_WIDTH, ByteRows, Scratch
from dvq.kernels.search.probes import probe_rows
from dvq.kernels.search.rounded import MAX_DISTANCE, middle_of, narrowed
from dvq.measures import Batch
from dvq.measures.batch import nearest_labels

_LEAST_CODEWORDS, _LEAST_WIDTH = 1024, 32  # Below either, the exact search is as quick.
_WORDS_A_CENTRE = 16  # The centres are designed on so many codewords each.
_WORDS_A_GROUP = 256  # At least. Rounding a row for one more group costs as much as a hundred codewords.
_LEAST_ROWS = 256  # Fewer do not repay the rounding of the codewords.
# Scores stay in a cache. Marks take 64 MB, since each run of them rounds every list again.
_SCORES_AT_ONCE, _MARKS_AT_ONCE = 1 << 18, 1 << 26
# So many rows of a batch are searched exactly, and its reach is set where it would miss five of them.
# Were 1% of all rows missed, a check would show at most twelve misses with a chance of 1 in 450.
_CHECKED, _MISSED, _WRONG = 2560, 5, 12
# The same for a sample of a whole set, which is checked once. More rows allow less reach at the same risk.
FITTED_ROWS, _FITTED_MISSED, _FITTED_WRONG = 8192, 40, 56


@dataclass(frozen=True)
class GroupedCodebook:
    """A row *probes* each group whose centre's squared distance is at most `reach` times the least."""

    codebook: NDArray  # (k, d)
    words: NDArray  # the same, float32
    centres: NDArray  # (g, d) float32
    homes: NDArray  # (k,) each codeword's group
    reach: float | None = None  # If it is known to suit the data. Otherwise each batch finds its own.

    @classmethod
    def of(cls, codebook: NDArray, threads: Threads) -> "GroupedCodebook | None":
        """None where the exact search is the better one."""
        k, d = codebook.shape
        if k < _LEAST_CODEWORDS or not _LEAST_WIDTH <= d <= MAX_WIDTH:
            return None
        if not 1 / MAX_DISTANCE < float(np.abs(codebook).max()) ** 2 < MAX_DISTANCE / d:
            return None
        words, count = frozen(codebook, np.float32), min(math.isqrt(k), k // _WORDS_A_GROUP)
        with one_blas_thread():
            sample = Sample.distinct(Batch(words[:: max(k // count // _WORDS_A_CENTRE, 1)]), threads)
            centres, ready = by_splitting(sample, count, Run(), DOUBLING), Batch(words).vectors(prune=False)
            for _ in range(2):
                cells = ready.cells(centres)
                centres = centres + cells.residual_sums / np.maximum(cells.mass, 1)
            used, homes = np.unique(ready.labels(centres), return_inverse=True)
        return cls(codebook, words, frozen(centres[used], np.float32), homes)

    def fitted(self, sample: NDArray) -> "GroupedCodebook | None":
        """For the set of which these are `FITTED_ROWS` random rows. None if that needs the exact search."""
        truth = nearest_labels(Batch(rows := compact(sample)), self.codebook)
        reach = self._reach_for(rows, truth, _FITTED_MISSED)
        wrong = np.count_nonzero(self._search(rows, reach) != truth)
        return replace(self, reach=reach) if wrong <= _FITTED_WRONG else None

    def labels(self, batch: Batch) -> NDArray:
        """A codeword for each row, (n,) int32: the nearest for over 99% of them."""
        batch = Batch(compact(batch.rows), None, batch.pixel_weights, batch.matrices)
        least = 2 * _CHECKED if self.reach is None else _LEAST_ROWS
        if len(batch.rows) < least or batch.pixel_weights is not None or batch.matrices is not None:
            return nearest_labels(batch, self.codebook)
        if self.reach is not None:
            return self._search(batch.rows, self.reach)
        checked = np.random.default_rng(0).choice(len(batch.rows), _CHECKED, replace=False)
        truth = batch.take(checked).vectors(prune=False).labels(self.codebook)
        labels = self._search(batch.rows, self._reach_for(batch.rows[checked], truth, _MISSED))
        if np.count_nonzero(labels[checked] != truth) > _WRONG:
            return nearest_labels(batch, self.codebook)
        labels[checked] = truth
        return labels

    @one_blas_thread()
    def _ratios(self, rows: NDArray) -> NDArray:
        """Each centre's squared distance from each row, over the least: (g, n). NaN if a row is too far."""
        middle = middle_of(self.centres)
        with np.errstate(over="ignore", invalid="ignore"):
            centres, rows = self.centres - middle, (rows - middle).astype(np.float32, copy=False)
            squares = -2 * centres @ rows.T
            squares += np.einsum("gd,gd->g", centres, centres)[:, None]
            least = squares.min(axis=0)
            nearest = np.maximum(least + np.einsum("nd,nd->n", rows, rows), 1 / MAX_DISTANCE)
            squares -= least - nearest
            squares *= np.where(nearest <= MAX_DISTANCE, 1 / nearest, np.nan)
        return np.asarray(squares)

    def _reach_for(self, rows: NDArray, truth: NDArray, missed: int) -> float:
        needed = np.nan_to_num(self._ratios(rows)[self.homes[truth], np.arange(len(rows))], nan=1)
        return float(np.sort(needed)[-1 - missed]) * (1 + 1e-5)

    def _search(self, rows: NDArray, reach: float) -> NDArray:
        (n, d), groups, narrow = rows.shape, len(self.centres), narrowed(rows)
        members, sizes = frozen(np.argsort(self.homes, kind="stable"), np.int32), np.bincount(self.homes)
        book = (
            frozen(self.centres, np.float32),
            members,
            np.append(0, sizes.cumsum()),
            frozen(self.words, np.float32),
        )
        scratch = ByteRows.empty(CHUNK, d), np.zeros((2, CHUNK), np.int64), Scratch.of(d, int(sizes.max()))
        labels, least = np.full(n, -1, np.int32), np.full(n, np.inf, np.float32)
        run, step = _MARKS_AT_ONCE // groups, _SCORES_AT_ONCE // max(groups, d) + 1
        for first in range(0, n, run):
            some = narrow[first : first + run]
            probed = np.empty((groups, len(some)), bool)
            for at in range(0, len(some), step):
                np.less_equal(self._ratios(some[at : at + step]), reach, out=probed[:, at : at + step])
            probe_rows(some, probed, *book, *scratch, labels[first:], least[first:])
        if (far := np.flatnonzero(labels < 0)).size:
            labels[far] = nearest_labels(Batch(rows[far]), self.codebook)
        return labels
