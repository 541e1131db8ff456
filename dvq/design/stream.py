"""A codebook for rows that come in batches, each of which is seen once.

A batch moves each codeword to the mean of all the rows that it has won (MacQueen). That alone never takes a
codeword to where later rows need it. So a summary of the stream is kept, as in BIRCH: a few weighted points
for each cell. Now and then the codebook is designed again on that.
"""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.sampling import Sample
from dvq.design.lloyd import iterate
from dvq.design.moves import bisect
from dvq.design.options import Options
from dvq.design.refine import EFFORTS, refined
from dvq.design.starts import padded
from dvq.engine import Run, Threads
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.measures.batch import for_one_search

_POINTS = {"fast": 8, "default": 16, "best": 32}  # of the summary, for each codeword
_LEAST_POINTS, _MOST_VALUES = 2048, 1 << 23  # Of the summary, which a pickle holds: up to 64 MB.
_HELD = 3  # times the summary's size: so many points and rows are summarised anew
_SURPRISE = 1.05  # An error of so many times the usual says that the rows are of a new kind.
_FAR = 16  # times the usual error, as in a split: one such row may be the first of a small cluster
_SETTLED = 16  # times the summary's size: after so many rows, usual ones are kept only as sums


@dataclass(frozen=True)
class Stream:
    """What is known after some batches, in the search space. A pickled `LBG` holds this."""

    codebook: NDArray  # (k, d)
    mass: NDArray  # (k, 1), or (k, d) under pixel weights: the weight that each codeword has won
    is_given: bool = False  # whether the codewords came from elsewhere
    count: int = 0  # rows
    error: float = 0.0  # about that of all rows
    designed: tuple[float, float] = (0.0, 0.0)  # the weight and the mean error at the last design
    points: tuple[Batch, ...] = ()  # the summary, and the batches since
    sums: tuple[NDArray, NDArray] | None = None  # each cell's mass and centroid, of rows that are in no point
    scatter: float = 0.0  # the error of rows about the points and centroids that stand for them

    @classmethod
    def start(cls, k: int, width: int, options: Options) -> Self:
        if isinstance(options.init, str):
            return cls(np.zeros((k, width)), np.zeros((k, 1)))
        return cls(options.init, np.zeros((k, 1)), is_given=True)

    @classmethod
    def after_fit(cls, codebook: NDArray, mass: NDArray, error: float) -> Self:
        """Each codeword stands for its cell's rows, whose weight is `mass` (k,)."""
        designed, sums = (mass.sum(), error / mass.sum()), (mass[:, None], codebook)
        return cls(codebook, mass[:, None], True, 0, error, designed, (), sums, error)

    @property
    def weight(self) -> float:
        return float(self.mass.mean(axis=1).sum())

    def fed(self, batch: Batch, distortion: Distortion, options: Options, threads: int) -> Self:
        """The stream after one more batch. What it keeps of the rows is a copy."""
        if batch.matrices is not None:
            raise InputError("partial_fit takes no weight function that gives full matrices")
        if batch.weights is not None:
            batch = batch.take(np.flatnonzero(batch.weights))
        if not len(batch.rows):
            return self
        (k, d), (weight, usual) = self.codebook.shape, self.designed
        cells = for_one_search(batch, k).cells(self.codebook)
        added, error, mass = cells.mass.mean(axis=1).sum(), float(cells.error.sum()), self.mass + cells.mass
        moved = distortion.constrain(self.codebook + cells.residual_sums / np.where(mass > 0, mass, 1))
        count = self.count + len(batch.rows)
        stream = replace(self, codebook=moved, mass=mass, count=count, error=self.error + error)
        size = max(min(max(_POINTS[options.effort] * k, _LEAST_POINTS), _MOST_VALUES // d), 4 * k)
        is_usual = error <= _SURPRISE * usual * added
        is_usual &= cells.far_error.max() <= _FAR * usual * added / len(batch.rows)
        if is_usual and self.count >= _SETTLED * size:
            before, centroids = self.sums or (np.zeros((k, 1)), self.codebook)
            both, pull = before + cells.mass, cells.mass * (self.codebook - centroids) + cells.residual_sums
            sums = both, centroids + pull / np.where(both > 0, both, 1)
            return replace(stream, sums=sums, scatter=self.scatter + error)
        stream = replace(stream, points=(*self.points, batch.take(np.arange(len(batch.rows)))))
        held = sum(len(part.rows) for part in stream.points)
        is_due = stream.weight >= 2 * weight or stream.error > _SURPRISE * usual * stream.weight
        is_due &= bool(weight) or not self.is_given or held > 2 * k  # Few rows say little against a start.
        if not is_due and held < _HELD * size:
            return stream
        with closing(Threads(threads)) as pool:
            sample = Sample.distinct(stream._joined(), pool, distortion)
            codebook = stream._designed(sample, options) if is_due else iterate(sample, moved, 1)
            return stream._summarised(sample, codebook, size, is_due)

    def _joined(self) -> Batch:
        if self.sums is None:
            return Batch.join(self.points)
        return Batch.join([_as_points(*self.sums, like=self.points[-1]), *self.points])

    def _designed(self, sample: Sample, options: Options) -> NDArray:
        """A better codebook, whose cells have the labels that most of their rows had."""
        k, before = len(self.codebook), sample.labels(self.codebook)
        if sample.count <= k and not self.is_given:
            codebook = sample.constrain(padded(sample.rows.astype(np.float64), k))
        else:
            # Every effort needs the moves between cells. Transfers of single points gain little.
            effort = EFFORTS["best"] if options.effort == "best" else EFFORTS["default"]._replace(sweeps=0)
            codebook = refined(sample, self.codebook, effort, options.seed, Run())
        return codebook[_matched(before, sample.labels(codebook), sample.weights, k)]

    def _summarised(self, sample: Sample, codebook: NDArray, size: int, is_designed: bool) -> Self:
        cells, labels = sample.cells(codebook), sample.labels(codebook)
        error, points, scatter = self.scatter + float(cells.error.sum()), sample.batch, 0.0
        if sample.count > (_HELD - 1) * size:
            points, scatter = _summary(sample, codebook, labels, size)
        stream = replace(self, codebook=codebook, mass=cells.mass, error=error)
        designed = (self.weight, error / self.weight) if is_designed else self.designed
        return replace(stream, designed=designed, points=(points,), sums=None, scatter=self.scatter + scatter)


def _as_points(mass: NDArray, centroids: NDArray, like: Batch) -> Batch:
    """The cells in use, as rows with the kinds of weight that `like` has."""
    used = mass.any(axis=1)
    rows, weights = centroids[used].astype(np.result_type(like.rows, np.float32)), mass[used].mean(axis=1)
    if like.pixel_weights is None:
        return Batch(rows, weights)
    return Batch(rows, weights, np.broadcast_to(mass[used] / weights[:, None], rows.shape).astype(np.float32))


def _matched(before: NDArray, after: NDArray, weights: NDArray, k: int) -> NDArray:
    """For each of k old labels, a different new one. The pairs that share most weight are matched first."""
    pairs, places = np.unique(before.astype(np.int64) * k + after, return_inverse=True)
    heirs, is_free = np.full(k, -1), np.ones(k, bool)
    for pair in pairs[np.argsort(-np.bincount(places, weights), kind="stable")].tolist():
        old, new = divmod(pair, k)
        if heirs[old] < 0 and is_free[new]:
            heirs[old], is_free[new] = new, False
    heirs[heirs < 0] = np.flatnonzero(is_free)
    return heirs


def _summary(sample: Sample, points: NDArray, labels: NDArray, size: int) -> tuple[Batch, float]:
    """Up to `size` weighted points, from halving the worst cells again and again; and their error."""
    before = 0
    while True:
        cells = sample.batch.cells(labels, points)
        centroids, count = cells.centroids(points), int(np.count_nonzero(cells.count))
        errors = np.maximum(cells.error - (cells.mass * np.square(centroids - points)).sum(axis=1), 0)
        divisible = np.flatnonzero((cells.count > 1) & (errors > 0))
        # The best quarter waits, so that points go where the error is.
        wanted = min(size - count, len(divisible) - len(divisible) // 4)
        if wanted <= 0 or count == before:
            return _as_points(cells.mass, centroids, like=sample.batch), float(errors.sum())
        worst, before = divisible[np.argsort(-errors[divisible], kind="stable")[:wanted]], count
        places = np.full(len(points), -1, np.int32)
        places[worst] = np.arange(wanted)
        places = places[labels]
        halves = bisect(sample, places, centroids[worst], cells.far[worst] - centroids[worst], 1)[1]
        normals = halves[:, 1] - halves[:, 0]
        borders = np.einsum("md,md->m", halves[:, 0] + normals / 2, normals)
        beyond = (places >= 0) & (np.einsum("nd,nd->n", sample.rows, normals[places]) > borders[places])
        labels = np.where(beyond, len(points) + places, labels)
        centroids[worst] = halves[:, 0]
        points = np.vstack([centroids, halves[:, 1]])
