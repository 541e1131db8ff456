"""Whole fits: error on unseen rows against time, and peak memory, beside each peer. About twenty minutes.

usage: python benchmarks/fits.py [--headline] [--publish] [SET ...]

`--headline` runs only the table's rivals, and leaves out the set `large` unless it is named: seven minutes.
With sets named, the docs are left as they are, unless `--publish` is given.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import workloads
from blas import blas_note, quickest_blas
from numpy.typing import NDArray
from tables import DOCS, excerpt, machine, publish, table
from timing import best_of
from trainers import resident

UNSEEN = 10_000
LONG = 8  # Seconds. A run that takes less is repeated, and a lesser peer is given more iterations.
HEADER = ["set", "codewords", "dvq `fast`", "superkmeans", "with RaBitQ", "dvq `default`", "e-means"]
HEADER += ["`default` against e-means: sooner, error", "dvq `best`", "the peer of least error"]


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
    "other": Task("other descriptors", "other", 2048, 5),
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


def superkmeans(rows: NDArray, k: int, refinements: int, quantizer: str = "f32") -> NDArray:
    from superkmeans import SuperKMeans

    settings = {"hierarchical": True, "iters_refinement": refinements, "quantizer": quantizer}
    settings["full_precision_final_centroids"] = refinements > 0  # Its longer run is for the least error.
    return SuperKMeans(k, rows.shape[1], **settings).train(rows)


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


class Trainer(NamedTuple):
    fit: Callable[..., NDArray]
    settings: tuple[Any, ...]
    blas: str | None = None  # the library whose own BLAS it uses


TRAINERS = {
    "dvq": Trainer(dvq, ("fast", "default", "best")),
    "faiss e-means": Trainer(e_means, (1, 5), "faiss"),
    "superkmeans, hierarchical": Trainer(superkmeans, (0, 2), "superkmeans"),
    "the same, with RaBitQ": Trainer(partial(superkmeans, quantizer="rabitq"), (0, 2), "superkmeans"),
    "faiss SuperKmeans": Trainer(faiss_superkmeans, (3, 12), "faiss"),
    "rabitqlib QGKMeans": Trainer(qg_k_means, (3, 12)),
    "scikit-learn MiniBatchKMeans": Trainer(mini_batch_k_means, (1, 4)),
}
OURS, E_MEANS, HIERARCHICAL, RABITQ = HEADLINE = list(TRAINERS)[:4]
COLOURS = "#d1182b", "#0072b2", "#009e73", "#e69f00", "#56b4e9", "#9467bd", "#8d8d8d"


class Point(NamedTuple):
    seconds: float
    error: float
    peak: int  # bytes resident in the whole process
    added: int  # of those, beyond the libraries and the caller's array


Points = dict[tuple[str, Any], Point]


@cache
def _ready(name: str, task: Task) -> NDArray:
    """A trainer's rows, once its kernels are warm."""
    (fit, settings, _), rows = TRAINERS[name], workloads.fit_set(task.data)[UNSEEN:].astype(np.float32)
    workloads.fit_set.cache_clear(), workloads.vectors.cache_clear()
    fit(rows[: max(20_000, (1 << 22) // rows.shape[1])], 512 if name == OURS else 64, settings[0])
    return rows


def _fit(name: str, setting: Any, task: Task) -> tuple[float, NDArray, int, int]:
    rows = _ready(name, task)
    workloads.trim_heap()
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    seconds, codebook = best_of(lambda: TRAINERS[name].fit(rows, task.k, setting), 1)
    return seconds, np.asarray(codebook), resident("VmHWM"), resident("VmHWM") - before


def race(task: Task, headline: bool = False) -> Points:
    """Fits from float32 rows in memory to the codebook. Each trainer has a fresh process of its own."""
    unseen, points, spawn = workloads.fit_set(task.data)[:UNSEEN], Points(), get_context("spawn")
    names = [name for name in (HEADLINE if headline else TRAINERS) if name not in task.left_out]
    with ExitStack() as stack:
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, spawn)) for name in names}

        def fitted(name: str, setting: Any) -> tuple[float, NDArray, int, int]:
            time.sleep(0.2)  # The threads of the last trainer stop spinning.
            with quickest_blas(TRAINERS[name].blas):
                return pools[name].submit(_fit, name, setting, task).result()

        for name in names:
            for setting in (task.epochs,) if name == E_MEANS and headline else TRAINERS[name].settings:
                if name == E_MEANS and setting > task.epochs:
                    break
                seconds, codebook, *memory = fitted(name, setting)
                error = workloads.distortion(unseen, codebook) * unseen.shape[1]
                points[name, setting] = Point(seconds, error, *memory)
                print(task.title, task.k, name, setting, points[name, setting], flush=True)
                if name not in (OURS, E_MEANS) and seconds > LONG / 4:
                    break
            if name not in HEADLINE:
                pools[name].shutdown()
        for key in rivals(task) * 2:  # In turns, so that a slow spell of the machine falls on all.
            if (found := points[key]).seconds < LONG:
                points[key] = found._replace(seconds=min(found.seconds, fitted(*key)[0]))
    return points


def rivals(task: Task) -> list[tuple[str, Any]]:
    return [(OURS, "fast"), (HIERARCHICAL, 0), (RABITQ, 0), (OURS, "default"), (E_MEANS, task.epochs)]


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
        *(cell(points[key]) for key in rivals(task)),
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
    from matplotlib.ticker import FixedLocator, LogLocator, NullFormatter

    lines = len(races) // 3 + 1
    figure = Figure(figsize=(12, 3.2 * lines), layout="constrained")
    *panels, bars = (figure.add_subplot(lines, 3, at + 1) for at in range(len(races) + 1))
    names = {name for points in races.values() for name, _ in points}
    colours = {name: colour for name, colour in zip(TRAINERS, COLOURS, strict=True) if name in names}
    for axes, (task, points) in zip(panels, races.items(), strict=True):
        least = min(found.error for found in points.values())
        for name, colour in colours.items():
            if name in task.left_out:
                continue
            curve = [(p.seconds, p.error / least - 1) for key, p in points.items() if key[0] == name]
            axes.plot(
                *zip(*curve, strict=True), "o-", color=colour, label=name, lw=1.2 + 1.3 * (name == OURS)
            )
            for effort, place in zip(TRAINERS[OURS].settings, curve if name == OURS else (), strict=False):
                axes.annotate(effort, place, (-8, -14), textcoords="offset points", ha="center", color=colour)
        axes.set(title=f"{task.title}, {task.k:,} codewords", xscale="log", xlabel="seconds")
        axes.set_yscale("symlog", linthresh=0.01)  # RaBitQ would flatten all other curves.
        axes.yaxis.set_major_locator(FixedLocator([0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5]))
        axes.margins(0.12, 0.14)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 2):g}%")
    for axes in panels[::3]:
        axes.set_ylabel("error on unseen rows, above the least")
    width = 0.85 / len(colours)
    for at, (name, colour) in enumerate(colours.items()):
        peaks = [
            max((p.peak for key, p in points.items() if key[0] == name), default=0) / 1e9
            for points in races.values()
        ]
        bars.bar(np.arange(len(races)) + (at + 0.5 - len(colours) / 2) * width, peaks, width, color=colour)
    bars.set_xticks(range(len(races)), [f"{task.title.split()[0]}\n{task.k:,}" for task in races], fontsize=8)
    bars.set(title="peak memory, with the data", ylabel="GB")
    for axes in (*panels, bars):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(DOCS / "images" / "fits.png", dpi=100)


def report(races: dict[Task, Points]) -> None:
    lines = [summary(task, points) for task, points in races.items()]
    note = f"On {machine()}. {blas_note('faiss', 'superkmeans')}"
    publish("performance.md", "fits", f"{excerpt(HEADER, lines, *HEADER[:-1])}\n\n{note}")
    header = ["set, codewords", "MB of float32", "dvq `default`", "e-means", "superkmeans"]
    print(table(header, [memory(*each) for each in races.items()]))
    plot(races)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("sets", nargs="*", metavar="SET", help=", ".join(TASKS))
    parser.add_argument("--headline", action="store_true", help="only dvq, e-means and superkmeans")
    parser.add_argument("--publish", action="store_true", help="though sets are named")
    given = parser.parse_args()
    names = given.sets or [name for name in TASKS if name != "large" or not given.headline]
    races = {TASKS[name]: race(TASKS[name], given.headline) for name in names}
    if given.publish or not given.sets:
        report(races)
    else:
        print(table(HEADER, [summary(*each) for each in races.items()]))


if __name__ == "__main__":
    main()
