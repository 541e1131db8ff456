"""A model of a design by regions, from measured costs."""

import math
import pickle
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from processes import Spent, cluster, idle, spent
from tables import excerpt

import dvq
from dvq.datasets.partition import row_spans
from dvq.datasets.training_set import recipes_of
from dvq.design.minibatch import schedule
from dvq.design.minibatch.pilot import shard_count
from dvq.engine import Threads
from dvq.engine.arrays import open_data
from dvq.engine.backends.dask_cluster import RUN_SECONDS
from dvq.engine.grouping import input_tasks
from dvq.engine.partitions import MANY_TASKS
from dvq.engine.run import Progress, observing
from dvq.measures import Distortion

LINK = 125e6  # Bytes a second.
THREADS = 4


class Design(NamedTuple):
    n: int
    d: int
    k: int
    steps: schedule.Schedule

    @property
    def sample_bytes(self) -> int:
        return schedule.sample_bytes(self.steps.n, self.d)

    @property
    def partitions(self) -> int:
        return len(row_spans(self.n, self.d))

    @property
    def work(self) -> tuple[float, float, float]:
        """What the pilot, the grouping and the steps grow with. A list grows with a group's codewords."""
        steps = self.steps
        searched = steps.n * steps.epochs * self.k / steps.groups
        return self.d * steps.groups**2, self.d * self.n * steps.groups, self.d * searched

    def tasks(self, threads: int, seconds: float) -> int:
        """Those of the pilot's pass, the grouping, and rounds that work for so many seconds in all."""
        steps = self.steps.steps
        rounds = 2 + sum(step.meets * (1 + step.borders + (step.borders and step.moves)) for step in steps)
        pilot = min(self.partitions, max(threads, min(self.partitions // 8, MANY_TASKS)))
        regions = min(self.steps.regions, max(threads, math.ceil(seconds / rounds / RUN_SECONDS)))
        return 2 * pilot + input_tasks(self.partitions, threads, self.sample_bytes) + rounds * regions


def design_of(n: int, d: int, k: int) -> Design:
    effort = schedule.EFFORTS["default"]
    size = schedule.sample_size(n, d, k, effort)
    groups = schedule.group_count(size, k)
    regions = schedule.region_count(size, d, k, groups)
    return Design(n, d, k, schedule.schedule(size, d, k, groups, regions, effort, 100))


class Costs(NamedTuple):
    """In CPU seconds."""

    stages: np.ndarray  # for each unit of `Design.work`
    start: float  # of a driver and a worker: imports, and loading kernels
    idle: float  # of a scheduler and a worker that wait, in each second
    task: float  # of the driver and the scheduler
    partition: float  # of the driver, to describe one and to send it twice


def _stage_shares(data: Path, k: int) -> np.ndarray:
    marks: dict[str, float] = {}

    def note(_: object, progress: Progress) -> None:
        marks.setdefault(progress.stage, time.process_time())
        if progress.stage == "group the rows":
            marks["grouped"] = time.process_time()

    with observing(note):
        dvq.train(data, k=k, workers=1)
    seconds = np.diff([marks["sample"], marks["group the rows"], marks["grouped"], time.process_time()])
    return seconds / seconds.sum()


def _partition_seconds(data: Path) -> float:
    source, began = open_data(data), time.process_time()
    recipes, _ = recipes_of(Threads(1), source, Distortion((), source.shape[1]))
    for _ in range(2):
        pickle.dumps(recipes)
    return (time.process_time() - began) / len(recipes)


def measure(data: Path, k: int, one: Spent, many: Spent) -> Costs:
    """From this design on `one` worker, on `many` and in this process; a tiny design; and an idle cluster."""
    array = zarr.open_array(data)
    design = design_of(*array.shape, k)
    with cluster(1, "4GB") as site, tempfile.TemporaryDirectory() as folder:
        scheduler, worker = idle(site)
        zarr.save_array(f"{folder}/few.zarr", array[:40_000])
        few = spent(
            site, ["train", f"{folder}/few.zarr", "-o", f"{folder}/m.zarr", "-k", 512, "--effort", "fast"]
        )
    work = one.workers[0] - few.workers[0] - worker * one.wall
    # Only what more tasks add is theirs. The rest of the driver's and scheduler's time is spent once.
    served = [run.driver + run.scheduler - scheduler * run.wall for run in (one, many)]
    counts = [design.tasks(len(run.workers), work) for run in (one, many)]
    task = (served[1] - served[0]) / (counts[1] - counts[0])
    start = few.workers[0] + served[0] - task * counts[0]
    stages = work * _stage_shares(data, k) / design.work
    return Costs(stages, start, scheduler + worker, task, _partition_seconds(data))


def _serial(costs: Costs, design: Design, threads: int) -> float:
    pilot = costs.stages[0] * design.work[0]
    return float(
        costs.start
        + pilot
        + costs.task * design.tasks(threads, costs.stages[2] * design.work[2])
        + costs.partition * design.partitions
    )


def _steps(costs: Costs, design: Design, workers: int, threads: int) -> float:
    """Of the worker with the most regions. A region can use a thread for each of its shards."""
    regions = design.steps.regions
    own = math.ceil(regions / workers)
    used = min(threads, own * shard_count(design.sample_bytes, regions))
    return float(costs.stages[2] * design.work[2] * own / regions / used)


def path(costs: Costs, design: Design, workers: int, wall: float) -> float:
    """On workers of one thread, in a run that lasts `wall` seconds."""
    grouping = costs.stages[1] * design.work[1] / workers
    return float(
        _serial(costs, design, workers) + grouping + _steps(costs, design, workers, 1) + costs.idle * wall
    )


def text(costs: Costs) -> str:
    """The seconds for a billion float32 vectors in object storage."""
    design, lines, alone = design_of(10**9, 768, 1 << 18), [], 0.0
    (n, d, k, steps), regions = design, design.steps.regions
    for workers in (1, 10, 100, 1000):
        passes = (2 * 4 * n * d / LINK + costs.stages[1] * design.work[1] / THREADS) / workers
        # A region receives its rows, and at each meeting codewords and sums from about √regions others.
        received = design.sample_bytes / regions + 2 * steps.meetings * k * d / math.sqrt(regions)
        network = received * math.ceil(regions / workers) / LINK * (workers > 1) + (2 * 4 + 8) * k * d / LINK
        parts = (
            passes,
            _steps(costs, design, workers, THREADS),
            network,
            _serial(costs, design, THREADS * workers),
        )
        alone = alone or sum(parts)
        lines.append(
            [
                f"{workers:,}",
                *(f"{x:,.0f}" for x in (*parts, sum(parts))),
                f"{alone / workers / sum(parts):.0%}",
            ]
        )
    header = [
        "workers",
        "two passes over the data",
        "steps",
        "exchanges and the model",
        "not shared",
        "in all",
    ]
    print(
        f"The costs: {costs.start:.1f} s to start, "
        f"{costs.task * 1e3:.1f} ms a task, {costs.partition * 1e6:.0f} µs a partition, and "
        f"{costs.idle:.1%} of a core for an idle scheduler and worker. A component costs a row "
        f"{costs.stages[1] * 1e12:.0f} ps for each group, and an epoch {costs.stages[2] * 1e12:.0f} ps "
        "for each codeword of an average group."
    )
    return excerpt([*header, "efficiency"], lines, "workers", "in all", "efficiency")
