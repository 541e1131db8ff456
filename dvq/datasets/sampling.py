"""Weighted samples of a training set, on which the driver tries moves without a round trip."""

import functools
import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.engine import Partitions, Threads
from dvq.engine.grouping import GroupedRows, Rows
from dvq.engine.reduction import Sum
from dvq.errors import InputError
from dvq.kernels.forms import compact, frozen
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion

_MIN_SPREAD = 1e-140  # Below this, squared distances vanish in float64.


class SamplingWeights(NamedTuple):
    """The chance that a vector is drawn: flat + weight * (by_weight + by_error * its squared error)."""

    flat: float
    by_weight: float = 0.0
    by_error: float = 0.0
    codebook: NDArray | None = None  # whose errors those are

    @classmethod
    def even(cls, data: Dataset, size: float) -> "SamplingWeights":
        """For about `size` vectors: half by count, and half by weight."""
        count, weight = data.census
        return cls(size / 2 / count, size / 2 / weight)

    @classmethod
    def by_importance(
        cls, data: Dataset, size: float, error: float, codebook: NDArray | None = None
    ) -> "SamplingWeights":
        """For about `size` vectors: half are `even`, and half go where a codebook of this `error` errs."""
        return cls.even(data, size / 2)._replace(by_error=size / 2 / error, codebook=codebook)

    def pick(
        self, uniform: NDArray, weights: NDArray | None, errors: NDArray | float
    ) -> tuple[NDArray, NDArray]:
        """The places of the vectors that these `uniforms` draw, and their weights over their chances."""
        rate = self.by_weight + self.by_error * errors
        chances = self.flat + rate if weights is None else (self.flat + weights * rate) * (weights > 0)
        picks = np.flatnonzero(uniform < chances)
        chances = np.minimum(np.broadcast_to(chances, len(uniform))[picks], 1)
        return picks, (1 if weights is None else weights[picks]) / chances


def uniforms(start: int, count: int, *seed: int) -> NDArray:
    """A number in [0, 1) for each row from `start` on: one stream for a set, however it is partitioned."""
    return np.random.Generator(np.random.PCG64(seed).advance(start)).random(count)


def _draw(partition: Partition, rates: SamplingWeights, seed: tuple[int, ...]) -> list[Batch]:
    errors = 0.0 if rates.codebook is None else partition.nearest(rates.codebook)[1]
    count, weights = partition.weights()
    picks, weights = rates.pick(uniforms(partition.start, count, *seed), weights, errors)
    return [partition.take(picks)._replace(weights=weights)]


def draw(data: Dataset, rates: SamplingWeights, *seed: int) -> Batch:
    """Vectors drawn independently, and weighted so that sums over them estimate sums over the set."""
    return Batch.join(data.reduce(_draw, rates, seed))


def draw_up_to(data: Dataset, size: float, *seed: int) -> Batch:
    """All the vectors if they are no more than `size`, or else about so many."""
    rates = SamplingWeights(1) if data.census[0] <= size else SamplingWeights.even(data, size)
    return draw(data, rates, *seed)


def _distinct(batch: Batch) -> Batch:
    """Equal rows merged and all sorted, so that neither order nor repetition matters."""
    rows = compact(batch.rows + 0.0 if batch.rows.dtype.kind == "f" else batch.rows)  # -0.0 becomes 0.0.
    weights = np.ones(len(rows)) if batch.weights is None else batch.weights
    if batch.pixel_weights is not None or batch.matrices is not None:
        return batch._replace(rows=rows, weights=weights)
    _, firsts, groups = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], True, True)
    return Batch(rows[firsts], np.bincount(groups, weights))


class _Loaded(NamedTuple):
    """The recipe of a partition that is in memory already."""

    partition: Partition
    nbytes: int = 0

    def load(self, *given: NDArray) -> Partition:
        return self.partition


class Sample(Dataset):
    """Batches of a dataset that the driver holds, and works on with its own threads."""

    def __init__(self, batches: Sequence[Batch], distortion: Distortion, threads: Threads) -> None:
        if not (count := sum(len(batch.rows) for batch in batches)):
            raise InputError("every vector has zero weight")
        self._batches, self.distortion, self.count, self.threads = batches, distortion, count, threads
        self.vector_bytes = sum(array[:1].nbytes for array in batches[0].arrays if array is not None)
        self.is_euclidean = batches[0].pixel_weights is None and batches[0].matrices is None
        self.cluster, self.local_threads = threads, threads.local_threads
        starts = accumulate((len(batch.rows) for batch in batches), initial=0)
        self._partitions = [Partition(batch._replace, next(starts)) for batch in batches]
        self._last: tuple[NDArray, CellStatistics] | None = None

    @classmethod
    def distinct(cls, batch: Batch, threads: Threads, distortion: Distortion | None = None) -> "Sample":
        """The distinct rows of a batch, each with a weight: what starts and moves work on."""
        distortion = distortion or Distortion((), batch.rows.shape[1])
        rows = (batch := _distinct(batch) if len(batch.rows) else batch).rows
        count = min(1 << max(0, rows.size.bit_length() - 15) // 3, len(rows))
        spans = pairwise(len(rows) * part // max(count, 1) for part in range(count + 1))
        sample = cls([batch.take(slice(a, b)) for a, b in spans], distortion, threads)
        if rows.dtype == np.float64 and 0 < np.ptp(rows, axis=0).max() < _MIN_SPREAD:
            raise InputError(f"the vectors differ by less than {_MIN_SPREAD:g}: rescale the data")
        sample.batch = batch
        return sample

    @cached_property
    def batch(self) -> Batch:
        """All of the sample."""
        return Batch.join(self._batches)

    @cached_property
    def rows(self) -> NDArray:
        return compact(self.batch.rows)

    @cached_property
    def weights(self) -> NDArray:
        """One for each row. Unless the sample `is_euclidean`, they only approximate its measure."""
        _, weights, by_pixel, *_ = self.batch
        weights = np.ones(self.count) if weights is None else weights
        return frozen(weights if by_pixel is None else weights * by_pixel.mean(axis=1), np.float64)

    def reduce(self, function: Callable[..., Sum], *arguments: object) -> Sum:
        tasks = [(partition, *arguments) for partition in self._partitions]
        return functools.reduce(operator.add, self.threads.submit(function, tasks))

    def grouped(self, rows_of: Callable[[Partition], Rows], firsts: NDArray, nbytes: int) -> GroupedRows:
        recipes = [_Loaded(partition) for partition in self._partitions]
        return GroupedRows(Partitions(self.threads, recipes), rows_of, firsts, nbytes)

    def cells(self, codebook: NDArray) -> CellStatistics:
        if self._last is None or self._last[0] is not codebook:
            self._last = codebook, super().cells(codebook)
        return self._last[1]

    def error(self, codebook: NDArray) -> float:
        return float(self.cells(codebook).error.sum())

    def labels(self, codebook: NDArray) -> NDArray:
        """The nearest codeword of each row."""
        self.cells(codebook)
        return np.concatenate([partition.labels(codebook) for partition in self._partitions])
