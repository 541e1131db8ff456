"""What a user waits for: whole processes, from a file to a saved model, and the first run's compiling.

usage: python benchmarks/wait.py [train] [compile]; about four minutes, and three.
"""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import workloads
from blas import blas_note, quickest_environment
from numpy.typing import NDArray
from tables import machine, publish, table
from timing import best_of, in_turns

import dvq

UNSEEN, K = 10_000, 1024
SIZES = {1: 3, 10: 1}  # Times the sentences, and how often each warm process then runs.
# -P keeps the working folder off the path, so that PYTHONPATH can name another dvq.
DVQ = [sys.executable, "-P", "-m", "dvq"]
E_MEANS = """
import sys, numpy
from faiss.contrib.e_means import NumpyEmeans
rows = numpy.load("x.npy")
means = NumpyEmeans(rows.shape[1], int(sys.argv[1]), nepochs=5, capture_assignments=False)
means.train(rows)
numpy.save("centroids.npy", means.centroids)
"""


def _run(command: Sequence[str], folder: str, environment: Mapping[str, str]) -> None:
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)


def _with_empty_cache(folder: str) -> dict[str, str]:
    """Given a folder, numba looks nowhere else."""
    return os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}


def _write(path: Path, rows: NDArray, times: int) -> None:
    """The rows, and then copies, each row of which has moved a little toward another."""
    stored = np.lib.format.open_memmap(path, "w+", rows.dtype, (times * len(rows), rows.shape[1]))
    for at, part in enumerate(np.split(stored, times)):
        mixed = rows + np.roll(rows, at, axis=0) / 4
        part[:] = mixed / np.linalg.norm(mixed, axis=1, keepdims=True) if at else rows
    stored.flush()


def waits(times: int, repeats: int) -> list[str]:
    unseen, rows = np.split(workloads.fit_set("sentences"), [UNSEEN])
    with TemporaryDirectory() as folder:
        _write(Path(folder, "x.npy"), rows, times)
        command = [*DVQ, "train", "x.npy", "-k", str(K), "-o", "model.zarr", "--overwrite"]
        ours = partial(_run, command, folder, _with_empty_cache(folder))
        theirs = partial(_run, [sys.executable, "-c", E_MEANS, str(K)], folder, quickest_environment())
        first = best_of(ours, 1)[0]
        warm, script = in_turns([ours, theirs], repeats)
        codebooks = dvq.load(Path(folder, "model.zarr")).codebook, np.load(Path(folder, "centroids.npy"))
    errors = (workloads.distortion(unseen, codebook) * unseen.shape[1] for codebook in codebooks)
    return [
        f"{times * len(rows):,} × {rows.shape[1]}",
        f"{script:.1f}",
        f"{warm:.1f}, **{script / warm:.1f}×** as soon",
        f"{first:.1f}, {first / script:.1f}× as long",
        "{:.4f} / {:.4f}".format(*errors),
    ]


def train() -> None:
    header = ["rows", "script with e-means", "`dvq train`", "its first run", "error, dvq / e-means"]
    lines = [waits(*size) for size in SIZES.items()]
    publish("performance.md", "wait", f"{table(header, lines)}\n\nSeconds on {machine()}. {blas_note()}")


def compile_all(*tasks: str) -> None:
    with TemporaryDirectory() as folder:
        seconds = best_of(partial(_run, [*DVQ, "compile", *tasks], folder, _with_empty_cache(folder)), 1)[0]
    text = f"With an empty cache, `dvq compile` takes **{seconds:.0f} s** on {machine()}."
    publish("performance.md", "compile", text)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["train", "compile"]:
        {"train": train, "compile": compile_all}[part]()
