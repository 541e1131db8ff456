"""The cost of a mini-batch step on a real network, and a projection to a billion vectors.

usage: python benchmarks/steps.py
It makes network namespaces, so it needs Linux, iproute2 and root.
"""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from tables import machine, publish, table
from timing import best_of

import dvq
from dvq.design.minibatch import plan
from dvq.engine import Cluster, Partitions, connect
from dvq.engine.backends.local import QUIET
from dvq.engine.backends.parcels import Parcel
from dvq.engine.portable import most_copied
from dvq.engine.shuffle import cut_count
from dvq.engine.summing import band_count
from dvq.kernels.sums.batches import Draw

sys.path.append(str(Path(__file__).parent.parent))
from tests.cluster.processes import until
from tests.hosts.network import HERE, Network, isolate

WORKERS = [f"worker{number}" for number in range(4)]
DELAY, STEPS = 0.001, 8
VECTORS, WIDTH, CODEWORDS, THREADS = 10**9, 768, 1 << 18, 4  # What is projected.
SHARD_BYTES = 1 << 27
LISTED = 9  # A group's list starts as so many times its own codewords. No cell is touched more often.


class Step(NamedTuple):
    seconds: float  # From its start to that of the next.
    waited: float  # For its sums.
    products: float  # Rows, times the codewords that each was searched among.
    model: float  # Bytes.
    sums: float
    traffic: Any  # (hosts, 2) bytes sent and received.


class Costs(NamedTuple):
    """In seconds."""

    trip: float
    task: float
    byte: float
    listed: float  # One component of one codeword, for one row, in a mini-batch
    exact: float  # and in the exact search.
    solve: float  # One component of one codeword, in the driver.


class Enough(Exception):
    pass


def clustered(count: int, width: int) -> np.ndarray:
    """Bytes that lie near a space of 16 dimensions, as descriptors do."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, 16), np.float32) @ rng.standard_normal((16, width), np.float32)
    return (128 + 6 * rows).clip(0, 248).astype(np.uint8) + rng.integers(8, size=rows.shape, dtype=np.uint8)


def typical_step(data: Any, k: int, network: Network | None = None, skip: int = 0, **where: Any) -> Step:
    """The mean of a few steps of a real design, once its codebook has grown."""
    marks, reduce = [], Partitions.reduce

    def timed(self: Partitions, function: Any, *arguments: Any, **more: Any) -> Any:
        if not (arguments and isinstance(draw := arguments[0], Draw) and len(arguments[1]) == k):
            return reduce(self, function, *arguments, **more)
        traffic = np.array(list(network.traffic().values()) if network else 0)
        began, sums = time.perf_counter(), reduce(self, function, *arguments, **more)
        sizes = draw.counts @ np.diff(draw.ends), Parcel(arguments).nbytes, Parcel(sums).nbytes
        marks.append((began, time.perf_counter() - began, *sizes, traffic))
        if len(marks) > skip + STEPS:
            raise Enough
        return sums

    with mock.patch.object(Partitions, "reduce", timed), suppress(Enough):
        dvq.train(data, k=k, **where)
    began, *figures, traffic = map(np.array, zip(*marks[skip:], strict=True))
    means = (each[:-1].mean() for each in figures)
    return Step(np.diff(began).mean(), *means, np.diff(traffic, axis=0).mean(axis=0))


@contextmanager
def hosts() -> Iterator[tuple[Network, Cluster]]:
    """A scheduler and workers, each behind its own link and its own delaying proxy."""
    os.environ |= {
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": str(QUIET[key]) for key in QUIET
    }
    with Network(["scheduler", *WORKERS], "1gbit") as network:
        for name in ("scheduler", *WORKERS):
            network.proxy(name, f"{network.ip[name]}:9000", f"{network.ip[name]}:9001", DELAY)
        dask, address = [sys.executable, "-m", "dask"], f"tcp://{network.ip['scheduler']}:9000"
        network.start("scheduler", *dask, "scheduler", "--port", 9001, "--no-dashboard")
        until(lambda: "Scheduler at" in (network.folder / "scheduler.log").read_text())
        for name in WORKERS:
            own = f"tcp://{network.ip[name]}"
            options = f"--listen-address {own}:9001 --contact-address {own}:9000 --nthreads 1 --no-nanny"
            network.start(name, *dask, "worker", address, *options.split(), "--no-dashboard")
        with mock.patch.dict(os.environ, DVQ_WORKER_WAIT_SECONDS="300"), connect(address) as cluster:
            until(lambda: cluster.hosts() == len(WORKERS))
            yield network, cluster


def fitted(cluster: Cluster) -> Costs:
    trip = best_of(lambda: cluster.gather(cluster.submit(abs, [(0,)])), 20)[0]
    task = best_of(lambda: cluster.gather(cluster.submit(abs, [(0,)] * 400)), 2)[0] / 400
    byte = (best_of(lambda: cluster.collect(cluster.submit(np.ones, [(1 << 23,)])), 2)[0] - trip) / (8 << 23)
    rows, k = clustered(1 << 16, WIDTH), 8192
    step = typical_step(rows, k, workers=1)
    # Noise leaves the exact search nothing to prune, as embeddings do.
    noise = np.random.default_rng(0).standard_normal((1 << 14, WIDTH), np.float32)
    model = dvq.train(noise[:1024], k=1024, init=noise[:1024], max_iter=1, workers=1)
    exact = best_of(lambda: dvq.assign(noise, model, workers=1), 2)[0] / (noise.size * 1024)
    return Costs(
        trip, task, byte, step.waited / step.products / WIDTH, exact, (step.seconds - step.waited) / k / WIDTH
    )


def crossing(costs: Costs, model: float, sums: float, overlap: float, tasks: int, workers: int) -> float:
    """Seconds for a model to reach the workers, and for their sums to come back."""
    bands, holders = band_count(int(sums), tasks, workers), min(workers, tasks)
    down = model + model * (holders - 1) / holders
    if bands > 1:
        up, count = sums * overlap / bands, tasks * (1 + bands)
    else:
        levels = range(math.ceil(math.log2(tasks)))
        up, count = sum(sums * min(1, overlap * 2**level / tasks) for level in levels), 2 * tasks
    return 3 * costs.trip + count * costs.task + (down + up + sums) * costs.byte


def projected(costs: Costs, workers: int) -> tuple[float, float, float]:
    """Seconds for the two passes over all the data, for the steps' work, and for their transfers."""
    effort, threads = plan.EFFORTS["default"], workers * THREADS
    size = plan.sample_size(VECTORS, WIDTH, CODEWORDS, effort)
    assert size * WIDTH > most_copied(8 * CODEWORDS * WIDTH), "the driver might take over the steps"
    groups, shards = plan.group_count(size, CODEWORDS), math.ceil(size * (WIDTH + 16) / SHARD_BYTES)
    steps = plan.schedule(size, groups, CODEWORDS, plan.epoch_count(size, WIDTH, CODEWORDS, effort, 100))
    # Each worker reads float32 from object storage over its own link. The second pass is the shuffle.
    reading, grouping = 4 * VECTORS * WIDTH * costs.byte, VECTORS * WIDTH * groups * costs.exact
    cuts, tasks = cut_count(threads, shards), min(threads, shards)
    passes = reading / workers + max(reading / min(workers, cuts), grouping / min(threads, cuts))
    passes += cuts * shards * costs.task + size * WIDTH * costs.byte / min(workers, shards) * (workers > 1)
    work = transfers = 0.0
    for words, step in zip([groups, *(step.size for step in steps)], steps, strict=False):
        values, overlap = words * WIDTH, min(LISTED, step.rows / words)
        work += step.rows * LISTED * values / groups * costs.listed * math.ceil(shards / tasks) / shards
        work += values * (costs.solve + step.lists * groups * costs.exact) / THREADS
        nbytes = 4 * values * (1 + step.axes)
        transfers += crossing(costs, nbytes, nbytes, overlap, tasks, workers) * (workers > 1)
    return passes, work, transfers


def main() -> None:
    with hosts() as (network, cluster):
        np.save(path := network.folder / "rows.npy", clustered(1 << 19, 128))
        with mock.patch.object(cluster, "own_memory", lambda: 0):
            steps = {k: typical_step(path, k, network) for k in (1024, 65_536)}
        chosen = {k: typical_step(path, k, network, skip=2 * STEPS).seconds for k in steps}
        costs = fitted(cluster)
    lines = []
    for k, step in steps.items():
        moved = dict(zip(network.ip, step.traffic / 1e6, strict=True))
        busiest = np.max([moved[name] for name in WORKERS], axis=0)
        figures = (step.model / 1e6, step.sums / 1e6), moved[HERE], busiest, moved["scheduler"]
        model = crossing(costs, step.model, step.sums, 1, len(WORKERS), len(WORKERS))
        model += 128 * (step.products * costs.listed / len(WORKERS) + k * costs.solve)
        seconds = (f"{each:.3f}" for each in (step.seconds, model, chosen[k]))
        lines.append([f"{k:,} codewords", *seconds, *(f"{a:.2f} / {b:.2f}" for a, b in figures)])
    header = ["", "seconds on the workers", "the same by the fitted costs", "seconds where dvq chooses"]
    header += [
        "MB of the model / the sums",
        "MB out of / into the driver",
        "the busiest worker",
        "the scheduler",
    ]
    first, *rows = zip(header, *lines, strict=True)
    text = table(first, rows)
    text += (
        f"\n\nAll hosts share {machine()}. The fitted costs are {costs.trip * 1e3:.0f} ms for a round trip, "
        f"{costs.task * 1e3:.1f} ms for a further task and {costs.byte * 1e9:.1f} ns for a byte. A component "
        f"of a codeword costs a row {costs.listed * 1e12:.0f} ps in a mini-batch and "
        f"{costs.exact * 1e12:.0f} ps in the exact search, and costs the driver {costs.solve * 1e9:.1f} ns."
    )
    publish("cluster.md", "steps", text)
    alone, lines = sum(projected(costs, 1)), []
    for workers in (1, 10, 100, 1000):
        parts = projected(costs, workers)
        seconds = (f"{part:,.0f}" for part in (*parts, sum(parts)))
        lines.append([f"{workers:,}", *seconds, f"{alone / workers / sum(parts):.0%}"])
    header = ["workers", "two passes over the data", "the steps' search and solve", "the steps' transfers"]
    publish("cluster.md", "projection", table([*header, "in all", "efficiency"], lines))


if __name__ == "__main__":
    isolate()
    main()
