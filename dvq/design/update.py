"""Adaptive vector quantization: new data moves an old codebook, and may add cells to it.

The old rows are gone. An old codeword stands for them, as a weight at its old place, and moves only so far
that they are likely to keep their labels. New cells go where the data lies far from every old codeword.
"""

import warnings
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.sampling import Sample, SamplingWeights, draw
from dvq.design.lloyd import iterate, update_codebook
from dvq.design.loop import Design, Fit, Stopping, minimize
from dvq.design.moves import neighbours, split
from dvq.design.options import Options
from dvq.design.pairwise import merged
from dvq.design.refine import sample_size
from dvq.design.starts import padded, report
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.errors import DvqWarning
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch

_REACH = 0.25  # Of the way to its nearest neighbour: the farthest that an old codeword moves.
_CHURN = 0.025  # The share of rows that may change their old cell; half of that beside added cells.
_SHORTENINGS = 12  # The churn is about in proportion to the steps, so two or three are usual.
_PROMISE = 0.05  # If more of the old rows than this are likely to change their labels, the user is told.
_NOVEL = 0.5  # From this remoteness on, a cell counts in full as a new topic.
_BORDER = 0.25  # Of the way from a border to the codeword. About that share of a divided cell lies there.
_LEAST_NOVELTY = 1e-6  # If nothing is new, the added cells still have rows to divide.
_SPLITS, _ITERATIONS = 4, 5  # Trial cells for each added one, in as many rounds; then Lloyd's steps.


def update_design(
    data: Dataset, old: NDArray, mass: NDArray, k: int, options: Options, run: Run
) -> Fit[Design]:
    """k codewords. The first are `old` (m, d), moved, which stand for `mass` (m,) rows of mean weight."""
    with closing(Threads(data.local_threads)) as threads:
        update = _Update(data, old, mass, k, options, run, threads)
        start = run.stage("add", update.with_new_cells) if k > len(old) else old
        stop = Stopping(options.tol, options.max_iter)
        fit = minimize(
            run,
            "update",
            Design(codebook=start),
            lambda each: data.cells(each["codebook"]),
            update.solve,
            stop,
        )
    if unused := np.count_nonzero(fit["counts"][len(old) :] == 0):
        message = f"the data has too few distinct vectors, so {unused} of the added codewords are unused"
        warnings.warn(message, DvqWarning, stacklevel=3)
    return fit


def _squares(gaps: NDArray) -> NDArray:
    return np.asarray(np.einsum("kd,kd->k", gaps, gaps))


@dataclass
class _Update:
    data: Dataset
    old: NDArray
    mass: NDArray
    k: int
    options: Options
    run: Run
    threads: Threads

    @cached_property
    def spacing(self) -> NDArray:
        """Each old codeword's squared distance from the nearest other."""
        if len(self.old) == 1:
            return np.array([np.inf])
        return _squares(self.old - self.old[neighbours(self.old, 1)[:, 0]])

    @cached_property
    def sample(self) -> Sample:
        """Half of it goes where the old codebook errs, so that a small new topic is seen."""
        data, rates = self.data, SamplingWeights(1)
        self.run.report(Progress("sample", 0))
        size = sample_size(data.distortion.width, data.vector_bytes, self.k, self.options.effort)
        if data.census[0] > 2 * size:
            error = data.cells(self.old).error.sum() or np.inf
            rates = SamplingWeights.by_importance(data, size, error, self.old)
        return Sample.distinct(draw(data, rates, self.options.seed, 0), self.threads, data.distortion)

    def with_new_cells(self) -> NDArray:
        """The old codewords where they were, and the new ones.

        Trial cells show which rows are novel. With the rows weighted by that, more trial cells are made, and
        then merged with each other and into the old ones.
        """
        sample, count = self.sample, len(self.old)
        trial = self._divided(sample, self.old)
        remoteness = self._remoteness(trial)[sample.labels(trial)]
        novelty = np.clip(np.square(remoteness / _NOVEL), _LEAST_NOVELTY, 1)
        weighted = sample.batch._replace(weights=sample.batch.weights * novelty)
        sample = Sample.distinct(weighted, self.threads, sample.distortion)
        trial = self._divided(sample, trial)
        mass = sample.cells(trial).mass.mean(axis=1)
        clusters, mass = np.vstack([self.old, trial[mass > 0]]), mass[mass > 0]
        codebook = merged(clusters, np.append(np.full(count, np.inf), mass), self.k, self.threads, Run())
        codebook = padded(codebook, self.k)
        for _ in range(_ITERATIONS):
            codebook = np.vstack([self.old, self._centroids(codebook, sample.cells(codebook))[count:]])
        report(self.run, "add", 1, 1, self.sample, codebook)
        self._warn_of_lost_rows(codebook, self.sample.weights * (1 - remoteness**2))
        return codebook

    def _warn_of_lost_rows(self, codebook: NDArray, familiar: NDArray) -> None:
        """Rows like the old ones, by the weights `familiar`, show how far an added cell cuts into an old one.

        Only those near the border count: a topic that lies apart has none there.
        """
        count, rows, labels = len(self.old), self.sample.rows, self.sample.labels(codebook)
        homes, inside = self.sample.labels(self.old), np.flatnonzero(labels >= count)
        ways = codebook[labels[inside]] - (origins := self.old[homes[inside]])
        along = np.einsum("nd,nd->n", rows[inside] - origins, ways)
        bordering = inside[along < (1 + _BORDER) / 2 * _squares(ways)]
        taken = np.bincount(homes[bordering], familiar[bordering] / _BORDER, count)
        shares = taken / np.maximum(np.bincount(homes, self.sample.weights, count), np.finfo(float).tiny)
        if (share := shares @ self.mass / self.mass.sum()) > _PROMISE:
            message = (
                f"the data has too little that is new for {self.k - count:,} added cells, so some divide old "
                f"ones: roughly {share:.0%} of the old rows will get a new label"
            )
            warnings.warn(message, DvqWarning, stacklevel=1)

    def _divided(self, sample: Sample, codebook: NDArray) -> NDArray:
        """The centroids of the cells in use, and of several more for each that is to be added."""
        codebook = iterate(sample, codebook[sample.cells(codebook).count > 0], 1)
        size = len(codebook) + _SPLITS * (added := self.k - len(self.old) + 1)
        while len(codebook) < size and len(grown := split(sample, codebook, added)) > len(codebook):
            self.run.report(Progress("split", min(len(grown), size), size))
            codebook = iterate(sample, grown, 2)
        return codebook

    def _remoteness(self, codebook: NDArray) -> NDArray:
        """Each codeword's squared distance from the old ones, as a share of their spacing there, up to 1."""
        labels, squares = Batch(codebook).vectors(prune=False).nearest(self.old)
        spacing = np.minimum(self.spacing[labels], squares.max())
        return np.divide(squares, spacing, out=np.ones(len(squares)), where=squares < spacing)

    def _centroids(self, codebook: NDArray, cells: CellStatistics) -> NDArray:
        """An old cell that the data leaves empty keeps its codeword; an empty new one is refilled."""
        centroids, count = (
            update_codebook(codebook, cells, [len(self.old), self.k - len(self.old)]),
            len(self.old),
        )
        centroids[:count] = np.where(cells.count[:count, None] > 0, centroids[:count], self.old)
        return self.data.constrain(centroids)

    def solve(self, design: Design, cells: CellStatistics, turn: int) -> Design:
        """New codewords go to their centroids, and old ones toward the centroids of all their rows."""
        centroids, count = self._centroids(design["codebook"], cells), len(self.old)
        rows = cells.mass.mean(axis=1) * (cells.count.sum() / cells.mass.mean(axis=1).sum())
        both = rows[:count] + self.mass
        steps = (rows[:count] / np.where(both > 0, both, 1))[:, None] * (centroids[:count] - self.old)
        lengths, reach = np.sqrt(_squares(steps)), _REACH * np.sqrt(self.spacing)
        steps[lengths > reach] *= (reach[lengths > reach] / lengths[lengths > reach])[:, None]
        before = self.sample.labels(np.vstack([self.old, centroids[count:]]))
        weights, most = self.sample.weights * (before < count), _CHURN / (1 + (self.k > count))
        for _ in range(_SHORTENINGS):
            moved = np.where(steps.any(axis=1)[:, None], self.data.constrain(self.old + steps), self.old)
            codebook = np.vstack([moved, centroids[count:]])
            churn = weights[self.sample.labels(codebook) != before].sum() / (weights.sum() or 1)
            if churn <= most:
                return {"codebook": codebook}
            steps *= 0.9 * most / churn
        return {"codebook": np.vstack([self.old, centroids[count:]])}  # Many rows lie right on borders.
