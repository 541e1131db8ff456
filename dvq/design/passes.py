"""The loop that designs with memory or structure share: search, sum the cells, improve, and keep the best.

A design grows on an excerpt that the driver holds, and is then refined on the whole set.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from dvq.design.lbg import design_locally
from dvq.design.lloyd import mean_error
from dvq.design.options import Options
from dvq.design.partition import Partition
from dvq.design.refine import EFFORTS
from dvq.design.sampling import Sample, SamplingWeights, draw
from dvq.design.training_set import TrainingSet
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.kernels.forms import compact, frozen
from dvq.kernels.sums.cells import CellStatistics, empty_sums, summed
from dvq.kernels.sums.tally import tally
from dvq.measures import Batch
from dvq.pictures.serpentine import scans

Design = dict[str, Any]  # Arrays, one of them `codebook`; and `distortion`, once that is known.
Search = Callable[[Batch], CellStatistics]
_Sum = TypeVar("_Sum")

_EXCERPT_VALUES = 1 << 24
_PARTS = 8
_RUN = 64  # Successive blocks that an excerpt of sequences takes together.


def check_diagonal(batch: Batch) -> None:
    if batch.matrices is not None:
        raise InputError("a weight function that gives full matrices needs the memoryless scheme")


def cells_of(batch: Batch, labels: NDArray, codebook: NDArray) -> CellStatistics:
    """The statistics of rows that have these labels, whether or not their codewords are the nearest."""
    (k, d), by_pixel, rows = codebook.shape, batch.pixel_weights is not None, compact(batch.rows)
    weights = frozen(np.zeros(0) if batch.weights is None else batch.weights, np.float64)
    pixel_weights = frozen(np.zeros((0, d)) if batch.pixel_weights is None else batch.pixel_weights, "f4")
    sums = empty_sums(k, d, by_pixel)
    tally(rows, weights, pixel_weights, 0, len(rows), labels.astype("f4"), frozen(codebook, "f8"), sums)
    return summed(sums, rows)


def _search(partition: Partition, search: Search) -> CellStatistics:
    return search(partition.batch)


def _runs(partition: Partition, chance: float, seed: int) -> list[Batch]:
    """Stretches of a partition's scans, joined into one."""
    batch = partition.batch
    if chance >= 1:
        return [batch]
    order = np.concatenate(list(scans(batch.grids)))
    luck = np.random.default_rng([seed, partition.start]).random(-(-len(order) // _RUN))
    picks = order[(luck < chance).repeat(_RUN)[: len(order)]]
    return [batch.take(picks)._replace(grids=((1, len(picks)),))] if len(picks) else []


@dataclass(frozen=True)
class Passes:
    """Passes over a training set, or over the `parts` of an excerpt of it."""

    training: TrainingSet
    options: Options
    run: Run
    parts: list[Batch] | None = None
    threads: Threads | None = None

    @contextmanager
    def excerpt(self, words: int, sequences: bool) -> Iterator["Passes"]:
        """Enough of the set for so many codewords: stretches of the scan, or else single vectors."""
        training, options = self.training, self.options
        # Neighbours are alike, so sequences need more vectors to show as much.
        size = EFFORTS[options.effort].size(words) * (4 if sequences else 1)
        size = max(min(size, _EXCERPT_VALUES // training.distortion.width), 16 * words, 32 * _RUN)
        self.run.report(Progress("sample", 0))
        if sequences:
            found = training.reduce(_runs, size / training.count, options.seed)
            groups = np.array_split(np.arange(len(found)), min(len(found), _PARTS))
            parts = [Batch.join(found[at] for at in group) for group in groups]
        else:
            odds = SamplingWeights(1) if training.census[0] <= size else SamplingWeights.even(training, size)
            if not len((batch := draw(training, odds, options.seed, 0)).rows):
                raise InputError("every vector has zero weight")
            step = max(-(-len(batch.rows) // _PARTS), 1 << 14)
            parts = [batch.take(slice(at, at + step)) for at in range(0, len(batch.rows), step)]
        check_diagonal(parts[0])
        with closing(Threads(training.dataset.cluster.local_threads)) as threads:
            yield Passes(training, options, self.run, parts, threads)

    @property
    def batch(self) -> Batch:
        """All of an excerpt."""
        assert self.parts is not None
        return Batch.join(self.parts)

    def lbg(self, batch: Batch, k: int) -> NDArray:
        """A memoryless codebook for vectors that were derived from an excerpt."""
        assert self.threads is not None
        stride = max(len(batch.rows) // EFFORTS[self.options.effort].size(k), 1)
        sample = Sample(batch.take(slice(None, None, stride)), self.threads, np.asarray)
        self.run.report(Progress("start", 0))
        return design_locally(sample, k, self.options, Run())

    def total(self, search: Callable[[Batch], _Sum]) -> _Sum:
        """One pass: the sum of `search` over all batches."""
        if self.parts is None or self.threads is None:
            return cast(_Sum, self.training.reduce(_search, search))
        return cast(_Sum, reduce(add, self.threads.submit(search, [(part,) for part in self.parts])))

    def best(
        self,
        name: str,
        start: Design,
        search: Callable[[Design], Search],
        improve: Callable[[Design, CellStatistics, int], Design],
        patience: int = 2,
        least: int = 0,
        most: int | None = None,
    ) -> Design:
        """The best design of a series, in which a pass can be worse than the one before.

        `improve` also gets the pass's number. After `least` passes, the series ends when `patience` in a row
        have not gained the share `tol`.
        """
        tol, most = self.options.tol, least + self.options.max_iter if most is None else most

        def step(state: dict[str, Any]) -> tuple[dict[str, Any], bool]:
            design, best, turn = state["next"], state["best"], state["turn"] + 1
            cells = self.total(search(design))
            design = design | {"distortion": (distortion := mean_error(cells))}
            gained = best is None or distortion < (1 - tol) * best["distortion"] or turn < least
            misses = 0 if gained else state["misses"] + 1
            done = turn >= most or distortion == 0 or misses >= patience
            total = turn if done else min(most, max(turn, least) + patience + turn // 4)
            vectors, codebook = int(cells.count.sum()), design["codebook"]
            usage = cells.count if len(cells.count) == len(codebook) else None
            self.run.report(Progress(name, turn, total, distortion, vectors, usage, codebook))
            best = design if best is None or distortion < best["distortion"] else best
            following = None if done else improve(design, cells, turn)
            return {"next": following, "best": best, "turn": turn, "misses": misses}, done

        first: dict[str, Any] = {"next": start, "best": None, "turn": -1, "misses": 0}
        return dict(self.run.loop(name, first, step)["best"])


def recentred(codebook: NDArray, cells: CellStatistics, sizes: NDArray) -> NDArray:
    """Centroids. An empty cell takes a copy of one of the worst in its group, moved towards its far side."""
    centroids, starts = cells.centroids(codebook), np.cumsum([0, *sizes])
    for group in np.unique(starts.searchsorted(np.flatnonzero(cells.count == 0), "right") - 1):
        members = np.arange(starts[group], starts[group + 1])
        empty, donors = members[cells.count[members] == 0], members[cells.count[members] > 1]
        donors = donors[np.argsort(-cells.error[donors], kind="stable")[: len(empty)]]
        centroids[empty[: len(donors)]] = (centroids[donors] + cells.far[donors]) / 2
    return centroids
