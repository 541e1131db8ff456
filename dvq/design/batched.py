"""The method of mini-batches, with the start that comes before them and the exact steps that may follow."""

import logging
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.datasets.sampling import Sample, draw_up_to
from dvq.design import starts
from dvq.design.lloyd import lloyd
from dvq.design.loop import Design, Fit, with_design
from dvq.design.method import BATCH_TOL, Method
from dvq.design.minibatch.pipeline import NO_REASON, InParts, Unsuited, by_mini_batches, codewords_of
from dvq.design.options import Options
from dvq.design.refine import EFFORTS, transferred
from dvq.design.scattered import Scattered, ScatteredDesign
from dvq.engine import Run, Threads
from dvq.kernels.search.rounded import RoundedVectors, middle_of
from dvq.measures import Batch

_START_ROWS = 4  # For each codeword, in the sample of a named start. Mini-batches then mend it.
_COMPARED_ROWS = 8192  # They tell errors apart that differ by a few tenths of a per cent.
_PART_ROWS = 4096  # Of the whole set in the driver, for each of its threads.


def design_by_batches(
    data: Dataset, k: int, options: Options, run: Run, method: Method, scattered: bool
) -> Fit[Design] | Fit[ScatteredDesign] | str:
    """A codebook of k words, or why the data needs the exact method. A checkpoint keeps either."""
    scattered &= (
        options.tol >= BATCH_TOL and method is Method.MINI_BATCHES
    )  # Else the driver goes on with it.

    def attempt() -> Fit[Design] | Fit[InParts] | str:
        try:
            return by_mini_batches(data, k, options, run, scattered, _start(data, k, options, run))
        except Unsuited as reason:
            return str(reason)

    if not isinstance(fit := run.stage("batches", attempt), dict):
        return fit or NO_REASON
    if isinstance(codebook := codewords_of(fit["design"], len(fit["counts"]), data), Scattered):
        if scattered:
            return with_design(fit, ScatteredDesign(codebook=codebook))
        codebook = codebook.gathered(data.cluster)
    return _finished(data, with_design(fit, Design(codebook=codebook)), options, run, method)


def _drawn(data: Dataset, size: int, options: Options) -> Batch:
    """About so many vectors, for which no worker keeps a partition."""
    return draw_up_to(data.streamed(), size, options.seed, 7)


def _start(data: Dataset, k: int, options: Options, run: Run) -> NDArray | None:
    """None if the mini-batches are to grow the codebook."""
    if not isinstance(init := options.init, str):
        return data.constrain(init)

    def named() -> NDArray:
        with closing(Threads(data.local_threads)) as threads:
            sample = Sample.distinct(_drawn(data, _START_ROWS * k, options), threads, data.distortion)
            return starts.named(init, sample, sample, k, options.seed, run)

    return None if options.grows else run.stage("start", named)


def _finished(data: Dataset, fit: Fit[Design], options: Options, run: Run, method: Method) -> Fit[Design]:
    iterates = options.tol < BATCH_TOL
    if method is Method.TRANSFERS:
        fit = run.stage("transfers", partial(_after_transfers, data, fit, options, run))
        iterates |= not fit["counts"].all()
    codebook = fit["design"]["codebook"]
    if not isinstance(options.init, str):
        given = data.constrain(options.init)
        if _is_better(given, codebook, _drawn(data, _COMPARED_ROWS, options)):
            logging.getLogger("dvq").info(
                "Mini-batches did not improve on the given codewords, so Lloyd's iteration starts at those"
            )
            codebook, iterates = given, True
    return lloyd(data, codebook, options.max_iter, options.tol, run) if iterates else fit


def _after_transfers(data: Dataset, fit: Fit[Design], options: Options, run: Run) -> Fit[Design]:
    """With exact figures, since the sample is the whole set."""
    batch = _drawn(data, data.count, options)
    parts = [batch.take(slice(at, at + _PART_ROWS)) for at in range(0, len(batch.rows), _PART_ROWS)]
    with closing(Threads(data.local_threads)) as threads:
        sample = Sample(parts, data.distortion, threads)
        codebook = transferred(sample, fit["design"]["codebook"], EFFORTS[options.effort], options.seed, run)
        cells = sample.cells(codebook)
    return _exact(data, with_design(fit, Design(codebook=codebook)), cells.count, float(cells.error.sum()))


def _is_better(codebook: NDArray, other: NDArray, sample: Batch) -> bool:
    vectors = RoundedVectors(sample.rows, middle_of(other))
    return bool(np.sum(sample.weights * (vectors.nearest(codebook)[1] - vectors.nearest(other)[1])) < 0)


def measured(data: Dataset, fit: Fit[Design], labels: bool = False) -> tuple[Fit[Design], list[NDArray]]:
    """An estimated fit with exact figures, from one more pass; and, if asked, each partition's labels."""
    found = data.streamed().reduce(_measure, fit["design"]["codebook"], labels)
    return _exact(data, fit, found.counts, found.error), found.labels


def _exact(data: Dataset, fit: Fit[Design], counts: NDArray, error: float) -> Fit[Design]:
    distortion = error / data.census[1] / data.distortion.width
    return {**fit, "counts": counts, "error": error, "distortion": distortion, "estimated": False}


@dataclass(frozen=True)
class _Measured:
    counts: NDArray
    error: float
    labels: list[NDArray]

    def __add__(self, other: "_Measured") -> "_Measured":
        return _Measured(self.counts + other.counts, self.error + other.error, self.labels + other.labels)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (self.counts, *self.labels))


def _measure(partition: Partition, codebook: NDArray, keep: bool) -> _Measured:
    (count, weights), (labels, errors) = partition.weights(), partition.nearest(codebook)
    weights = np.ones(count) if weights is None else weights
    counts = np.bincount(labels[weights > 0], minlength=len(codebook))
    return _Measured(counts, float(np.sum(weights * errors)), [labels] * keep)
