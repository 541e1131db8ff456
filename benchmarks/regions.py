"""Designs by regions on real scheduler and worker processes.

usage: python benchmarks/regions.py [workers | error | size]. `size` writes 11 GB to out/benchmarks, once.
"""

import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import projection
import zarr
from descriptors import descriptors
from large import store, varied
from processes import Spent, cluster, spent
from tables import DOCS, excerpt, machine, publish, table

import dvq
from dvq.design.minibatch import schedule

ROWS, K, COUNTS = 1 << 22, 65_536, (1, 2, 4, 8)
_QUIET = "with Dask's watch on itself turned down"


def trained(
    data: Path, workers: int, memory: str, *flags: object, quiet: bool = False
) -> tuple[Spent, dvq.Model]:
    """`dvq train` on fresh workers."""
    with cluster(workers, memory, quiet) as site, tempfile.TemporaryDirectory() as folder:
        cost = spent(site, ["train", data, "-o", f"{folder}/model.zarr", *flags])
        return cost, dvq.load(f"{folder}/model.zarr")


def draw_curves(usual: dict[int, Spent], quiet: dict[int, Spent]) -> None:
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for runs, colour, rise, label in (
        (usual, "#2563c9", 6, "Dask's own settings"),
        (quiet, "#1a7f45", -14, _QUIET),
    ):
        paths = [run.path for run in runs.values()]
        axes.plot(COUNTS, paths, "o-", color=colour, label=label)
        for count, path in zip(COUNTS, paths, strict=True):
            axes.annotate(
                f"{path:.0f}", (count, path), (rise, rise), textcoords="offset points", color=colour
            )
    axes.set(xlabel="worker processes of one thread", ylabel="path, in CPU seconds", xticks=COUNTS)
    axes.set(xlim=(0.6, 8.8), ylim=(0, 1.15 * usual[1].path), title=f"{K:,} codewords from {ROWS:,} vectors")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(DOCS / "images/workers.png", dpi=110)


def _ratios(runs: dict[int, Spent]) -> str:
    one, two, most = runs[1], runs[2], runs[COUNTS[-1]]
    return (
        f"eight workers shorten the path **{one.path / most.path:.1f} times**, for "
        f"{sum(most.workers) / sum(one.workers):.2f} times the work, and two end "
        f"{one.wall / two.wall:.2f} times as soon as one"
    )


def workers() -> None:
    data, usual, quiet, fingerprints = store(ROWS), dict[int, Spent](), dict[int, Spent](), set()
    for runs in (usual, quiet):
        for count in COUNTS:
            runs[count], model = trained(data, count, f"{16 // count}GB", "-k", K, quiet=runs is quiet)
            fingerprints.add(model.fingerprint)
            print(count, runs[count], flush=True)
    assert len(fingerprints) == 1, "the workers changed the model"
    report(usual, quiet)


def report(usual: dict[int, Spent], quiet: dict[int, Spent]) -> None:
    costs = projection.measure(store(ROWS), K, usual[1], usual[COUNTS[-1]])
    design, lines = projection.design_of(ROWS, 128, K), []
    for runs in (usual, quiet):
        for count, run in runs.items():
            seconds = run.driver, run.scheduler, max(run.workers), run.path, sum(run.workers), run.wall
            sizes = (f"{nbytes / ROWS / 128:.2f}×" for nbytes in (run.network, run.written))
            modelled = f"{projection.path(costs, design, count, run.wall):.1f}" if runs is usual else ""
            name = f"{count}, quiet" if runs is quiet else count
            lines.append([name, *(f"{each:.1f}" for each in seconds), *sizes, modelled])
    header = ["workers", "driver", "scheduler", "busiest worker", "**path**", "all workers", "wall"]
    header += ["network", "files written", "path by the model"]
    text = f"With Dask's own settings, {_ratios(usual)}. When it is quiet, {_ratios(quiet)}. On {machine()}."
    shown = excerpt(header, lines, "workers", "**path**", "all workers", "wall", "network")
    publish("performance.md", "regions", f"{shown}\n\n{text}")
    publish("performance.md", "projection", projection.text(costs))
    draw_curves(usual, quiet)


def unseen_rows() -> np.ndarray:
    """From pictures that no design and no tuning has seen."""
    rows, rng = descriptors("classic"), np.random.default_rng(1)
    return np.concatenate([varied(rows, 2048, rng) for _ in range(100)])


def unseen_error(rows: np.ndarray, model: dvq.Model) -> float:
    return float(np.square(rows - model.codebook[dvq.assign(rows, model)]).mean())


def error() -> None:
    data, rows, lines = store(ROWS), unseen_rows(), []
    for effort in schedule.EFFORTS:
        divided = unseen_error(rows, dvq.train(data, k=K, effort=effort))
        with mock.patch.object(schedule, "region_count", return_value=1):
            whole = unseen_error(rows, dvq.train(data, k=K, effort=effort))
        lines.append([f"`{effort}`", f"{whole:.2f}", f"{divided:.2f}", f"{divided / whole - 1:+.2%}"])
        print(lines[-1], flush=True)
    print(table(["effort", "one region", "16 regions", "difference"], lines))


def size() -> None:
    cases = [
        (store(3 << 20, "float32"), "750MB", 16_384, "fast"),
        (store(12 << 20, "float32"), "750MB", 16_384, "fast"),
        (store(1 << 24), "8GB", 1 << 20, "default"),
    ]
    lines = []
    for data, memory, k, effort in cases:
        run, model = trained(data, 2, memory, "-k", k, "--effort", effort)
        sizes = (
            f"{x / 1e9:.2f}"
            for x in (zarr.open_array(data).nbytes, run.driver_peak, run.worker_peak, run.written)
        )
        figures = f"{sum(run.workers):.0f}", f"{model.settings['distortion']:.1f}"
        lines.append(
            [f"{model.settings['vectors']:,}", f"{k:,}", f"`{effort}`", f"2 × {memory}", *figures, *sizes]
        )
        print(lines[-1], flush=True)
    header = ["vectors", "codewords", "effort", "workers", "their CPU seconds", "distortion", "data, GB"]
    header += ["driver's peak", "a worker's peak", "files written"]
    publish("performance.md", "large", f"{table(header, lines)}\n\nOn {machine()}.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("workers", "error", "size"):
        {"workers": workers, "error": error, "size": size}[part]()
