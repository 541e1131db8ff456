"""The design of one codebook: a start and trial moves on a sample, then Lloyd's iteration on everything."""

import logging
import operator
import warnings
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.datasets.sampling import Sample, SamplingWeights, draw
from dvq.design import starts
from dvq.design.lloyd import lloyd
from dvq.design.loop import Fit
from dvq.design.method import BATCH_TOL, LARGE_CODEWORDS, Choice, Method, Shape, choose
from dvq.design.minibatch.design import Unsuited, by_mini_batches, with_codebook
from dvq.design.options import Options
from dvq.design.plan import plan_design
from dvq.design.refine import EFFORTS, refined, sample_size, transferred
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.errors import DvqWarning
from dvq.kernels.search.rounded import RoundedVectors, middle_of
from dvq.measures import Batch

_PILOT_SIZE, _PILOT_WORDS = 4096, 16
_START_ROWS = 4  # For each codeword, in the sample of a start that mini-batches follow.
_COMPARED_ROWS = 8192  # They tell errors apart that differ by a few tenths of a per cent.
_PART_ROWS = 4096  # Of the whole set in the driver, for each of its threads.
_LOG = logging.getLogger("dvq")


def design_codebook(data: Dataset, k: int, options: Options, run: Run, scattered: bool = False) -> Fit:
    """A codebook of k words. A design that needs several calls this once in each of its stages.

    With `scattered`, a codebook that several regions have designed stays on the workers, as `Scattered`.
    """
    shape = Shape(data.count, data.distortion.width, k, data.is_euclidean)
    choice = choose(shape, options)
    if choice.has_batches and not run.has("batches") and (run.has("start") or run.has("lloyd")):
        choice = Choice(Method.EXACT, "its checkpoint is in the middle of that")
    level = logging.INFO if k >= LARGE_CODEWORDS else logging.DEBUG  # A scheme has many small codebooks.
    _LOG.log(level, "Designing %s codewords by %s", f"{k:,}", choice)
    if choice.method is Method.LLOYD:
        return lloyd(data, data.constrain(options.init), options.max_iter, 0, run)
    with closing(Threads(data.local_threads)) as threads:
        design = _Design(data, k, options, run, threads)
        if choice.has_batches:
            plan_design(shape, choice, options, data.cluster.members(), data.vector_bytes, 0).check()
            is_last = options.tol >= BATCH_TOL and choice.method is Method.MINI_BATCHES
            fit = run.stage("batches", lambda: design.batches(scattered and is_last))
            if isinstance(fit, dict):
                return design.finished(with_codebook(fit, data, scattered and is_last), choice.method)
            # Version 2 of the checkpoint kept no reason.
            _LOG.info("Designing them instead by %s", Choice(Method.EXACT, fit or "its checkpoint says so"))
        return design.fit()


def design_locally(sample: Sample, k: int, options: Options, run: Run) -> NDArray:
    """A codebook for vectors that the driver holds."""
    effort = EFFORTS[options.effort]
    start = starts.by_splitting(sample, k, run, effort.growth)
    return refined(sample, start, effort, options.seed, run)


def sample_for(data: Dataset, k: int, options: Options, run: Run, threads: Threads) -> Sample:
    """The sample on which a design of k codewords would start."""
    return _Design(data, k, options, run, threads).by_error()


def measured(data: Dataset, fit: Fit, labels: bool = False) -> tuple[Fit, list[NDArray]]:
    """An estimated fit with exact figures, from one more pass; and, if asked, each partition's labels."""
    codebook = fit["design"]["codebook"]
    counts, error, found = data.streamed().reduce(_measure, codebook, labels)
    return _exact(data, fit, counts, error), found


def _exact(data: Dataset, fit: Fit, counts: NDArray, error: float) -> Fit:
    distortion = error / data.census[1] / data.distortion.width
    return {**fit, "counts": counts, "error": error, "distortion": distortion, "estimated": False}


class _Measured(NamedTuple):
    counts: NDArray
    error: float
    labels: list[NDArray]

    def __add__(self, other: Any) -> Any:
        return _Measured(*map(operator.add, self, other))


def _measure(partition: Partition, codebook: NDArray, keep: bool) -> _Measured:
    (count, weights), (labels, errors) = partition.weights(), partition.nearest(codebook)
    weights = np.ones(count) if weights is None else weights
    counts = np.bincount(labels[weights > 0], minlength=len(codebook))
    return _Measured(counts, float(np.sum(weights * errors)), [labels] * keep)


def warn_of_unused(fit: Fit) -> None:
    """Tell the user if the data has fewer distinct vectors than there are codewords."""
    used, k = np.count_nonzero(fit["counts"]), len(fit["counts"])
    if used < k and fit["error"] == 0:
        message = f"the data has only {used} distinct vectors, so {k - used} of the {k} codewords are unused"
        warnings.warn(message, DvqWarning, stacklevel=3)


@dataclass
class _Design:
    data: Dataset
    k: int
    options: Options
    run: Run
    threads: Threads

    def batches(self, scattered: bool) -> Fit | str:
        """The fit by mini-batches, or why there is none. A checkpoint keeps either."""
        data, k, (init, seed), start = self.data, self.k, (self.options.init, self.options.seed), None
        if not isinstance(init, str):
            start = data.constrain(init)
        elif not self.options.grows:
            sample = self.sample(self.few(_START_ROWS * k))
            start = self.run.stage("start", lambda: starts.named(init, sample, sample, k, seed, self.run))
        try:
            return by_mini_batches(data, k, self.options, self.run, scattered, start)
        except Unsuited as reason:
            return str(reason)

    def finished(self, fit: Fit, method: Method) -> Fit:
        """What follows mini-batches."""
        data, options, run, codebook = self.data, self.options, self.run, fit["design"]["codebook"]
        is_due = options.tol < BATCH_TOL
        if method is Method.TRANSFERS:
            fit = run.stage("transfers", partial(self.after_transfers, fit))
            codebook = fit["design"]["codebook"]
            is_due |= not fit["counts"].all()
        if not isinstance(options.init, str) and self.is_better(
            given := data.constrain(options.init), codebook
        ):
            _LOG.info(
                "Mini-batches did not improve on the given codewords, so Lloyd's iteration starts at those"
            )
            codebook, is_due = given, True
        return lloyd(data, codebook, options.max_iter, options.tol, run) if is_due else fit

    def after_transfers(self, fit: Fit) -> Fit:
        """With exact figures, since the sample is the whole set."""
        batch, options = self.few(self.data.count), self.options
        parts = [batch.take(slice(at, at + _PART_ROWS)) for at in range(0, len(batch.rows), _PART_ROWS)]
        sample = Sample(parts, self.data.distortion, self.threads)
        codebook = transferred(
            sample, fit["design"]["codebook"], EFFORTS[options.effort], options.seed, self.run
        )
        cells = sample.cells(codebook)
        return _exact(
            self.data, fit | {"design": {"codebook": codebook}}, cells.count, float(cells.error.sum())
        )

    def is_better(self, codebook: NDArray, other: NDArray) -> bool:
        """Whether it codes a sample with less error."""
        batch = self.few(_COMPARED_ROWS)
        vectors = RoundedVectors(batch.rows, middle_of(other))
        return bool(np.sum(batch.weights * (vectors.nearest(codebook)[1] - vectors.nearest(other)[1])) < 0)

    def few(self, size: int) -> Batch:
        """About so many vectors, for which no worker keeps a partition."""
        return draw(self.data.streamed(), SamplingWeights.up_to(self.data, size), self.options.seed, 7)

    def fit(self) -> Fit:
        options, run = self.options, self.run
        if options.effort != "fast" or self.is_small:
            start = run.stage("start", lambda: self.start(self.by_error()))
            return lloyd(self.data, start, options.max_iter, options.tol, run)
        # An even sample needs no search of the whole set, but can miss a small, far cluster.
        start, expected = run.stage("start", self.quick_start)
        fit = lloyd(self.data, start, 1, options.tol, run)
        if fit["error"] > 1.5 * expected or not fit["counts"].all():
            start = run.stage("again", lambda: self.start(self.by_error()))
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

    def by_error(self) -> Sample:
        """Half of the sample goes where a pilot codebook errs, so that rare, costly vectors are seen."""
        if self.is_small:
            return self.sample(self.drawn(SamplingWeights(1), 0))
        pilot = self.sample(self.drawn(SamplingWeights.even(self.data, _PILOT_SIZE), 0))
        codebook = starts.by_splitting(pilot, min(self.k, _PILOT_WORDS), Run(), 2)
        # If the pilot is coded exactly, all that it missed is rare, and is taken.
        error = pilot.error(codebook) or self.data.cells(codebook).error.sum() or np.inf
        rates = SamplingWeights.even(self.data, self.size / 2)._replace(
            c=self.size / 2 / error, codebook=codebook
        )
        return self.sample(self.drawn(rates, 1))

    def quick_start(self) -> list[Any]:
        batch, init = self.drawn(SamplingWeights.even(self.data, self.size), 0), self.options.init
        needs_sample_only = isinstance(init, str) and init != "k-means||"
        with self.data.arranging() if needs_sample_only else nullcontext():
            sample = self.sample(batch)
            return [codebook := self.start(sample), sample.error(codebook)]

    def start(self, sample: Sample) -> NDArray:
        (init, seed), effort = (self.options.init, self.options.seed), EFFORTS[self.options.effort]
        if not isinstance(init, str):
            given = self.data.constrain(init)
            moved = refined(sample, given, effort, seed, self.run)
            # Fitting the sample can undo a start that was good already.
            return min(moved, given, key=lambda codebook: self.data.cells(codebook).error.sum())
        if init == "split":
            return design_locally(sample, self.k, self.options, self.run)
        return refined(
            sample, starts.named(init, self.data, sample, self.k, seed, self.run), effort, seed, self.run
        )
