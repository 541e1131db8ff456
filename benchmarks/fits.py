"""Whole fits: error on unseen rows against time, and peak memory, beside each peer. About twenty minutes.

usage: python benchmarks/fits.py [SET ...]; with sets named, the docs are left as they are.
"""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import workloads
from numpy.typing import NDArray
from tables import DOCS, machine, publish, table
from timing import best_of
from trainers import resident

UNSEEN = 10_000
LONG = 8  # Seconds. A run that takes less is repeated, and a lesser peer is given more iterations.


class Task(NamedTuple):
    title: str
    data: str
    k: int
    epochs: int  # of e-means, for the error that the default should reach
    left_out: tuple[str, ...] = ()  # peers that would take minutes


TASKS = {
    "sentences": Task("sentences", "sentences", 1024, 5),
    "sift": Task("SIFT", "sift", 4096, 5),
    "tokens": Task("tokens", "tokens", 4096, 5),
    "blocks": Task("8×8 blocks", "blocks", 1024, 5),
    "large": Task("SIFT", "sift", 32_768, 1, ("faiss SuperKmeans", "scikit-learn MiniBatchKMeans")),
}


def dvq(rows: NDArray, k: int, effort: str) -> NDArray:
    from dvq import train

    return train(rows, k=k, effort=effort).codebook


def e_means(rows: NDArray, k: int, epochs: int) -> NDArray:
    from faiss.contrib.e_means import NumpyEmeans

    (means := NumpyEmeans(rows.shape[1], k, nepochs=epochs, capture_assignments=False)).train(rows)
    return means.centroids


def superkmeans(rows: NDArray, k: int, refinements: int) -> NDArray:
    from superkmeans import SuperKMeans

    return SuperKMeans(k, rows.shape[1], hierarchical=True, iters_refinement=refinements).train(rows)


def faiss_superkmeans(rows: NDArray, k: int, iterations: int) -> NDArray:
    from faiss import SuperKmeans

    (means := SuperKmeans(rows.shape[1], k, niter=iterations, min_points_per_centroid=1)).train(rows)
    return means.centroids


def qg_k_means(rows: NDArray, k: int, iterations: int) -> NDArray:
    from rabitqlib import QGKMeans

    (means := QGKMeans(rows.shape[1], k, niter=iterations, min_points_per_centroid=1)).train(rows)
    return means.centroids


def mini_batch_k_means(rows: NDArray, k: int, epochs: int) -> NDArray:
    from sklearn.cluster import MiniBatchKMeans

    settings = {"init": "random", "n_init": 1, "batch_size": 4 * k, "max_no_improvement": None}
    return MiniBatchKMeans(k, max_iter=epochs, compute_labels=False, **settings).fit(rows).cluster_centers_


TRAINERS: dict[str, tuple[Callable[..., NDArray], tuple[Any, ...]]] = {
    "dvq": (dvq, ("fast", "default", "best")),
    "faiss e-means": (e_means, (1, 5)),
    "superkmeans, hierarchical": (superkmeans, (0, 2)),
    "faiss SuperKmeans": (faiss_superkmeans, (3, 12)),
    "rabitqlib QGKMeans": (qg_k_means, (3, 12)),
    "scikit-learn MiniBatchKMeans": (mini_batch_k_means, (1, 4)),
}
OURS, E_MEANS, HIERARCHICAL, *_ = TRAINERS


class Point(NamedTuple):
    seconds: float
    error: float
    peak: int  # bytes resident in the whole process
    added: int  # of those, beyond the libraries and the caller's array


Points = dict[tuple[str, Any], Point]


def _fit(name: str, setting: Any, task: Task) -> tuple[float, NDArray, int, int]:
    (fit, settings), rows = TRAINERS[name], workloads.fit_set(task.data)[UNSEEN:].astype(np.float32)
    workloads.fit_set.cache_clear(), workloads.vectors.cache_clear()
    fit(rows[: max(20_000, (1 << 22) // rows.shape[1])], 512 if name == OURS else 64, settings[0])
    workloads.trim_heap()
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    seconds, codebook = best_of(lambda: fit(rows, task.k, setting), 1)
    return seconds, np.asarray(codebook), resident("VmHWM"), resident("VmHWM") - before


def point(name: str, setting: Any, task: Task, unseen: NDArray) -> Point:
    """One fit in a fresh process, from float32 rows in memory to the codebook, with warm kernels."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, codebook, *memory = pool.submit(_fit, name, setting, task).result()
    return Point(seconds, workloads.distortion(unseen, codebook) * unseen.shape[1], *memory)


def race(task: Task) -> Points:
    unseen, points = workloads.fit_set(task.data)[:UNSEEN], Points()
    for name, (_, settings) in TRAINERS.items():
        for setting in () if name in task.left_out else settings:
            if name == E_MEANS and setting > task.epochs:
                break
            points[name, setting] = found = point(name, setting, task, unseen)
            print(task.title, task.k, name, setting, found, flush=True)
            if name not in (OURS, E_MEANS) and found.seconds > LONG / 4:
                break
    rivals = (OURS, "fast"), (HIERARCHICAL, 0), (OURS, "default"), (E_MEANS, task.epochs)
    for key in rivals * 2:  # In turns, so that a slow spell of the machine falls on all.
        if points[key].seconds < LONG:
            points[key] = min(points[key], point(*key, task, unseen))
    return points


def summary(task: Task, points: Points) -> list[str]:
    def cell(found: Point) -> str:
        return f"{found.seconds:.2f} s, {found.error:,.{max(4 - int(np.log10(found.error)), 0)}f}"

    (n, d), default, rival = (
        workloads.fit_set(task.data).shape,
        points[OURS, "default"],
        points[E_MEANS, task.epochs],
    )
    return [
        f"{task.title}, {n - UNSEEN:,} × {d}",
        f"{task.k:,}",
        *map(cell, (points[OURS, "fast"], points[HIERARCHICAL, 0], default, rival)),
        f"**{rival.seconds / default.seconds:.1f}×**, {default.error / rival.error - 1:+.2%}",
        cell(points[OURS, "best"]),
        cell(
            min((found for (name, _), found in points.items() if name != OURS), key=lambda found: found.error)
        ),
    ]


def memory(task: Task, points: Points) -> list[str]:
    rows = workloads.fit_set(task.data)[UNSEEN:]
    keys = (OURS, "default"), (E_MEANS, task.epochs), (HIERARCHICAL, 0)
    figures = (f"{points[key].added / 1e6:,.0f} / {points[key].peak / 1e6:,.0f}" for key in keys)
    return [f"{task.title}, {task.k:,}", f"{rows.size * 4 / 1e6:.0f}", *figures]


def plot(races: dict[Task, Points]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(12, 6.4), layout="constrained")
    *panels, bars = figure.subplots(2, 3).flat
    colours = dict(
        zip(TRAINERS, ("#d1182b", "#0072b2", "#009e73", "#56b4e9", "#9467bd", "#8d8d8d"), strict=True)
    )
    for axes, (task, points) in zip(panels, races.items(), strict=True):
        least = min(found.error for found in points.values())
        for name, colour in colours.items():
            if name in task.left_out:
                continue
            curve = [(p.seconds, p.error / least - 1) for key, p in points.items() if key[0] == name]
            axes.plot(
                *zip(*curve, strict=True), "o-", color=colour, label=name, lw=1.2 + 1.3 * (name == OURS)
            )
            for effort, place in zip(TRAINERS[OURS][1], curve if name == OURS else (), strict=False):
                axes.annotate(effort, place, (-8, -14), textcoords="offset points", ha="center", color=colour)
        axes.set(title=f"{task.title}, {task.k:,} codewords", xscale="log", xlabel="seconds")
        axes.margins(0.12, 0.14)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 2):g}%")
        axes.locator_params(axis="y", steps=[1, 2, 5])
    for axes in panels[::3]:
        axes.set_ylabel("error on unseen rows, above the least")
    for at, (name, colour) in enumerate(colours.items()):
        peaks = [
            max((p.peak for key, p in points.items() if key[0] == name), default=0) / 1e9
            for points in races.values()
        ]
        bars.bar(np.arange(len(races)) + (at - 2.5) / 7, peaks, 1 / 7, color=colour)
    bars.set_xticks(range(len(races)), [f"{task.title}\n{task.k:,}" for task in races], fontsize=8)
    bars.set(title="peak memory, with the data", ylabel="GB")
    for axes in (*panels, bars):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(DOCS / "images" / "fits.png", dpi=100)


def report(races: dict[Task, Points]) -> None:
    header = ["set", "codewords", "dvq `fast`", "superkmeans", "dvq `default`", "e-means"]
    header += ["`default` against e-means: sooner, error", "dvq `best`", "the peer of least error"]
    lines = [summary(task, points) for task, points in races.items()]
    publish("performance.md", "fits", f"{table(header, lines)}\n\nOn {machine()}.")
    header = ["set, codewords", "MB of float32", "dvq `default`", "e-means", "superkmeans"]
    publish("performance.md", "memory", table(header, [memory(*each) for each in races.items()]))
    plot(races)


if __name__ == "__main__":
    results = {TASKS[name]: race(TASKS[name]) for name in sys.argv[1:] or TASKS}
    if not sys.argv[1:]:
        report(results)
