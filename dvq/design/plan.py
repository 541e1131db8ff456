"""What a design would do, and what that takes, before any of it is done."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dvq.datasets.partition import MOST_VALUES, row_spans
from dvq.design.method import BATCH_TOL, Choice, Method, Shape
from dvq.design.minibatch import schedule
from dvq.design.minibatch.pilot import PILOT_ROWS
from dvq.design.options import Options
from dvq.design.refine import sample_size
from dvq.engine.backends.cluster import Member
from dvq.engine.backends.scratch import KEPT_SHARE
from dvq.engine.grouping import TASK_BYTES
from dvq.errors import InputError

_IDLE_BYTES, _WARM_BYTES = 200_000_000, 320_000_000  # A worker with its libraries; and with its kernels too.
_SMALL_BYTES = 1 << 24  # A design that needs less is not the cause if a worker is short of memory.
_PAUSE_SHARE = 0.8  # Of its limit: there a Dask worker stops taking tasks.
# A region sees the codewords of so many others, each of which goes out as bytes and may come back as a sum.
_NEIGHBOURS_EXPONENT = 0.45  # Of the number of regions; fitted to SIFT descriptors.
_BORDER_FIELDS = 20  # Bytes beside each of those vectors, on average.


class Stage(NamedTuple):
    name: str
    passes: str  # over the data
    moved: int | None  # bytes between processes, if that is known
    each: bool = False  # whether that is for each pass


class Work(NamedTuple):
    """The bytes that one task needs."""

    least: int  # With less it surely fails.
    usual: int

    def limit(self, tasks: int) -> int:
        """A worker's memory that would do for so many at once."""
        work = tasks * self.usual
        return math.ceil(max((_WARM_BYTES + work) / _PAUSE_SHARE, work / (_PAUSE_SHARE - KEPT_SHARE)))


def _size(nbytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= size:
            return (
                f"{math.ceil(10 * nbytes / size) / 10:g} {unit}"
                if nbytes < 10 * size
                else f"{math.ceil(nbytes / size)} {unit}"
            )
    return f"{nbytes:.0f} bytes"


@dataclass(frozen=True, repr=False)
class DesignPlan:
    """What `train` returns with ``plan=True``. It is meant to be printed; its bytes are estimates."""

    shape: Shape
    choice: Choice
    stages: Sequence[Stage]
    members: Sequence[Member]
    work: Work
    tasks: int  # The most that run at once, on all workers.
    kept: int  # The bytes that all workers keep, where they have room.
    overflow: str  # What becomes of the rest.

    def _tasks_on(self, member: Member) -> int:
        return min(member.threads, -(-self.tasks * member.threads // sum(x.threads for x in self.members)))

    def check(self) -> None:
        """Refuse a design that cannot fit a worker's memory."""
        for member in self.members:
            need = (tasks := self._tasks_on(member)) * self.work.least
            if need > _SMALL_BYTES and member.memory < _IDLE_BYTES + need:
                who = f"the worker {member.address}" if member.address else "this machine"
                fewer = f", or {_size(self.work.limit(1))} with one thread" if tasks > 1 else ""
                raise InputError(
                    f"a design of {self.shape.k:,} codewords does not fit in memory: {who} has "
                    f"{_size(member.memory)}, and {_size(self.work.limit(tasks))} would do{fewer}"
                )

    def __repr__(self) -> str:
        (n, d, k, _), members = self.shape, self.members
        threads, is_local = sum(member.threads for member in members), not members[0].address
        rows = [("stage", "passes over the data", "bytes to move")]
        for name, passes, moved, each in self.stages:
            rows.append(
                (name, passes, "varies" if moved is None else _size(moved) + " a pass" * (each and moved > 0))
            )
        widths = [max(len(row[at]) for row in rows) for at in range(2)]
        needed = max(self.work.limit(self._tasks_on(member)) for member in members)
        who, least = "this process" if is_local else len(members), min(member.memory for member in members)
        lines = [
            f"Plan: {k:,} codewords for {n:,} vectors of {d:,} components",
            f"Method: {self.choice}",
            f"Workers: {who}, with {threads} thread{'s' * (threads > 1)}\n",
            *(f"{name:{widths[0]}}  {passes:{widths[1]}}  {moved}" for name, passes, moved in rows),
            f"\nMemory for each worker: {_size(needed)} will do, of {_size(least)}",
            f"With room, each also keeps {_size(self.kept / len(members))}; the rest {self.overflow}",
        ]
        return "\n".join(lines)


def plan_design(
    shape: Shape, choice: Choice, options: Options, members: Sequence[Member], vector_bytes: int, surveys: int
) -> DesignPlan:
    """`surveys` passes come first, for the measure and the weights. A kept vector takes `vector_bytes`."""
    (n, d, k, _), workers = shape, len(members) * bool(members[0].address)
    partitions, word = len(row_spans(n, d)), 8 * d
    stages = [Stage("survey the measure and the weights", str(surveys), 0)] * bool(surveys)
    read, sums = min(MOST_VALUES, n * d) * 4, k * word
    tasks = min(partitions, sum(member.threads for member in members))
    # The codebook goes to each worker, and each task's sums come back.
    lloyd = Stage(
        "Lloyd's iteration", f"up to {options.max_iter + 1}", (workers + tasks * bool(workers)) * sums, True
    )
    exact = Work(2 * sums, 3 * read + 6 * sums)
    if choice.has_batches:
        more, work, regions, kept = _by_regions(shape, options, workers, 3 * read + 2 * TASK_BYTES)
        if choice.method is Method.TRANSFERS:
            more.insert(-1, Stage("transfers, by the driver", "1", n * vector_bytes * bool(workers)))
        if options.tol < BATCH_TOL:
            more, work = [*more, lloyd], Work(*map(max, work, exact))
        return DesignPlan(
            shape, choice, stages + more, members, work, max(regions, tasks), kept, "goes to its disk"
        )
    if choice.method is not Method.LLOYD:
        size = min(2 * sample_size(d, vector_bytes, k, options.effort), n)
        moved = size * vector_bytes * bool(workers) if choice.method is Method.EXACT else None
        stages.append(Stage("a start on a sample, by the driver", "1" if size == n else "1 or 2", moved))
    stages.append(
        lloyd if choice.method is not Method.SCHEME else Stage("sums on the workers", "several", None)
    )
    return DesignPlan(
        shape, choice, stages, members, exact, tasks, n * vector_bytes, "is read again in each pass"
    )


def _by_regions(shape: Shape, options: Options, workers: int, cut: int) -> tuple[list[Stage], Work, int, int]:
    """The stages, a task's memory, the number of regions, and the bytes that the workers keep."""
    (n, d, k, _), effort = shape, schedule.EFFORTS[options.effort]
    size = schedule.sample_size(n, d, k, effort)
    groups, nbytes = schedule.group_count(size, k), schedule.sample_bytes(size, d)
    regions = schedule.region_count(size, d, k, groups)
    steps = schedule.schedule(size, d, k, groups, regions, effort, options.max_iter, not options.grows)
    away, words = 1 - 1 / workers if workers else 0, 4 * k * d
    meetings, seen = steps.meetings, regions**_NEIGHBOURS_EXPONENT - 1
    traded = int(2 * meetings * seen * k * (d + _BORDER_FIELDS) * away)
    named = f"{regions} regions" if regions > 1 else "one region"
    stages = [
        Stage(f"a pilot sample, for {groups:,} groups", "1", 2 * PILOT_ROWS * groups * 4 * d * bool(workers)),
        Stage(f"group {size:,} rows into {named}", "1", int(nbytes * away)),
        Stage(
            f"{steps.epochs:.1f} epochs of mini-batches" + f"; {meetings} meetings" * bool(meetings),
            "0",
            traded,
        ),
        Stage("write the codebook", "0", 2 * words * bool(workers)),
    ]
    # Rows are held twice while they are joined. A step has two sets of centroids and axes, and their sums.
    least = int(2 * nbytes + 4 * words) // regions
    usual = int(2.5 * nbytes + (8 + 5 * seen) * words) // regions
    return stages, Work(least, max(usual, cut)), regions, (1 + bool(workers)) * nbytes + 3 * words
