"""What each effort buys, beside scikit-learn, bkmeans and faiss's defaults."""

from collections.abc import Callable
from functools import partial

import numpy as np
import workloads
from bkmeans import BKMeans
from blas import blas_note, loaded
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from tables import machine, publish, table
from timing import in_turns

import dvq

faiss = loaded("faiss")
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


def measured(rows: NDArray, k: int, names: list[str], repeats: int) -> list[str]:
    """The PSNR and the time of each design."""
    floats, codebooks = rows.astype(np.float32), {}

    def design(name: str) -> None:
        codebooks[name] = DESIGNS[name](rows if name.startswith("dvq") else floats, k, 0)

    times = in_turns([partial(design, name) for name in names], repeats)
    gains = (10 * np.log10(255**2 / workloads.distortion(rows, codebooks[name])) for name in names)
    return [f"{psnr:.2f} ({seconds:.2f} s)" for psnr, seconds in zip(gains, times, strict=True)]


def on_pictures() -> str:
    lines = []
    for size, k in ((4, 16), (4, 64), (4, 256), (4, 512), (8, 256)):
        rows = workloads.blocks([workloads.DATA / "classic" / "lena.png"], size)
        lines.append([f"Lena, {size}×{size}", k, *measured(rows, k, list(DESIGNS), 3)])
    for name, repeats in ("A", 7), ("B", 1):
        rows, k = workloads.vectors(name), workloads.WORKLOADS[name].k
        lines.append([f"workload {name}", k, *measured(rows, k, list(DESIGNS)[:4], repeats), "", ""])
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
    print(f"{on_pictures()}\n\nOn {machine()}. {blas_note()}")
    publish("performance.md", "clusters", true_clusters())
