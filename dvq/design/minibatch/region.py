"""The tasks of one region. Each takes the region's state and gives a new one, so any may run twice."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch import moves
from dvq.design.minibatch.allocation import Lots
from dvq.design.minibatch.averages import Cells, averaged
from dvq.design.minibatch.borders import Border, ForeignRows, absorbed, border_words, reach_of
from dvq.design.minibatch.lists import Lists, lists_of, revised
from dvq.design.minibatch.pilot import Atlas
from dvq.design.minibatch.schedule import Schedule
from dvq.design.minibatch.shards import RegionRows
from dvq.design.minibatch.shrinkage import shrunk
from dvq.design.minibatch.sums import BatchStatistics, shard_sums
from dvq.engine import Threads
from dvq.engine.backends.scratch import Part, read_parts
from dvq.kernels.forms import frozen
from dvq.kernels.sums.batches import COLUMNS, ERROR, RANK_BINS, UTILITY, Draw, add_rows

_LEAST_DRAW = 16  # Rows from each group in each step, so that a small group's codewords are judged fairly.
_GROWTH_EXTRAS = 48
_FIRST_EXTRAS = 8  # times the codewords of an average group
_SHOWN_WORDS, _SHOWN_COUNTS = 256, 128  # What the dashboard draws: of all regions, and of each.


class Settings(NamedTuple):
    """What all tasks of a design share."""

    atlas: Atlas
    schedule: Schedule
    tail: float
    seed: int
    constrain: Callable[[NDArray], NDArray]


class Region(NamedTuple):
    """What a region remembers between rounds: of its k cells, and of its g groups."""

    cells: Cells
    firsts: NDArray  # (g,) the next row to draw
    extras: NDArray  # (g,) a list's codewords beyond those at home
    by_rank: NDArray  # (g, RANK_BINS) utility by place on the list, since that was made
    foreign: ForeignRows | None = None
    idle: moves.Idle | None = None  # if a move is due
    sent: NDArray | None = None  # if a meeting is due: the centroids at the last one

    @classmethod
    def of(cls, stored: tuple[Any, ...]) -> "Region":
        """From a region, or from the plain tuples of a checkpoint."""
        cells, firsts, extras, by_rank, foreign, idle, sent = stored
        return cls(
            Cells(*cells),
            firsts,
            extras,
            by_rank,
            foreign and ForeignRows(*foreign),
            idle and moves.Idle(*idle),
            sent,
        )

    @classmethod
    def first(cls, centres: NDArray, rng: np.random.Generator) -> "Region":
        """A codeword at each centre."""
        (g, d), zeros = centres.shape, np.zeros(len(centres))
        axes = rng.choice(np.array([-1, 1], np.float32), (g, d)) / np.float32(math.sqrt(d))
        cells = Cells(centres, zeros, zeros, axes, zeros, np.zeros((g, 2)), zeros, np.zeros((g, 2)))
        return cls(cells, np.zeros(g, np.int64), zeros + _GROWTH_EXTRAS, np.zeros((g, RANK_BINS)))


class Round(NamedTuple):
    """The driver's order to one region."""

    region: int
    turn: int  # its first step in the schedule
    taken: int  # how many steps came before, with those that were repeated
    due: int | None  # the step whose growth or move awaited the meeting
    change: int  # how many codewords the region wins by that, or loses
    threads: int


class Report(NamedTuple):
    """What the driver learns of a region in one round."""

    totals: NDArray  # (steps, COLUMNS) over its rows, in each step
    size: int  # its codewords
    gains: Lots  # of splitting its cells
    utilities: Lots  # of its idle codewords
    reach: NDArray  # (g,) see `reach_of`
    counts: NDArray  # vectors in its cells: a few quantiles
    words: NDArray  # a few of its codewords


def _codebook(settings: Settings, cells: Cells) -> NDArray:
    return np.asarray(settings.constrain(cells.means), np.float32)


class _Steps:
    """A region during one round."""

    def __init__(
        self, settings: Settings, order: Round, rows: RegionRows, region: Region, threads: Threads
    ) -> None:
        self.settings, self.order, self.region, self.threads = settings, order, region, threads
        self.centres, self.sizes, self.shards = rows.centres, np.diff(rows.bounds), rows.shards()
        self.foreign_words = rows.centres[:0]
        self.lists = Lists(*[np.zeros(0)] * 3)

    def relist(self) -> None:
        codebook = _codebook(self.settings, self.region.cells)
        self.lists = lists_of(self.centres, codebook, self.region.extras, self.threads)

    def resize(self, turn: int, taken: int, change: int | None) -> None:
        """The growth or move after a step. With no `change` from the driver, the region keeps its share."""
        schedule, region = self.settings.schedule, self.region
        step, k = schedule.steps[turn], len(region.cells.mass)
        rng = np.random.default_rng([self.settings.seed, 6, taken, self.order.region])
        if step.grows:
            share = min(max(round(step.size * len(self.sizes) / schedule.groups), k), 2 * k)
            size = share if change is None else k + change
            region = region._replace(cells=moves.grown(region.cells, size, rng))
            if step.size == schedule.steps[-1].size:
                extras = max(_FIRST_EXTRAS * step.size / schedule.groups, _GROWTH_EXTRAS)
                region = region._replace(extras=np.full(len(self.sizes), extras))
        elif step.moves:
            idle = region.idle or moves.idle_codewords(region.cells, spare=False)
            region = region._replace(cells=moves.moved(region.cells, idle, change or 0, rng), idle=None)
        self.region = region

    def _draw(self, turn: int) -> Draw:
        schedule, sizes = self.settings.schedule, self.sizes
        step = schedule.steps[turn]
        # While the codebook grows, each codeword should see enough rows, wherever it is.
        shares, whole = (self.lists.homes, schedule.size_at(turn)) if step.rate == 1 else (sizes, schedule.n)
        counts = np.minimum(np.maximum(np.ceil(shares * (step.rows / whole)), _LEAST_DRAW), sizes)
        scales = (sizes / np.maximum(counts, 1)).astype(np.float32)
        return Draw(self.region.firsts, counts.astype(np.int64), scales, self.lists.lists, self.lists.ends)

    def step(self, turn: int, both: NDArray) -> BatchStatistics:
        """One mini-batch. `both` (2, k + f, d) has the foreign codewords after room for the region's own."""
        region, step, draw = self.region, self.settings.schedule.steps[turn], self._draw(turn)
        cells, k = region.cells, len(region.cells.mass)
        codebook, means = _codebook(self.settings, cells), cells.means
        if len(self.foreign_words):
            both[0, :k], both[-1, :k] = codebook, means
            codebook, means = both[0], both[-1]
        model = codebook, means, cells.axes if step.axes else cells.axes[:0]
        pieces, ranks = zip(
            *self.threads.submit(shard_sums, [(x, draw, *model) for x in self.shards]), strict=True
        )
        statistics = BatchStatistics(len(codebook), pieces)
        if step.rate and region.foreign:
            with_foreign = BatchStatistics(len(codebook), (*pieces, region.foreign.sums(cells.means)))
            cells = averaged(cells, with_foreign, step, self.threads)
        elif step.rate:
            cells = averaged(cells, statistics, step, self.threads)
        extras, by_rank = region.extras, region.by_rank + np.concatenate(ranks)
        if step.lists and not step.grows:
            error, utility = statistics.totals[ERROR].sum(), statistics.totals[UTILITY].sum()
            tail = self.settings.tail * error / (utility or 1)
            extras = revised(extras, by_rank, np.diff(self.lists.ends), tail, k)
        firsts = (region.firsts + draw.counts) % np.maximum(self.sizes, 1)
        self.region = Region(cells, firsts, extras, by_rank * (not step.lists), region.foreign)
        return statistics

    def report(self, turn: int, totals: list[NDArray]) -> Report:
        schedule, cells = self.settings.schedule, self.region.cells
        k, gains, idle = len(cells.mass), np.sort(cells.spread)[::-1], moves.Idle(np.zeros(0, int), 0)
        if schedule.steps[turn].moves:
            idle, gains = moves.idle_codewords(cells, spare=schedule.regions > 1), gains[: k // 4]
            self.region = self.region._replace(idle=idle)
        reach = np.zeros(0, np.float32)
        if (
            not schedule.steps[turn].borders
            and schedule.steps[turn + 1 : turn + 2]
            and schedule.steps[turn + 1].borders
        ):
            self.relist()
            reach = reach_of(self.centres, _codebook(self.settings, cells), self.lists)
        shown = np.linspace(0, k - 1, min(k, -(-_SHOWN_WORDS // schedule.regions))).astype(int)
        counts = np.sort(cells.scatter[:, 0])[np.linspace(0, k - 1, _SHOWN_COUNTS).astype(int)]
        lots = Lots.of(moves.GAIN * gains), Lots.of(cells.utility[idle.cells])
        return Report(np.array(totals), k, *lots, reach, counts, cells.means[shown])


def advance(
    settings: Settings, order: Round, rows: Part, state: Part | None, words: Sequence[Part], reach: NDArray
) -> tuple[list[Any], Report]:
    """The steps of one round. It keeps the new state, what `finish` needs, and its sums for each region.

    `words` are those that the other regions have for this one, if it looks across its borders.
    """
    own, schedule = rows.read(), settings.schedule
    rng = np.random.default_rng([settings.seed, 5, order.region])
    region = Region.of(state.read()) if state else Region.first(own.centres, rng)
    turns, totals = range(order.turn, schedule.round_end(order.turn)), []
    with closing(Threads(order.threads)) as threads:
        steps = _Steps(settings, order, own, region, threads)
        if order.due is not None:
            steps.resize(order.due, order.taken - 1, order.change)
        steps.relist()
        border, both = Border(settings.atlas, read_parts(words)) if words else None, np.zeros(0)
        if border:
            codebook, steps.foreign_words = _codebook(settings, steps.region.cells), border.words
            steps.lists = border.widened(own.centres, codebook, steps.lists, reach)
            both = np.stack(
                [np.concatenate([codebook, border.words])] * (1 + (codebook is not region.cells.means))
            )
            k, residuals = len(codebook), np.zeros_like(both[0])
            foreign, ones = np.zeros((COLUMNS, len(residuals))), frozen(np.ones(len(residuals)), np.float32)
        for turn in turns:
            statistics = steps.step(turn, both)
            totals.append(statistics.totals.sum(axis=1))
            if border:
                foreign += statistics.totals
                for piece in statistics.pieces:
                    touched = frozen(piece.cells, np.int32), frozen(piece.residuals, np.float32)
                    add_rows(residuals, *touched, ones, k, len(residuals))
            if schedule.steps[turn].lists and turn != turns[-1]:
                steps.resize(turn, order.taken + turn - order.turn, None)
                steps.relist()
        report = steps.report(turns[-1], totals)
    sums = border.sums(foreign[:, k:], residuals[k:], len(turns)) if border else []
    near = (steps.foreign_words, steps.lists) if turns.stop == len(schedule.steps) else None
    return [steps.region._replace(sent=region.cells.means if border else None), near, *sums], report


def _after(settings: Settings, state: Part, sums: Sequence[Part], share: float) -> Region:
    region = Region.of(state.read())
    if region.sent is None:
        return region
    received = read_parts(sums)
    cells, foreign = absorbed(
        region.cells, region.sent, region.foreign, received, settings.atlas.centres, share
    )
    return region._replace(cells=cells, foreign=foreign, sent=None)


def meet(
    settings: Settings, number: int, state: Part, sums: Sequence[Part], share: float, reach: NDArray
) -> tuple[list[Any], None]:
    """Take in the other regions' sums. It keeps the new state, and its codewords for each region."""
    region = _after(settings, state, sums, share)
    return [region, *border_words(settings.atlas, number, _codebook(settings, region.cells), reach)], None


def finish(
    settings: Settings, state: Part, sums: Sequence[Part], share: float, near: Part, threads: int
) -> tuple[list[NDArray], tuple[NDArray, float]]:
    """Take in the last sums, shrink, and keep the codewords.

    The summary is each cell's mass, and what the shrinkage adds to the error of the centroids.
    """
    cells, (foreign, lists) = _after(settings, state, sums, share).cells, near.read()
    with closing(Threads(threads)) as pool:
        codebook = settings.constrain(shrunk(cells, foreign, lists, pool))
    added = float(cells.mass @ np.square(codebook - cells.means).sum(axis=1))
    return [np.asarray(codebook, np.float32)], (cells.mass.astype(np.float32), added)
