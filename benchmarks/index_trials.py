"""The work that indexes.py times. Each call runs in a fresh process, which imports only what it measures."""

import json
import os
import signal
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

K_FACTOR = 4
TIMED_ROWS = 1 << 15  # On which one of faiss's k-means iterations is timed, where all rows would take hours.


def _units(rows: np.ndarray, measure: str) -> np.ndarray:
    rows = rows.astype(np.float32)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) if measure == "cosine" else rows


def with_faiss(data: str, output: str, factory: str, measure: str) -> dict[str, float]:
    """For cosine it gets unit vectors and distances, which suit its codes best."""
    import faiss

    rows, began = _units(np.load(data), measure), time.perf_counter()
    index = faiss.index_factory(
        rows.shape[1], factory, getattr(faiss, f"METRIC_{'INNER_PRODUCT' if measure == 'ip' else 'L2'}")
    )
    index.train(rows)
    index.add(rows)
    faiss.write_index(index, output)
    return {"build": time.perf_counter() - began, "ended": time.time()}


def with_dvq(data: str, output: str, factory: str, measure: str, again: bool) -> dict[str, float]:
    """`again` builds a second time from memory, with the kernels loaded, as faiss's build is timed."""
    import dvq

    began = time.perf_counter()
    dvq.index(data, output, factory=factory, measure=measure, overwrite=True)
    ended = time.time()
    if again:
        rows, began = _units(np.load(data), "l2"), time.perf_counter()
        dvq.index(rows, output, factory=factory, measure=measure, overwrite=True)
    return {"build": time.perf_counter() - began, "ended": ended}


def recalls(data: str, queries: str, files: list[str], measure: str, probes: list[int]) -> list[list[float]]:
    """Of each index at each `nprobe`, as plain faiss reads it."""
    import faiss

    rows, asked = (_units(np.load(file), measure) for file in (data, queries))
    metric = faiss.METRIC_INNER_PRODUCT if measure == "ip" else faiss.METRIC_L2
    truth = faiss.knn(asked, rows, 10, metric)[1]

    def recall(index: faiss.Index, nprobe: int) -> float:
        if lists := faiss.try_extract_index_ivf(index):
            lists.nprobe = nprobe
        if isinstance(index, faiss.IndexRefine):
            index.k_factor = K_FACTOR
        return faiss.eval_intersection(index.search(asked, 10)[1], truth) / truth.size

    found = [[recall(index, nprobe) for nprobe in probes] for index in map(faiss.read_index, files)]
    assert "dvq" not in sys.modules
    return found


def at_scale(
    data: str, output: str, factory: str, scheduler: str | None, victim: int | None
) -> dict[str, Any]:
    """A build that kills the worker `victim` when half of the rows are coded."""
    import warnings

    import dvq
    from dvq.engine.run import Progress, observing

    def strike(_: object, progress: Progress) -> None:
        starts.setdefault(progress.stage, round(time.perf_counter() - began, 1))
        if victims and progress.stage == "encode" and 2 * progress.done >= (progress.total or 0):
            os.kill(victims.pop(), signal.SIGKILL)

    began, starts, victims = time.perf_counter(), dict[str, float](), [victim] if victim else []
    with observing(strike), warnings.catch_warnings(record=True) as warned:
        built = dvq.index(data, output, factory=factory, scheduler=scheduler)
    if victim and not any("done again" in str(each.message) for each in warned):
        raise SystemExit("no work was lost with the worker")
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) << 10
    return built.as_dict() | {"seconds": time.perf_counter() - began, "peak": peak, "starts": starts}


def faiss_in_part(data: str, trained: str) -> dict[str, float]:
    """faiss's two long steps, timed on a few rows with the centroids of a `trained` index, and scaled to all.

    Its k-means compares each sampled row with every centroid, in each iteration, even for `IVFn_HNSWm`.
    """
    import faiss
    import zarr

    array, index = zarr.open_array(data), faiss.read_index(trained)
    (count, width), lists = array.shape, faiss.extract_index_ivf(index)
    assert index.ntotal == count
    rows, flat = array[: 4 * TIMED_ROWS].astype(np.float32), faiss.IndexFlatL2(width)
    flat.add(lists.quantizer.reconstruct_n(0, lists.nlist))
    index.reset()
    searched = lists.cp.niter * min(count, lists.cp.max_points_per_centroid * lists.nlist)  # Its defaults.
    began = time.perf_counter()
    flat.search(rows[:TIMED_ROWS], 1)
    between = time.perf_counter()
    index.add(rows)
    return {
        "train": (between - began) * searched / TIMED_ROWS,
        "add": (time.perf_counter() - between) * count / len(rows),
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
