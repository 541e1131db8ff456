"""A region: its state between rounds, and its steps within one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch import splits
from dvq.design.minibatch.allocation import Lots, Offer
from dvq.design.minibatch.averages import Cells, averaged
from dvq.design.minibatch.borders import Border, BorderWords, ForeignRows, reach_of
from dvq.design.minibatch.lists import Lists, Seen, lists_of, revised
from dvq.design.minibatch.pilot import Atlas
from dvq.design.minibatch.schedule import Schedule
from dvq.design.minibatch.shards import RegionRows
from dvq.design.minibatch.sums import BatchStatistics, ShardSums, draw_counts
from dvq.engine import Threads
from dvq.kernels.sums.batches import ERROR, RANK_BINS, UTILITY, Draw

_GROWTH_EXTRAS = 48  # The least: as many as the search scores at once.
_FIRST_EXTRAS = 8  # times the codewords of an average group
_MOST_UTILITY = 64  # times a cell's mean error. That of one far vector would else make every list long.
_SHOWN_WORDS, _SHOWN_COUNTS = 256, 128  # What the dashboard draws: of all regions, and of each.


class Settings(NamedTuple):
    """What all tasks of a design share."""

    atlas: Atlas
    schedule: Schedule
    tail: float
    seed: int
    constrain: Callable[[NDArray], NDArray]

    def generator(self, taken: int, region: int) -> np.random.Generator:
        """For the growth or move of a region, after the step that so many came before."""
        return np.random.default_rng([self.seed, 6, taken, region])


def _first_extras(k: int, g: int) -> float:
    return float(max(_FIRST_EXTRAS * k / g, _GROWTH_EXTRAS))


class Region(NamedTuple):
    """What a region remembers between rounds: of its k cells, and of its g groups."""

    cells: Cells
    firsts: NDArray  # (g,) the next row to draw
    extras: NDArray  # (g,) a list's codewords beyond those at home
    by_rank: NDArray  # (g, RANK_BINS) utility by place on the list, since that was made
    foreign: ForeignRows | None = None
    idle: splits.Idle | None = None  # if a move is due
    sent: NDArray | None = None  # if a meeting is due: the centroids at the last one

    @classmethod
    def of(cls, stored: "Region") -> "Region":
        """With its names, which it loses if it comes from a checkpoint."""
        cells, firsts, extras, by_rank, foreign, idle, sent = stored
        return cls(
            Cells(*cells),
            firsts,
            extras,
            by_rank,
            foreign and ForeignRows(*foreign),
            idle and splits.Idle(*idle),
            sent,
        )

    @classmethod
    def first(cls, words: NDArray, g: int, rng: np.random.Generator) -> "Region":
        """With these float32 codewords, for g groups."""
        (k, d), zeros = words.shape, np.zeros(len(words))
        axes = rng.choice(np.array([-1, 1], np.float32), (k, d)) / np.float32(math.sqrt(d))
        cells = Cells(words, zeros, zeros, axes, zeros, np.zeros((k, 2)), zeros, np.zeros((k, 2)))
        return cls(cells, np.zeros(g, np.int64), np.full(g, _first_extras(k, g)), np.zeros((g, RANK_BINS)))

    def _whole(self) -> tuple[Cells, NDArray]:
        """Its cells, with spreads as if measured on their foreign rows too; and the shares that were."""
        shares = self.foreign.own_shares(self.cells) if self.foreign else np.ones(len(self.cells.mass))
        return self.cells._replace(spread=self.cells.spread / shares), shares

    def with_idle(self, spare: bool, seen: Seen | None = None) -> "Region":
        """Ready for a move. See `idle_codewords`."""
        return self._replace(idle=splits.idle_codewords(self._whole()[0], spare, seen))

    def offer(self) -> Offer:
        """Before growth, or before a move if it has its `idle` codewords."""
        gains, k = splits.GAIN * np.sort(self._whole()[0].spread)[::-1], len(self.cells.mass)
        if self.idle is None:
            return Offer(Lots.of(gains), Lots.of(gains[:0]))
        return Offer(Lots.of(gains[: k // 4]), Lots.of(self.cells.utility[self.idle.cells]))

    def moved(self, change: int, rng: np.random.Generator) -> "Region":
        """With its idle codewords moved, and `change` more of them."""
        (cells, shares), idle = self._whole(), self.idle or splits.idle_codewords(self.cells, spare=False)
        cells, numbers = splits.moved(cells, idle, change, rng)
        cells = cells._replace(spread=cells.spread * shares[numbers])
        foreign = self.foreign and self.foreign.after_moves(cells, numbers)
        return self._replace(cells=cells, foreign=foreign, idle=None)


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
    offer: Offer
    reach: NDArray  # (g,) see `reach_of`
    counts: NDArray  # vectors in its cells: a few quantiles
    words: NDArray  # a few of its codewords


def codebook_of(settings: Settings, cells: Cells) -> NDArray:
    return np.asarray(settings.constrain(cells.means), np.float32)


class Steps:
    """A region during one round."""

    def __init__(
        self, settings: Settings, order: Round, rows: RegionRows, region: Region, threads: Threads
    ) -> None:
        self.settings, self.order, self.region, self.threads = settings, order, region, threads
        self.centres, self.sizes = rows.centres, np.diff(rows.bounds)
        self._sums = [ShardSums(shard) for shard in rows.shards()]
        self._border: Border | None = None
        self._totals: list[NDArray] = []
        if order.due is None or settings.schedule.steps[order.due].borders:
            self.lists = self._own_lists()
        else:
            self.renew(order.due, order.taken - 1, order.change)

    def _own_lists(self) -> Lists:
        codebook = codebook_of(self.settings, self.region.cells)
        return lists_of(self.centres, codebook, self.region.extras, self.threads)

    def look_across(self, received: Sequence[BorderWords], reach: NDArray) -> Border:
        """Let the rows choose these codewords of the other regions too."""
        codebook = codebook_of(self.settings, self.region.cells)
        self._border = Border(self.settings.atlas, received, len(codebook))
        self.lists = self._border.widened(self.centres, codebook, self.lists, reach)
        return self._border

    def renew(self, turn: int, taken: int, change: int | None) -> None:
        """The growth or move after a step, and new lists. With no `change`, the region keeps its share."""
        schedule, region = self.settings.schedule, self.region
        step, k = schedule.steps[turn], len(region.cells.mass)
        rng = self.settings.generator(taken, self.order.region)
        if step.grows:
            share = min(max(round(step.size * len(self.sizes) / schedule.groups), k), 2 * k)
            size = share if change is None else k + change
            region = region._replace(cells=splits.grown(region.cells, size, rng))
            if step.size == schedule.steps[-1].size:
                extras = _first_extras(step.size, schedule.groups)
                region = region._replace(extras=np.full(len(self.sizes), extras))
        elif step.moves:
            region = region.moved(change or 0, rng)
        self.region = region
        self.lists = self._own_lists()

    def _draw(self, turn: int) -> Draw:
        schedule, sizes = self.settings.schedule, self.sizes
        step = schedule.steps[turn]
        # While the codebook grows, each codeword should see enough rows, wherever it is.
        shares, whole = (self.lists.homes, schedule.size_at(turn)) if step.rate == 1 else (sizes, schedule.n)
        counts = draw_counts(shares * (step.rows / whole), sizes)
        scales = (sizes / np.maximum(counts, 1)).astype(np.float32)
        # A checkpoint's groups may differ a little from these.
        firsts = self.region.firsts % np.maximum(sizes, 1)
        return Draw(firsts, counts, scales, self.lists.lists, self.lists.ends)

    def step(self, turn: int) -> None:
        """One mini-batch."""
        region, step, draw = self.region, self.settings.schedule.steps[turn], self._draw(turn)
        cells, k = region.cells, len(region.cells.mass)
        codebook, means = codebook_of(self.settings, cells), cells.means
        axes = cells.axes[: k * step.axes]
        if border := self._border:
            is_plain, means = codebook is means, border.appended("means", means)
            codebook = means if is_plain else border.appended("codebook", codebook)
            axes = border.appended("axes", axes) if step.axes else axes  # Foreign spreads are not used.
        tasks = [(sums, draw, codebook, means, axes) for sums in self._sums]
        pieces, ranks = zip(*self.threads.submit(ShardSums.__call__, tasks), strict=True)
        statistics = BatchStatistics(len(codebook), pieces)
        self._totals.append(statistics.totals.sum(axis=1))
        if self._border:
            self._border.add(statistics)
        if step.rate and region.foreign:
            with_foreign = BatchStatistics(len(codebook), (*pieces, region.foreign.sums(cells.means)))
            cells = averaged(cells, with_foreign, step, self.threads)
        elif step.rate:
            cells = averaged(cells, statistics, step, self.threads)
        extras, by_rank = region.extras, region.by_rank + np.concatenate(ranks)
        if step.lists and not step.grows:
            error, utility = statistics.totals[ERROR].sum(), statistics.totals[UTILITY]
            utility = np.minimum(utility, _MOST_UTILITY * error / k).sum()
            tail = self.settings.tail * step.tail * error / (utility or 1)
            extras = revised(extras, by_rank, np.diff(self.lists.ends), tail, k)
        firsts = (draw.firsts + draw.counts) % np.maximum(self.sizes, 1)
        self.region = Region(cells, firsts, extras, by_rank * (not step.lists), region.foreign)

    def report(self, turn: int) -> Report:
        """After the round's last step. It also finds the idle codewords, if a move is due."""
        schedule, cells = self.settings.schedule, self.region.cells
        step, k = schedule.steps[turn], len(cells.mass)
        if step.moves and not step.borders:
            self.region = self.region.with_idle(spare=schedule.regions > 1)
        reach = np.zeros(0, np.float32)
        if [step.borders for step in schedule.steps[turn : turn + 2]] == [False, True]:
            reach = reach_of(self.centres, codebook_of(self.settings, cells), self._own_lists())
        shown = np.linspace(0, k - 1, min(k, -(-_SHOWN_WORDS // schedule.regions))).astype(int)
        counts = np.sort(cells.scatter[:, 0])[np.linspace(0, k - 1, _SHOWN_COUNTS).astype(int)]
        return Report(np.array(self._totals), k, self.region.offer(), reach, counts, cells.means[shown])
