"""The exact method: a start and trial moves on a sample, then Lloyd's iteration on everything."""

from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.sampling import Sample, SamplingWeights, draw
from dvq.design import starts
from dvq.design.lloyd import lloyd
from dvq.design.loop import Design, Fit
from dvq.design.options import Options
from dvq.design.refine import EFFORTS, refined, sample_size
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.measures import Batch

# A pilot codebook need only tell the bulk from what lies far off, so it is small, and has few rows.
_PILOT_SIZE, _PILOT_WORDS = 4096, 16
_MISSED = 1.5  # times the error that the sample foretold: if the whole set has more, it missed a far cluster


def design_exactly(data: Dataset, k: int, options: Options, run: Run) -> Fit[Design]:
    """A codebook of k words, by the exact search alone."""
    with closing(Threads(data.local_threads)) as threads:
        return _ExactDesign(data, k, options, run, threads).fit()


def design_locally(sample: Sample, k: int, options: Options, run: Run) -> NDArray:
    """A codebook for vectors that the driver holds."""
    effort = EFFORTS[options.effort]
    start = starts.by_splitting(sample, k, run, effort.growth)
    return refined(sample, start, effort, options.seed, run)


def sample_for(data: Dataset, k: int, options: Options, run: Run, threads: Threads) -> Sample:
    """The sample on which a design of k codewords would start."""
    return _ExactDesign(data, k, options, run, threads).importance_sample()


@dataclass
class _ExactDesign:
    data: Dataset
    k: int
    options: Options
    run: Run
    threads: Threads

    def fit(self) -> Fit[Design]:
        options, run = self.options, self.run
        if options.effort != "fast" or self.is_small:
            start = run.stage("start", lambda: self.start(self.importance_sample()))
            return lloyd(self.data, start, options.max_iter, options.tol, run)
        # An even sample needs no search of the whole set, but can miss a small, far cluster.
        start, expected = run.stage("start", self.quick_start)
        fit = lloyd(self.data, start, 1, options.tol, run)
        if fit["error"] > _MISSED * expected or not fit["counts"].all():
            start = run.stage("again", lambda: self.start(self.importance_sample()))
            fit = run.stage("polish", lambda: lloyd(self.data, start, options.max_iter, 1, run))
        return fit

    @cached_property
    def size(self) -> int:
        """About how many vectors the sample should hold."""
        return sample_size(self.data.distortion.width, self.data.vector_bytes, self.k, self.options.effort)

    @property
    def is_small(self) -> bool:
        return self.data.census[0] <= 2 * self.size

    def drawn(self, rates: SamplingWeights, turn: int) -> Batch:
        self.run.report(Progress("sample", 0))
        return draw(self.data, rates, self.options.seed, turn)

    def sample(self, batch: Batch) -> Sample:
        return Sample.distinct(batch, self.threads, self.data.distortion)

    def importance_sample(self) -> Sample:
        """Half of it goes where a pilot codebook errs, so that rare, costly vectors are seen."""
        if self.is_small:
            return self.sample(self.drawn(SamplingWeights(1), 0))
        pilot = self.sample(self.drawn(SamplingWeights.even(self.data, _PILOT_SIZE), 0))
        codebook = starts.by_splitting(pilot, min(self.k, _PILOT_WORDS), Run(), starts.DOUBLING)
        # If the pilot is coded exactly, all that it missed is rare, and is taken.
        error = pilot.error(codebook) or self.data.cells(codebook).error.sum() or np.inf
        return self.sample(
            self.drawn(SamplingWeights.by_importance(self.data, self.size, error, codebook), 1)
        )

    def quick_start(self) -> tuple[NDArray, float]:
        """A start from an even sample, and the error that this foretells."""
        batch, init = self.drawn(SamplingWeights.even(self.data, self.size), 0), self.options.init
        needs_sample_only = isinstance(init, str) and init != "k-means||"
        with self.data.arranging() if needs_sample_only else nullcontext():
            codebook = self.start(sample := self.sample(batch))
            return codebook, sample.error(codebook)

    def start(self, sample: Sample) -> NDArray:
        init, seed, effort = self.options.init, self.options.seed, EFFORTS[self.options.effort]
        if not isinstance(init, str):
            given = self.data.constrain(init)
            moved = refined(sample, given, effort, seed, self.run)
            # Fitting the sample can undo a start that was good already.
            return min(moved, given, key=lambda codebook: self.data.cells(codebook).error.sum())
        if init == "split":
            return design_locally(sample, self.k, self.options, self.run)
        start = starts.named(init, self.data, sample, self.k, seed, self.run)
        return refined(sample, start, effort, seed, self.run)
