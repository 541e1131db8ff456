"""Labelling beside faiss's flat search, and the unpruned kernel beside the processor's multiply-add peak.

usage: python benchmarks/search.py [wide]; `wide` is one large search of its own, in under a minute.
"""

import sys
from functools import partial

import numba
import numpy as np
import workloads
from blas import blas_note, loaded
from numpy.typing import NDArray
from tables import machine, publish, table
from timing import in_turns

import dvq
from dvq.kernels.search.vectors import Vectors
from dvq.kernels.simd import LANES, fma, load, splat, total

faiss = loaded("faiss")


@numba.njit
def _spin(count: int, x: float, y: float) -> float:
    """Twelve independent chains of multiply-adds, all in registers."""
    from_memory = np.arange(4 * LANES).astype(np.float32) * x
    a, b = load(from_memory, 0), load(from_memory, LANES)
    c, d = load(from_memory, 2 * LANES), load(from_memory, 3 * LANES)
    for _ in range(count):
        a, b = fma(splat(x), splat(y), a), fma(splat(x), splat(y), b)
        c, d = fma(splat(x), splat(y), c), fma(splat(x), splat(y), d)
    return total(a + b + c + d)


def share_of_peak() -> str:
    rows = workloads.vectors("D")[:50_000]
    codebook, count = rows[:1024] / 2, 70_000_000
    kernels = [partial(Vectors(rows, prune=False, screen=on).labels, codebook) for on in (False, True)]
    spin, *searches = in_turns([lambda: _spin(count, 0.5, 0.25), *kernels], 40, pause=0)
    peak = 8 * LANES * count / spin / 1e9
    floats, pairs = (2 * rows.size * len(codebook) / seconds / 1e9 for seconds in searches)
    return (
        f"Unpruned, on one core and workload D, the whole search runs at {floats:.0f} GFLOP/s in float32 "
        f"alone: {floats / peak:.0%} of the {peak:.0f} that multiply-adds reach in registers. With its "
        f"8-bit screen, as dvq runs it, it does the same work at {pairs / peak:.0%} of that peak."
    )


def labelling(name: str) -> list[str]:
    rows, k = workloads.vectors(name), workloads.WORKLOADS[name].k
    few: NDArray = rows[:: max(1, len(rows) // 50_000)]
    estimator = dvq.LBG(k, init=workloads.start(rows, k), max_iter=5, tol=0).fit(few)
    model = dvq.train(few, k=k, init=workloads.start(rows, k), max_iter=5, tol=0)
    index, floats = faiss.IndexFlatL2(rows.shape[1]), rows.astype(np.float32)
    index.add(model.codebook.astype(np.float32))
    works = [
        lambda: estimator.predict(rows),
        lambda: dvq.assign(rows, model),
        lambda: index.search(floats, 1),
    ]
    labels, _, (_, theirs) = (work() for work in works)
    predict, assign, flat = in_turns(works, 7)
    times = [f"{seconds:.3f}" for seconds in (predict, assign, flat)]
    return [name, *times, f"{flat / max(predict, assign):.1f}×", f"{(labels != theirs[:, 0]).sum():,}"]


def not_nearest(rows: NDArray, codebook: NDArray, *found: NDArray) -> list[int]:
    """For each set of labels, how many name a farther codeword than a float64 search of all does."""
    norms, counts = np.square(codebook).sum(axis=1), np.zeros(len(found), int)
    for at in range(0, len(rows), 1024):
        part = rows[at : at + 1024].astype(np.float64)
        truth = (part @ (-2 * codebook.T) + norms).argmin(axis=1)
        least = np.square(part - codebook[truth]).sum(axis=1)
        counts += [(np.square(part - codebook[x[at : at + 1024]]).sum(axis=1) > least).sum() for x in found]
    return list(counts)


def wide(count: int = 60_000, k: int = 4096) -> None:
    """Exact labels of unseen rows. Both sides get the same float32 rows and codewords."""
    tokens = workloads.fit_set("tokens")
    rows, words = tokens[:count], dvq.train(tokens[count:], k=k, effort="fast").codebook.astype(np.float32)
    works = [lambda: dvq.assign(rows, words), lambda: faiss.knn(rows, words, 1)[1][:, 0]]
    wrong = not_nearest(rows, words.astype(np.float64), *(work() for work in works))
    ours, theirs = in_turns(works)
    header = ["rows", "codewords", "`assign`", "`faiss.knn`", "lead", "labels not the nearest, dvq / faiss"]
    line = [f"tokens, {count:,} × {rows.shape[1]}", f"{k:,}", f"{ours:.2f}", f"{theirs:.2f}"]
    line += [f"**{theirs / ours:.1f}×**", "{:,} / {:,}".format(*wrong)]
    publish("performance.md", "wide", f"{table(header, [line])}\n\nSeconds on {machine()}. {blas_note()}")


def main() -> None:
    header = ["workload", "`predict`", "`assign`", "faiss `IndexFlatL2`", "lead", "labels that differ"]
    rows = [labelling(name) for name in workloads.WORKLOADS]
    note = f"Seconds on {machine()}. {blas_note()} {share_of_peak()}"
    print(f"{table(header, rows)}\n\n{note}")


if __name__ == "__main__":
    {"": main, "wide": wide}["".join(sys.argv[1:])]()
