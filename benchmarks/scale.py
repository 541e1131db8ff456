"""Growth with vectors, codewords and workers; a projection to large clusters; a billion vectors.

usage: python benchmarks/scale.py growth | workers | billion
`billion` writes a 16 GB zarr array to out/benchmarks, once.
"""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.config
import numpy as np
import workloads
import zarr
from distributed import Client
from PIL import Image
from tables import machine, publish, table
from timing import best_of
from trainers import resident

import dvq
from dvq.blocks import Layout
from dvq.engine import Partitions, connect
from dvq.engine.backends.local import QUIET
from dvq.engine.partitions import FAN_IN, useful_threads

CHUNK = 1 << 19


def store(count: int) -> Path:
    """A plain zarr array of 4×4 blocks of workload A's pictures, each shifted, turned and brightened anew."""
    path = workloads.CACHE / f"blocks-{count}.zarr"
    if not path.exists():
        files, rng = sorted((workloads.DATA / "train" / "cid22").iterdir()), np.random.default_rng(0)
        pictures = [np.asarray(Image.open(file).convert("L")) for file in files]
        draft = path.with_suffix(".draft")
        shapes = {"shape": (count, 16), "chunks": (CHUNK, 16)}
        array = zarr.create_array(draft, dtype="u1", compressors=None, overwrite=True, **shapes)
        for at in range(0, count, CHUNK):
            tall = np.concatenate([pictures[i] for i in rng.integers(len(pictures), size=32)])
            tall = np.roll(tall, rng.integers(4, size=2), (0, 1))[
                :: rng.choice([1, -1]), :: rng.choice([1, -1])
            ]
            blocks = Layout(4, 4).cut(
                np.minimum(tall, 255 - (lift := int(rng.integers(16))))[..., None] + lift
            )
            array[at : at + CHUNK] = blocks[: count - at]
        draft.rename(path)
    return path


@contextmanager
def processes(count: int, memory: str) -> Iterator[Client]:
    """Worker processes of one thread each, with warm kernels."""
    options = {"threads_per_worker": 1, "memory_limit": memory, "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=count, host="127.0.0.1", **options) as client:
        dvq.train(workloads.blocks([next((workloads.DATA / "train" / "cid22").iterdir())] * 9, 4), k=32)
        yield client


def lloyd(path: Path, iterations: int = 20) -> dvq.Model:
    start = workloads.start(zarr.open_array(path)[:CHUNK], 256)
    return dvq.train(path, init=start, max_iter=iterations, tol=0)


def growth() -> None:
    lines, paths = [], [store(count) for count in (10_000_000, 100_000_000)]
    with processes(2, "6GB"):
        for path, k in ((paths[0], 256), (paths[1], 256), (paths[0], 65_536)):
            Path("/proc/self/clear_refs").write_text("5")
            effort = "default" if k == 256 else "fast"
            seconds, model = best_of(lambda: dvq.train(path, k=k, effort=effort), 1)  # noqa: B023
            figures = (
                f"{seconds:.1f}",
                f"{resident('VmHWM') / 1e6:.0f}",
                f"{model.settings['distortion']:.2f}",
            )
            lines.append([f"{model.settings['vectors']:,}", f"{k:,}", effort, *figures])
    header = ["vectors", "codewords", "effort", "seconds", "client's peak MB", "distortion"]
    print(f"{table(header, lines)}\n\nTwo worker processes, {machine()}.")


class Empty:
    """A partition that costs nothing."""

    nbytes = 0

    def load(self) -> int:
        return 0


def overheads() -> tuple[float, float, float]:
    """Seconds for a round trip, for one more task, and for a byte of a result."""
    with connect() as cluster:
        with Partitions(cluster, [Empty()]) as one:
            trip = best_of(lambda: one.reduce(abs), 20)[0]
            byte = (best_of(lambda: one.reduce(lambda _: np.ones(1 << 22)), 5)[0] - trip) / (8 << 22)
        # The CPU time of this process is the driver's and the scheduler's: what no worker can share.
        task = (
            best_of(lambda: cluster.gather(cluster.submit(abs, [(0,)] * 500)), 3, time.process_time)[0] / 500
        )
    return trip, task, byte


def on_workers(count: int, settings: dict[str, object], path: Path) -> float:
    with dask.config.set(settings), processes(count, "6GB"):
        return best_of(partial(lloyd, path), 1)[0]


def workers() -> None:
    path = store(30_000_000)
    # In turns, each on a cluster of its own, since an idle one would take its share of the cores.
    cases = [(count, settings) for settings in (QUIET, {}) for count in (1, 2)]
    one, two, *usual = np.min([[on_workers(*case, path) for case in cases] for _ in range(3)], axis=0)
    with processes(2, "6GB"):
        ends = [record["seconds"] for record in lloyd(path).history]
        vector, (trip, task, byte) = 2 * (ends[-1] - ends[-11]) / 10 / 30e6, overheads()

    def iteration(tasks: int) -> str:
        """Work in parallel; tasks one by one; then each level of the tree waits for FAN_IN results."""
        levels, statistics = math.ceil(math.log(tasks, FAN_IN)), 256 * (16 * 9 + 32)
        serial = tasks * FAN_IN / (FAN_IN - 1) * task + levels * (trip + FAN_IN * statistics * byte)
        return f"{1e9 * vector / tasks + serial:.2f}"

    partitions, lines = math.ceil(1e9 / CHUNK), []
    for count in (10, 100, 1000):
        every = min(4 * count, partitions)
        used = min(every, useful_threads(1e9 * vector))
        lines.append([f"{count:,}", iteration(every), f"{iteration(used)} ({used} threads)"])
    text = (
        f"Twenty iterations over 30 million vectors take {one:.1f} s on one worker process and {two:.1f} s "
        f"on two: **{one / two:.2f} times** as fast, with Dask's self-monitoring turned down. "
        f"With Dask's defaults it is {usual[0] / usual[1]:.2f} times. The scheduler "
        f"and the driver share the workers' {machine()}.\n\n"
        f"In that run a vector cost {vector * 1e9:.0f} ns a pass, a round trip {trip * 1e3:.0f} ms, a "
        f"further task {task * 1e3:.1f} ms, and a byte on loopback {byte * 1e9:.1f} ns. Those costs give "
        "this **projection**, not a measurement, of the seconds for one iteration over a billion vectors "
        "in memory, with 256 codewords:\n\n"
    )
    header = ["workers of four threads", "if every thread had a task", "as dvq plans it"]
    print(text + table(header, lines))


def billion() -> None:
    path = store(1_000_000_000)
    with processes(2, "2GB") as client:
        began, pids = time.perf_counter(), client.run(lambda: Path("/proc/self").resolve().name)
        model = dvq.train(path, k=256, effort="fast")
        seconds, peaks = time.perf_counter() - began, [resident("VmHWM", pid) / 1e9 for pid in pids.values()]
    publish(
        "performance.md",
        "billion",
        f"A billion 16-byte vectors, 256 codewords, `--effort fast`, two workers limited to 2 GB each, "
        f"{machine()}: **{seconds:.0f} s**, to a distortion of {model.settings['distortion']:.2f}. "
        "The workers peaked at "
        f"{peaks[0]:.2f} and {peaks[1]:.2f} GB, and the client at {resident('VmHWM') / 1e9:.2f} GB.",
    )


if __name__ == "__main__":
    {"growth": growth, "workers": workers, "billion": billion}[sys.argv[1]]()
