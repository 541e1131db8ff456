"""The data of the benchmarks."""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

DATA = Path(os.environ.get("DVQ_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
CACHE = Path(__file__).parents[1] / "out" / "benchmarks"


class Workload(NamedTuple):
    title: str
    k: int
    block: int = 0


WORKLOADS = {
    "A": Workload("4×4 blocks", 256, 4),
    "B": Workload("8×8 blocks", 1024, 8),
    "C": Workload("16×16 blocks", 1024, 16),
    "D": Workload("Gaussian noise", 1024),
    "E": Workload("sentence embeddings", 1024),
}


def blocks(files: list[Path], size: int) -> NDArray:
    """The whole size × size blocks of pictures, made grey: (n, size²) uint8."""
    parts = []
    for file in files:
        pixels = np.asarray(Image.open(file).convert("L"))
        rows, columns = pixels.shape[0] // size, pixels.shape[1] // size
        grid = pixels[: rows * size, : columns * size].reshape(rows, size, columns, size)
        parts.append(grid.swapaxes(1, 2).reshape(-1, size * size))
    return np.concatenate(parts)


@cache
def vectors(name: str, pictures: Path = DATA / "train" / "cid22") -> NDArray:
    if name == "D":
        return np.random.default_rng(0).standard_normal((200_000, 128), np.float32)
    if name == "E":
        if not (CACHE / "embeddings.npy").exists():
            raise SystemExit("workload E needs `python benchmarks/embed.py` first")
        return np.load(CACHE / "embeddings.npy")
    return blocks(sorted(pictures.iterdir()), WORKLOADS[name].block)


def start(rows: NDArray, k: int) -> NDArray:
    """The start that all trainers share: k distinct rows, at random."""
    drawn = rows[np.random.default_rng(0).choice(len(rows), 2 * k, replace=False)]
    return drawn[np.sort(np.unique(drawn, axis=0, return_index=True)[1])[:k]].astype(np.float32)


def distortion(rows: NDArray, codebook: NDArray) -> float:
    """The mean squared error in one component, by a float64 brute-force search."""
    codebook, total = np.asarray(codebook, np.float64), 0.0
    norms = np.square(codebook).sum(axis=1)
    for at in range(0, len(rows), 1024):
        part = rows[at : at + 1024].astype(np.float64)
        scores = part @ (-2 * codebook.T)
        scores += norms
        total += scores.min(axis=1).sum() + np.square(part).sum()
    return float(total / rows.size)


@cache
def fit_set(name: str) -> NDArray:
    """The rows of a set for whole fits, in a random order."""
    if name == "blocks":
        return np.random.default_rng(0).permutation(vectors("B"))
    script, file = {
        "sentences": ("embed", "embeddings"),
        "sift": ("descriptors", "sift"),
        "other": ("descriptors", "other"),
        "tokens": ("tokens", "tokens"),
    }[name]
    if not (CACHE / f"{file}.npy").exists():
        raise SystemExit(f"the set {name} needs `python benchmarks/{script}.py` first")
    return np.load(CACHE / f"{file}.npy")


def trim_heap() -> None:
    """Give back what malloc keeps, so that a later peak of memory counts in full."""
    ctypes.CDLL(None).malloc_trim(0)
