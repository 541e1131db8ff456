"""Labelling beside faiss's flat search, and the unpruned kernel beside the processor's multiply-add peak."""

from functools import partial

import faiss
import numba
import numpy as np
import workloads
from numpy.typing import NDArray
from tables import machine, publish, table
from timing import in_turns

import dvq
from dvq.kernels.search.vectors import Vectors
from dvq.kernels.simd import LANES, fma, load, splat, total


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
        f"16-bit screen, as dvq runs it, it does the same work at {pairs / peak:.0%} of that peak."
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


def main() -> None:
    header = ["workload", "`predict`", "`assign`", "faiss `IndexFlatL2`", "lead", "labels that differ"]
    rows = [labelling(name) for name in workloads.WORKLOADS]
    publish("performance.md", "search", f"{table(header, rows)}\n\nSeconds on {machine()}. {share_of_peak()}")


if __name__ == "__main__":
    main()
