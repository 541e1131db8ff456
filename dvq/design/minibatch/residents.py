"""Where each region lives: its rows stay on one worker, and its tasks go to them."""

import math
import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

from dvq.design.minibatch.pilot import Atlas
from dvq.design.minibatch.shards import RegionRows, Survey, join_region
from dvq.engine import Cluster, Run
from dvq.engine.backends.cluster import Member, Tasks
from dvq.engine.backends.scratch import Produced, Producer, ScratchLost, ScratchPart
from dvq.engine.grouping import GroupedRows
from dvq.engine.placement import placement
from dvq.engine.recovery import retry_on_loss
from dvq.engine.run import Progress

_Result = TypeVar("_Result")
_Summary = TypeVar("_Summary")


class Residents:
    """The regions' rows on the workers. They move only when workers come or go."""

    def __init__(self, cluster: Cluster, run: Run, atlas: Atlas, grouped: GroupedRows) -> None:
        self.cluster, self._run, self._atlas, self._grouped = cluster, run, atlas, grouped
        self.count = len(atlas.shards)
        self.rows: dict[int, ScratchPart[RegionRows]] = {}
        self.surveys: dict[int, Survey] = {}
        self.workers: list[str] = []
        self.threads: list[int] = []  # That each region's task may use.
        self._members: list[Member] = []  # When the regions were last placed.
        self._longest: dict[str, float] = {}  # By their name, the seconds of the last tasks.
        self.seconds = [0.0] * self.count
        self.progress = 0  # Set by the caller. It tells a new loss from one that keeps coming back.
        cluster.request_threads(f"regions-{id(self)}", self.count)

    def close(self) -> None:
        self.cluster.request_threads(f"regions-{id(self)}", 0)
        self.rows.clear()
        self._grouped.keep_only(())

    def settle(self) -> None:
        """Give each region a worker, and bring it the rows that it lacks."""
        if len(self.rows) < self.count:
            self._cut()
        members, before = self.cluster.members(), self._members
        if members == before and len(self.rows) == self.count:
            return
        homes = [self.rows[at].place if at in self.rows else None for at in range(self.count)]
        # Begun at random, so that jobs of few regions do not all choose the same workers.
        first, self._members = secrets.randbelow(len(members)), []
        self.workers = placement(self._atlas.costs.tolist(), members[first:] + members[:first], homes)
        threads, tenants = {member.address: member.threads for member in members}, Counter(self.workers)
        self.threads = [-(-threads[worker] // tenants[worker]) for worker in self.workers]
        if moving := [at for at in range(self.count) if homes[at] != self.workers[at]]:
            self._cut()
            tasks, workers = [self._joining(at) for at in moving], [self.workers[at] for at in moving]
            for index, outcome in self.cluster.produce(join_region, tasks, "join", workers):
                self.rows[moving[index]], self.surveys[moving[index]] = outcome.kept, outcome.summary
        if self.cluster.in_process:  # Elsewhere the pieces stay, so that a lost region needs no new pass.
            self._grouped.keep_only(())
        self._members = members

    def _joining(self, region: int) -> tuple[object, ...]:
        atlas, groups = self._atlas, self._atlas.groups_of(region)
        return self._grouped.pieces(region), int(groups.start), atlas.centres[groups], atlas.shards[region]

    def _cut(self) -> None:
        for done, total in self._grouped.cut():
            self._run.report(Progress("group the rows", done, total))

    def survey(self) -> Survey:
        """Of all regions."""
        self.retry_on_loss(self.settle)
        rows, errors, noises = zip(*(self.surveys[at] for at in range(self.count)), strict=True)
        return Survey(sum(rows), sum(errors), sum(noises))

    def each(
        self, function: Producer[_Result, _Summary], tasks: Tasks, ended: Callable[[int], None] | None = None
    ) -> Sequence[Produced[_Result, _Summary]]:
        """One task for each region, where it lives."""
        outcomes, name = {}, function.__name__
        seconds = self._longest.get(name, max(self._longest.values(), default=math.inf))
        for at, outcome in self.cluster.produce(function, tasks, name, self.workers, seconds):
            outcomes[at] = outcome
            self.seconds[at] += outcome.seconds
            if ended:
                ended(at)
        self._longest[name] = max(outcome.seconds for outcome in outcomes.values())
        return [outcomes[at] for at in range(self.count)]

    def retry_on_loss(
        self, work: Callable[[], _Result], rewind: Callable[[ScratchLost], None] | None = None
    ) -> _Result:
        """The result of `work()`, which is called again after each loss of scratch data."""

        def recover(lost: ScratchLost) -> None:
            survivors = self.cluster.survivors(lost)
            self.rows = {at: rows for at, rows in self.rows.items() if rows.place in survivors}
            self._grouped.keep_only(survivors)
            if rewind:
                rewind(lost)

        return retry_on_loss(work, recover, lambda: self.progress)
