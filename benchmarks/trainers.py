"""Each trainer behind one signature, and a fresh process in which to time it and weigh its memory."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blas import quickest_blas
from numpy.typing import NDArray
from timing import best_of

Trainer = Callable[[NDArray, NDArray, int], NDArray]
CORES = len(os.sched_getaffinity(0))
_KEPT_OPEN = ExitStack()  # Until the process of a trial ends.


def dvq_threads() -> Trainer:
    from dvq import LBG

    return lambda rows, start, n: LBG(len(start), init=start, max_iter=n, tol=0).fit(rows).cluster_centers_


def dvq_dask() -> Trainer:
    """On the threads that `dvq train` starts, with their dashboard."""
    import dvq
    from dvq.engine.backends.connect import using
    from dvq.engine.backends.local import start_local

    _KEPT_OPEN.enter_context(using(start_local(CORES)))
    return lambda rows, start, n: dvq.train(rows, k=len(start), init=start, max_iter=n, tol=0).codebook


def faiss() -> Trainer:
    from faiss import Kmeans

    def train(rows: NDArray, start: NDArray, iterations: int) -> NDArray:
        limits = {"min_points_per_centroid": 1, "max_points_per_centroid": 1 << 20}
        means = Kmeans(rows.shape[1], len(start), niter=iterations, **limits)
        means.train(rows, init_centroids=start)
        return means.centroids

    return train


def scikit_learn() -> Trainer:
    from sklearn.cluster import KMeans

    return lambda rows, start, n: KMeans(len(start), init=start, max_iter=n, tol=0).fit(rows).cluster_centers_


def superkmeans() -> Trainer:
    from superkmeans import SuperKMeans

    every = {"sampling_fraction": 1.0, "max_points_per_cluster": 1 << 20, "early_termination": False}
    # It cannot be given a start, and draws its own at random.
    return lambda rows, start, n: SuperKMeans(*start.shape, hierarchical=False, iters=n, **every).train(rows)


def dask_ml() -> Trainer:
    from dask import config
    from dask.array import from_array
    from dask_ml.cluster import KMeans
    from distributed import Client

    from dvq.engine.backends.local import QUIET

    with config.set(QUIET):
        client = Client(
            processes=False, n_workers=1, threads_per_worker=CORES, dashboard_address="127.0.0.1:0"
        )

    def train(rows: NDArray, start: NDArray, iterations: int) -> NDArray:
        with client.as_current():
            chunked = from_array(rows, (20_000, -1)).persist()
            return KMeans(len(start), init=start, max_iter=iterations, tol=0).fit(chunked).cluster_centers_

    return train


class Trial(NamedTuple):
    seconds: float
    codebook: NDArray
    peak: int  # bytes resident in the whole process
    added: int  # of those, beyond the libraries and the caller's array


def resident(key: str, process: int | str = "self") -> int:
    """A figure in bytes from Linux's /proc/PID/status: VmRSS now, or VmHWM at the peak."""
    return int(Path(f"/proc/{process}/status").read_text().split(f"{key}:")[1].split()[0]) << 10


def _trial(make: Callable[[], Trainer], file: Path, start: NDArray, iterations: int) -> Trial:
    train, rows = make(), np.load(file)
    # Peers take only floats. Converting for them counts in their memory, but not in their time.
    dtype = rows.dtype if make in (dvq_dask, dvq_threads) else np.float32
    train(rows[:: len(rows) // 4096].astype(dtype), start, 3)
    Path("/proc/self/clear_refs").write_text("5")
    before, rows = resident("VmRSS"), rows.astype(dtype, copy=False)
    seconds, codebook = best_of(lambda: train(rows, start, iterations), 1)
    peak = resident("VmHWM")
    return Trial(seconds, np.asarray(codebook), peak, peak - before)


def trial(make: Callable[[], Trainer], rows: NDArray, start: NDArray, iterations: int) -> Trial:
    """One run, from an array in memory to the codebook, with warm kernels."""
    spawn = multiprocessing.get_context("spawn")
    peer = {faiss: "faiss", superkmeans: "superkmeans"}.get(make)
    with quickest_blas(peer), tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as pool:
        np.save(file := Path(folder, "rows.npy"), rows)
        return pool.submit(_trial, make, file, start, iterations).result()
