"""Approximate labels among many codewords, and the stores of SIFT descriptors for large designs."""

from pathlib import Path
from typing import Any

import numpy as np
import workloads
import zarr
from blas import blas_note, loaded
from tables import machine, publish, table
from timing import in_turns

import dvq

CHUNK = 1 << 16


def varied(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """SIFT descriptors at random, with noise. Their cells and directions are all turned alike."""
    cells = rows[rng.integers(len(rows), size=count)].reshape(-1, 4, 4, 8)
    cells = np.roll(np.rot90(cells[:, :: rng.choice([1, -1])], rng.integers(4), (1, 2)), rng.integers(8), 3)
    return (np.minimum(cells, 248) + rng.integers(8, size=cells.shape, dtype="u1")).reshape(-1, 128)


def store(count: int, dtype: str = "uint8") -> Path:
    """So many descriptors, varied anew in each chunk."""
    path = workloads.CACHE / f"sift-{count}-{dtype}.zarr"
    if not path.exists():
        rows, rng, draft = workloads.fit_set("sift"), np.random.default_rng(0), path.with_suffix(".draft")
        shapes = {"shape": (count, 128), "chunks": (CHUNK, 128)}
        array = zarr.create_array(draft, dtype=dtype, compressors=None, overwrite=True, **shapes)
        for at in range(0, count, CHUNK):
            array[at : at + CHUNK] = varied(rows, min(CHUNK, count - at), rng)
        draft.rename(path)
    return path


def approximate(faiss: Any, name: str, k: int, count: int) -> list[str]:
    rows = workloads.fit_set(name)
    model, rows = dvq.train(rows[:-count], k=k, effort="fast"), rows[-count:].astype(np.float32)
    index = faiss.IndexFlatL2(rows.shape[1])
    index.add(model.codebook.astype(np.float32))
    works = [lambda: dvq.assign(rows, model, effort="fast"), lambda: dvq.assign(rows, model)]
    share = np.mean(np.equal(*(work() for work in works)))
    times = in_turns([*works, lambda: index.search(rows, 1)], 2)
    figures = (f"{seconds:.2f}" for seconds in times)
    return [f"{name}, {count:,} rows", f"{k:,}", *figures, f"{times[2] / times[0]:.1f}×", f"{share:.2%}"]


def labels() -> None:
    header = [
        "unseen rows",
        "codewords",
        "`fast`",
        "exact",
        "faiss `IndexFlatL2`",
        "lead of `fast`",
        "nearest",
    ]
    faiss = loaded("faiss")
    lines = [approximate(faiss, "sift", 32_768, 100_000), approximate(faiss, "sentences", 4096, 30_000)]
    publish(
        "performance.md", "approximate", f"{table(header, lines)}\n\nSeconds on {machine()}. {blas_note()}"
    )


if __name__ == "__main__":
    labels()
