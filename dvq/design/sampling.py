"""Weighted samples of a training set, on which the driver tries moves without a round trip."""

import functools
import operator
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.partition import Partition
from dvq.design.training_set import TrainingSet
from dvq.engine import Threads
from dvq.errors import InputError
from dvq.kernels.forms import compact, frozen
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch

_MIN_SPREAD = 1e-140  # Below this, squared distances vanish in float64.


class SamplingWeights(NamedTuple):
    """A vector of weight w, at the distance e from `codebook`, is drawn with the chance a + w (b + c e)."""

    a: float
    b: float = 0.0
    c: float = 0.0
    codebook: NDArray | None = None

    @classmethod
    def even(cls, training: TrainingSet, size: float) -> "SamplingWeights":
        """For about `size` vectors: half by count, and half by weight."""
        count, weight = training.census
        return cls(size / 2 / count, size / 2 / weight)


def _draw(partition: Partition, odds: SamplingWeights, seed: tuple[int, ...]) -> list[Batch]:
    errors = 0.0 if odds.codebook is None else partition.nearest(odds.codebook)[1]
    count, weights = partition.weights()
    # One stream for the whole set, so that a vector's luck does not depend on the partitions.
    luck = np.random.Generator(np.random.PCG64(seed).advance(partition.start)).random(count)
    chances = odds.b + odds.c * errors
    chances = odds.a + chances if weights is None else (odds.a + weights * chances) * (weights > 0)
    picks = np.flatnonzero(luck < chances)
    drawn, chances = partition.take(picks), np.minimum(np.broadcast_to(chances, count)[picks], 1)
    return [drawn._replace(weights=(1 if drawn.weights is None else drawn.weights) / chances)]


def draw(training: TrainingSet, odds: SamplingWeights, *seed: int) -> Batch:
    """Vectors drawn independently, and weighted so that sums over them estimate sums over the set."""
    return Batch.join(training.reduce(_draw, odds, seed))


def _distinct(batch: Batch) -> Batch:
    """Equal rows merged and all sorted, so that neither order nor repetition matters."""
    rows = compact(batch.rows + 0.0 if batch.rows.dtype.kind == "f" else batch.rows)  # -0.0 becomes 0.0.
    weights = np.ones(len(rows)) if batch.weights is None else batch.weights
    if batch.pixel_weights is not None or batch.matrices is not None:
        return batch._replace(rows=rows, weights=weights)
    _, firsts, groups = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], True, True)
    return Batch(rows[firsts], np.bincount(groups, weights))


class Sample:
    """Weighted vectors in the driver, searched by its threads."""

    def __init__(self, batch: Batch, threads: Threads, constrain: Callable[[NDArray], NDArray]) -> None:
        if not len(batch.rows):
            raise InputError("every vector has zero weight")
        batch = _distinct(batch)
        self.rows, self.constrain, self._threads = frozen(batch.rows, batch.rows.dtype), constrain, threads
        if self.rows.dtype == np.float64 and 0 < np.ptp(self.rows, axis=0).max() < _MIN_SPREAD:
            raise InputError(f"the vectors differ by less than {_MIN_SPREAD:g}: rescale the data")
        # Whether the distance is a weight a vector times the Euclidean one. If not, `weights` approximate it.
        self.is_euclidean = batch.pixel_weights is None and batch.matrices is None
        scale = 1 if batch.pixel_weights is None else batch.pixel_weights.mean(axis=1)
        self.weights = frozen(np.multiply(batch.weights, scale), np.float64)  # type: ignore[arg-type]
        count = min(1 << max(0, self.rows.size.bit_length() - 15) // 3, len(self.rows))
        spans = pairwise(len(self.rows) * part // count for part in range(count + 1))
        self._parts = threads.submit(Batch.vectors, [(batch.take(slice(a, b)),) for a, b in spans])
        self._last: tuple[NDArray, CellStatistics] | None = None

    def cells(self, codebook: NDArray) -> CellStatistics:
        """The statistics of one Lloyd iteration."""
        if self._last is None or self._last[0] is not codebook:
            parts = self._threads.submit(lambda part: part.cells(codebook), [(part,) for part in self._parts])
            self._last = codebook, functools.reduce(operator.add, parts)
        return self._last[1]

    def error(self, codebook: NDArray) -> float:
        return float(self.cells(codebook).error.sum())

    def labels(self, codebook: NDArray) -> NDArray:
        """The nearest codeword of each row."""
        self.cells(codebook)
        return np.concatenate([part.last_labels() for part in self._parts])
