"""Fits over a grid of inputs, beside the peers, to find cliffs. About five minutes.

usage: python benchmarks/grid.py [neighbours] [picture]
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import workloads
from blas import blas_note, loaded
from numpy.typing import NDArray
from tables import DOCS, machine, table
from timing import best_of, in_turns

import dvq
from dvq.design.method import Shape, choose
from dvq.design.options import Options

UNSEEN = 10_000
PEERS = {"faiss e-means": "#0072b2", "superkmeans, hierarchical": "#009e73", "faiss Kmeans": "#8d8d8d"}
OURS = "#d1182b"


class Point(NamedTuple):
    """One input: the first n rows and d components of a set."""

    data: str = "sentences"
    n: int = 40_000
    d: int = 128
    k: int = 512
    dtype: str = "float32"
    measure: str | None = None
    weights: str | None = None
    outlier: float = 0
    start: str | None = None
    estimator: bool = False

    def arrays(self) -> tuple[NDArray, NDArray, NDArray | None]:
        """The rows, the unseen rows, and the weights."""
        whole, rng = workloads.fit_set(self.data)[: UNSEEN + self.n, : self.d], np.random.default_rng(0)
        if self.dtype == "uint8":
            whole = np.rint((whole - whole.min()) * (255 / np.ptp(whole)))
        whole = whole.astype(self.dtype if self.dtype != "uint8" else np.uint8, order="C")
        unseen, rows = np.split(whole * (1 + 1e-9) if self.dtype == "float64" else whole, [UNSEEN])
        if self.outlier:
            rows[self.n // 2] = self.outlier * np.abs(rows).max()
        weights = {"even": rng.random, "skewed": partial(rng.lognormal, 0, 1)}.get(self.weights or "")
        return rows, unseen, weights(self.n) if weights else None

    def mapped(self, vectors: NDArray, rows: NDArray) -> NDArray:
        """In the space where the measure is the squared error."""
        vectors = np.asarray(vectors, np.float32)
        if self.measure == "cosine":
            return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return (
            np.float32(vectors / rows.std(axis=0, dtype=float)) if self.measure == "standardize" else vectors
        )


def ours(point: Point, rows: NDArray, weights: NDArray | None) -> NDArray:
    if point.estimator:
        return dvq.LBG(point.k).fit(rows).cluster_centers_
    init: Any = rows[: point.k] if point.start == "given" else point.start or "split"
    return dvq.train(rows, k=point.k, measure=point.measure, weights=weights, init=init).codebook


@cache
def _libraries() -> tuple[Any, Any, Any]:
    faiss, superkmeans = loaded("faiss"), loaded("superkmeans")
    from faiss.contrib.e_means import NumpyEmeans

    return faiss, superkmeans, NumpyEmeans


def theirs(peer: str, point: Point, rows: NDArray, weights: NDArray | None) -> NDArray:
    """A codebook in the measure's space. Mapping and converting the rows are part of the work."""
    (faiss, superkmeans, e_means), rows = _libraries(), point.mapped(rows, rows)
    if peer == "superkmeans, hierarchical":
        return superkmeans.SuperKMeans(point.k, point.d, hierarchical=True).train(rows)
    if peer == "faiss e-means":
        (means := e_means(point.d, point.k, nepochs=5, capture_assignments=False)).train(rows)
    else:
        means = faiss.Kmeans(point.d, point.k, min_points_per_centroid=1)
        means.train(rows, weights=None if weights is None else weights.astype(np.float32))
    return means.centroids


def _error(point: Point, rows: NDArray, unseen: NDArray, codebook: NDArray) -> float:
    return workloads.distortion(point.mapped(unseen, rows), point.mapped(codebook, rows))


class Result(NamedTuple):
    seconds: float
    error: float


def raced(point: Point) -> dict[str, Result]:
    """dvq, and each peer that takes the input. superkmeans is for wide vectors and many codewords."""
    rows, unseen, weights = point.arrays()
    ours(point._replace(k=min(point.k, 64)), rows, weights)
    seconds, codebook = best_of(partial(ours, point, rows, weights), 2)
    results = {"dvq": Result(seconds, _error(point, rows, unseen, codebook))}
    for peer in PEERS:
        is_narrow = peer.startswith("superkmeans") and (point.d < 32 or point.k <= 128)
        if not is_narrow and (weights is None or peer == "faiss Kmeans"):
            seconds, codebook = best_of(partial(theirs, peer, point, rows, weights), 1)
            codebook = point.mapped(codebook, rows) if point.measure == "cosine" else codebook
            results[peer] = Result(seconds, workloads.distortion(point.mapped(unseen, rows), codebook))
    print(point, results, flush=True)
    return results


AXES: dict[str, dict[Any, Point]] = {
    "rows": {n: Point("sift", n) for n in (2500, 5000, 10_000, 20_000, 40_000, 80_000, 160_000, 320_000)},
    "components": {d: Point("tokens", d=d) for d in (2, 4, 8, 16, 32, 64, 128, 256, 768)},
    "codewords": {k: Point(k=k) for k in (2, 8, 32, 64, 128, 256, 512, 1024, 2048, 4096)},
    "number type": {name: Point(dtype=name) for name in ("uint8", "float16", "float32", "float64")},
    "measure": {name or "mse": Point(measure=name) for name in (None, "cosine", "standardize")},
    "weights": {name or "none": Point(weights=name) for name in (None, "even", "skewed")},
}


def picture() -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullLocator

    _libraries()
    figure, race = Figure(figsize=(12, 6.8), layout="constrained"), cache(raced)
    panels = figure.subplots(2, 3)
    for axes, (title, points) in zip(panels.flat, AXES.items(), strict=True):
        results, is_number = [race(point) for point in points.values()], isinstance(next(iter(points)), int)
        places = np.array(list(points) if is_number else range(len(points)))
        for name, colour in {"dvq": OURS, **PEERS}.items():
            seconds = [each[name].seconds if name in each else np.nan for each in results]
            axes.plot(places, seconds, "o-" if is_number else "o", color=colour, label=name, ms=5)
        for place, each in zip(places, results, strict=True):
            least = min(found.error for name, found in each.items() if name != "dvq")
            text, where = f"{each['dvq'].error / least - 1:+.1%}", axes.get_xaxis_transform()
            axes.text(
                place,
                0.98,
                text,
                transform=where,
                ha="center",
                va="top",
                color=OURS,
                size=8,
                rotation=90 * is_number,
            )
        axes.set(xlabel=title, xscale="log" if is_number else "linear", yscale="log")
        axes.set_xticks(places, list(map(str, points)), size=8, rotation=45 * is_number)
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(0.002 if is_number else 0.05, 100 if is_number else 4)
        axes.margins(x=0.08 if is_number else 0.2)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[:, 0]:
        axes.set_ylabel("seconds")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.supxlabel("In red: dvq's error on unseen rows, against that of the peer with the least", size=10)
    figure.savefig(DOCS / "images" / "grid.png", dpi=100)


def _switches(point: Point, axis: str, values: range) -> Iterator[tuple[str, Point, Point]]:
    """The neighbours between which the method changes."""
    points = [point._replace(**{axis: value}) for value in values]
    methods = [choose(Shape(each.n, each.d, each.k), Options()).method for each in points]
    for at in np.flatnonzero([a != b for a, b in pairwise(methods)]):
        what = {"n": "rows", "d": "components", "k": "codewords"}[axis]
        yield f"{values[at]:,} and {values[at + 1]:,} {what}", points[at], points[at + 1]


def _pairs() -> Iterator[tuple[str, Point, Point]]:
    usual = Point(n=90_000, d=384, k=1024)
    yield "511 and 512 codewords", usual._replace(k=511), usual._replace(k=512)
    yield "31 and 32 components", usual._replace(d=31), usual._replace(d=32)
    for title, change in {
        "without and with one far outlier": {"outlier": 1e4},
        "`split`, and a given `init`": {"start": "given"},
        "`split` and `k-means++`": {"start": "k-means++"},
        "`dvq.train` and `LBG.fit`": {"estimator": True},
    }.items():
        yield title, usual, usual._replace(**change)
    large = Point("sift", 400_000, k=4096)
    yield "`dvq.train` and `LBG.fit`", large, large._replace(estimator=True)
    yield from _switches(Point(k=256), "n", range(1000, 90_000))
    yield from _switches(Point(k=1024), "n", range(3000, 90_000))
    yield from _switches(Point(k=256), "d", range(2, 64))
    yield from _switches(Point(), "k", range(2, 4096))


def neighbours() -> None:
    lines = []
    for title, *points in _pairs():
        arrays = [point.arrays() for point in points]
        works: list[Callable[[], NDArray]] = [
            partial(ours, point, rows, weights)
            for point, (rows, _, weights) in zip(points, arrays, strict=True)
        ]
        first, second = (
            _error(point, rows, unseen, work())
            for point, (rows, unseen, _), work in zip(points, arrays, works, strict=True)
        )
        seconds, shape = in_turns(works, 3, pause=0.05), points[0]
        same = points[0].d == points[1].d
        lines.append(
            [
                title,
                f"{shape.n:,} × {shape.d}, {shape.k:,}",
                "{:.2f}, {:.2f}".format(*seconds),
                f"**{max(seconds) / min(seconds):.1f}×**",
                f"{second / first - 1:+.1%}" if same else "",
            ]
        )
        print(lines[-1], flush=True)
    header = [
        "neighbours",
        "the first's rows × components, codewords",
        "seconds",
        "ratio",
        "the second's error",
    ]
    print(
        f"{table(header, lines)}\n\nOn {machine()}. {blas_note('faiss', 'superkmeans')}",
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("neighbours", "picture"):
        {"neighbours": neighbours, "picture": picture}[part]()
