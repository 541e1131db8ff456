"""What each effort buys, beside scikit-learn, bkmeans and faiss's defaults."""

from collections.abc import Callable
from functools import partial

import faiss
import numpy as np
import workloads
from bkmeans import BKMeans
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from tables import machine, publish, table
from timing import best_of

import dvq

Design = Callable[[NDArray, int, int], NDArray]


def ours(effort: str, rows: NDArray, k: int, seed: int) -> NDArray:
    return dvq.LBG(k, effort=effort, random_state=seed).fit(rows).cluster_centers_


def by_faiss(rows: NDArray, k: int, seed: int) -> NDArray:
    means = faiss.Kmeans(rows.shape[1], k, seed=seed, min_points_per_centroid=1)
    means.train(rows)
    return means.centroids


DESIGNS: dict[str, Design] = {
    **{f"dvq {effort}": partial(ours, effort) for effort in ("fast", "default", "best")},
    "faiss": by_faiss,
    "scikit-learn": lambda rows, k, seed: KMeans(k, random_state=seed).fit(rows).cluster_centers_,
    "bkmeans": lambda rows, k, seed: BKMeans(n_clusters=k, random_state=seed).fit(rows).cluster_centers_,
}


def measured(name: str, rows: NDArray, k: int, repeats: int = 3) -> str:
    given = rows if name.startswith("dvq") else rows.astype(np.float32)
    seconds, codebook = best_of(lambda: DESIGNS[name](given, k, 0), repeats)
    return f"{10 * np.log10(255**2 / workloads.distortion(rows, codebook)):.2f} ({seconds:.2f} s)"


def on_one_picture() -> str:
    lines = []
    for size, k in ((4, 16), (4, 64), (4, 256), (4, 512), (8, 256)):
        rows = workloads.blocks([workloads.DATA / "classic" / "lena.png"], size)
        cells = (measured(name, rows, k, 1 if name == "bkmeans" and k > 64 else 3) for name in DESIGNS)
        lines.append([f"Lena, {size}×{size}", k, *cells])
    for name in "AB":
        rows, k = workloads.vectors(name), workloads.WORKLOADS[name].k
        cells = (measured(design, rows, k, 3 if name == "A" else 1) for design in list(DESIGNS)[:4])
        lines.append([f"workload {name}", k, *cells, "", ""])
    return table(["data", "codewords", *DESIGNS], lines)


def finds_all(centres: NDArray, truth: NDArray) -> bool:
    """Whether the centroid index is zero: nearest neighbours match centres and truth one to one."""
    distances = cdist(centres, truth)
    return all(len(set(distances.argmin(axis))) == len(truth) for axis in (0, 1))


def true_clusters() -> str:
    files = sorted((workloads.DATA / "vectors").glob("*-gt.txt"))
    sets = [(np.loadtxt(str(file).replace("-gt", "")), np.loadtxt(file)) for file in files]
    lines = [
        [name, *(sum(finds_all(DESIGNS[name](x, len(t), seed), t) for seed in range(10)) for x, t in sets)]
        for name in ("dvq default", "faiss", "scikit-learn")
    ]
    return table(["", *(file.name.removesuffix("-gt.txt") for file in files)], lines)


if __name__ == "__main__":
    ours("default", workloads.vectors("A")[:9000], 32, 0)
    publish("performance.md", "quality", f"{on_one_picture()}\n\nOn {machine()}.")
    publish("performance.md", "clusters", true_clusters())
