"""The design: groups from a pilot sample, growth by splitting, then mini-batches with moving averages."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dvq.design.dataset import Dataset
from dvq.design.loop import Design, Fit, Stopping, minimize
from dvq.design.minibatch import plan
from dvq.design.minibatch.averages import Cells, averaged
from dvq.design.minibatch.lists import Lists, lists_of, revised
from dvq.design.minibatch.moves import grown, move
from dvq.design.minibatch.shards import MAX_DISTANCE, Pilot, Shards, sharded
from dvq.design.minibatch.shrinkage import shrunk
from dvq.design.minibatch.sums import BatchStatistics, batch_statistics
from dvq.design.options import Options
from dvq.design.sampling import Sample, SamplingWeights, draw
from dvq.design.starts import by_splitting
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.kernels.sums.batches import RANK_BINS, UTILITY, Draw

_PILOT_ROWS = 32  # For each group.
_MISSED = 2  # times the pilot's error: if the whole set has more, the pilot missed a far cluster
_MOST_NOISE = 0.25  # The share of the error that may be due to rounding. Beyond it, the search is too coarse.
_LEAST_DRAW = 16  # Rows from each group in each step, so that a small group's codewords are judged fairly.
# On well-separated clusters, moves may still be due when their time is over. The last round is then repeated.
_WORTH_A_ROUND, _SPARE_EPOCHS = 1e-3, 4  # The share of the error that its sure moves must gain.
_GROWTH_EXTRAS = 48
_FIRST_EXTRAS = 8  # times the codewords of an average group


def by_mini_batches(data: Dataset, k: int, options: Options, run: Run, threads: Threads) -> Fit | None:
    """A codebook of k words, or None where the measure or the data needs the exact search."""
    data, effort = data.streamed(), plan.EFFORTS[options.effort]
    if data.census[0] < 4 * k:
        return None
    size = plan.sample_size(data.census[0], data.distortion.width, k, effort)
    count = plan.group_count(size, k)
    rates = SamplingWeights.even(data, _PILOT_ROWS * max(count, 32))
    for last in (False, True):
        run.report(Progress("sample", 0))
        # Stored, since the lists belong to these groups, and another processor might find others.
        find = partial(_pilot, data, rates, count, options.seed, threads)
        if (found := run.stage("second pilot" if last else "pilot", find)) is None:
            return None
        pilot = Pilot(*found)
        run.report(Progress("shuffle", 0))
        with sharded(data, pilot, size, options.seed) as shards:
            if not np.isfinite(shards.error):
                return None
            if last or shards.error < _MISSED * pilot.error:
                return _Design(data, shards, k, options, threads).fit(run)
        rates = rates._replace(c=_PILOT_ROWS * count / shards.error, codebook=pilot.centres)
    raise AssertionError


def _pilot(
    data: Dataset, rates: SamplingWeights, count: int, seed: int, threads: Threads
) -> list[Any] | None:
    """The fields of a `Pilot`, or None where the sample does not suit the 8-bit search."""
    sample = Sample.distinct(draw(data, rates, seed, 0), threads)
    if not sample.is_euclidean or sample.count < 4 * count:
        return None
    centres = by_splitting(sample, count, Run(), 2)
    cells = sample.cells(centres)
    error, used = float(cells.error.sum()), cells.count > 0
    distance = error / data.census[1]
    # float32 must resolve a hundredth of a group's deviation, wherever that group lies.
    fine = np.square(centres).sum(axis=1).max() * np.finfo(np.float32).eps ** 2 < 1e-4 * distance
    usable = fine and 1 / MAX_DISTANCE < distance < MAX_DISTANCE
    return [centres[used], cells.count[used], error] if usable else None


@dataclass
class _Design:
    """Its `Design` holds the fields of `Cells` and of `Lists`, and those that `_start` adds."""

    data: Dataset
    shards: Shards
    k: int
    options: Options
    threads: Threads

    def __post_init__(self) -> None:
        n, self.effort = int(self.shards.sizes.sum()), plan.EFFORTS[self.options.effort]
        self.epochs = plan.epoch_count(
            n, self.data.distortion.width, self.k, self.effort, self.options.max_iter
        )
        # Rounds may be repeated for a few more epochs, as far as `max_iter` allows.
        self.spare_steps = min(_SPARE_EPOCHS, self.options.max_iter - self.epochs - 1) * plan.STEPS_AN_EPOCH
        self.steps = plan.schedule(n, len(self.shards.sizes), self.k, self.epochs)

    def fit(self, run: Run) -> Fit | None:
        last, shards = len(self.steps) - 1, self.shards
        stop = Stopping(0, last, monotone=True, left=lambda design: last - int(design["turn"]))
        fit = minimize(run, "mini-batch", self._start(), self._statistics, self._solve, stop)
        cells, (count, weight) = _cells(fit["design"]), self.data.census
        # The last epoch's steps have seen each row once, and have hardly moved the codewords.
        error = np.append(fit["design"]["errors"], fit["error"]).mean() * shards.unit
        if shards.noise > _MOST_NOISE * error:
            return None
        lists = Lists(*(fit["design"][name] for name in Lists._fields))
        codebook = self.data.constrain(shrunk(cells, lists, self.threads))
        # Errors were taken from the centroids, not from the codewords.
        error += (
            shards.unit * float(cells.mass @ np.square(codebook - cells.means).sum(axis=1)) - shards.noise
        )
        return Fit(
            design={"codebook": self.data.constrain(codebook.astype(np.float64))},
            counts=np.ceil(cells.mass * (count / cells.mass.sum())).astype(np.int64),
            error=float(error),
            distortion=float(error / weight / codebook.shape[1]),
            iterations=math.ceil(self.epochs + (fit["iterations"] - last) / plan.STEPS_AN_EPOCH),
            estimated=True,
        )

    def _start(self) -> Design:
        centres, rng = self.shards.centres, np.random.default_rng([self.options.seed, 5])
        (g, d), zeros = centres.shape, np.zeros(len(centres))
        axes = rng.choice(np.array([-1, 1], np.float32), (g, d)) / np.float32(math.sqrt(d))
        cells = Cells(centres, zeros, zeros, axes, zeros, np.zeros((g, 2)), zeros, np.zeros((g, 2)))
        extras = zeros + _GROWTH_EXTRAS
        own = {
            "turn": np.array(0),
            "errors": np.zeros(0),
            "firsts": np.zeros(g, np.int64),
            "extras": extras,
            "by_rank": np.zeros((g, RANK_BINS)),
        }
        own |= self._named(cells)
        return own | lists_of(centres, own["codebook"], extras, self.threads)._asdict()

    def _named(self, cells: Cells) -> Design:
        """A checkpoint holds the centroids only where they are not the codewords."""
        codebook, named = self.data.constrain(cells.means), cells._asdict()
        named["codebook"] = (
            named.pop("means") if codebook is cells.means else np.asarray(codebook, np.float32)
        )
        return named

    def _draw(self, design: Design) -> Draw:
        step, sizes = self.steps[int(design["turn"])], self.shards.sizes
        # While the codebook grows, each codeword should see enough rows, wherever it is.
        shares = design["homes"] if step.rate == 1 else sizes
        counts = np.minimum(np.maximum(np.ceil(shares * (step.rows / shares.sum())), _LEAST_DRAW), sizes)
        scales = (sizes / np.maximum(counts, 1)).astype(np.float32)
        return Draw(design["firsts"], counts.astype(np.int64), scales, design["lists"], design["ends"])

    def _statistics(self, design: Design) -> BatchStatistics:
        cells, step = _cells(design), self.steps[int(design["turn"])]
        model = design["codebook"], cells.means, cells.axes if step.axes else cells.axes[:0]
        statistics: BatchStatistics = self.shards.partitions.reduce(
            batch_statistics, self._draw(design), *model
        )
        return statistics

    def _solve(self, design: Design, statistics: BatchStatistics, taken: int) -> Design:
        turn, rng = int(design["turn"]), np.random.default_rng([self.options.seed, 6, taken])
        step = self.steps[turn]
        cells = averaged(_cells(design), statistics, step, self.threads)
        extras, by_rank = design["extras"], design["by_rank"] + statistics.by_rank
        if step.size > len(cells.mass):
            cells = grown(cells, step.size, rng)
            if step.size == self.k:
                extras = np.full(len(extras), max(_FIRST_EXTRAS * self.k / len(extras), _GROWTH_EXTRAS))
        elif step.lists:
            tail = self.effort.tail * statistics.error.sum() / (statistics.totals[UTILITY].sum() or 1)
            extras = revised(extras, by_rank, np.diff(design["ends"]), tail, self.k)
        pays = step.moves and move(cells, rng) > _WORTH_A_ROUND * statistics.error.sum()
        if pays and taken - turn < self.spare_steps:
            turn -= step.again
        firsts = (design["firsts"] + self._draw(design).counts) % np.maximum(self.shards.sizes, 1)
        own = {
            "turn": np.array(turn + 1),
            "errors": np.append(design["errors"], statistics.error.sum())[1 - plan.STEPS_AN_EPOCH :],
            "firsts": firsts,
            "extras": extras,
            "by_rank": by_rank * (not step.lists),
        }
        own |= self._named(cells)
        if step.lists:
            return own | lists_of(self.shards.centres, own["codebook"], extras, self.threads)._asdict()
        return own | {name: design[name] for name in Lists._fields}


def _cells(design: Design) -> Cells:
    return Cells(design.get("means", design["codebook"]), *(design[name] for name in Cells._fields[1:]))
