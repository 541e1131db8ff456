"""Large codebooks: growth with rows and codewords on two workers of 4 GB, and approximate labels.

usage: python benchmarks/large.py [codebooks | labels]. `codebooks` writes 1.4 GB to out/benchmarks, once.
"""

import sys
from pathlib import Path

import numpy as np
import workloads
import zarr
from distributed import Client
from tables import machine, publish, table
from timing import best_of, in_turns
from trainers import resident

import dvq

CHUNK = 1 << 16


def store(count: int) -> Path:
    """SIFT descriptors, each chunk with its cells mirrored or turned, its directions rolled, and noise."""
    path = workloads.CACHE / f"sift-{count}.zarr"
    if not path.exists():
        rows, rng, draft = workloads.fit_set("sift"), np.random.default_rng(0), path.with_suffix(".draft")
        shapes = {"shape": (count, 128), "chunks": (CHUNK, 128)}
        array = zarr.create_array(draft, dtype="u1", compressors=None, overwrite=True, **shapes)
        for at in range(0, count, CHUNK):
            cells = rows[rng.integers(len(rows), size=min(CHUNK, count - at))].reshape(-1, 4, 4, 8)
            cells = np.roll(
                np.rot90(cells[:, :: rng.choice([1, -1])], rng.integers(4), (1, 2)), rng.integers(8), 3
            )
            array[at : at + CHUNK] = (
                np.minimum(cells, 248) + rng.integers(8, size=cells.shape, dtype="u1")
            ).reshape(-1, 128)
        draft.rename(path)
    return path


def large_codebook(path: Path, k: int) -> list[str]:
    options = {"threads_per_worker": 1, "memory_limit": "4GB", "dashboard_address": "127.0.0.1:0"}
    workloads.fit_set.cache_clear()
    with Client(n_workers=2, host="127.0.0.1", **options) as client:
        dvq.train(zarr.open_array(path)[:CHUNK], k=512, effort="fast")
        workloads.trim_heap()
        Path("/proc/self/clear_refs").write_text("5")
        seconds, model = best_of(lambda: dvq.train(path, k=k), 1)
        workers = max(resident("VmHWM", worker.pid) for worker in client.cluster.workers.values())
    sizes = f"{model.settings['vectors']:,}", f"{k:,}", f"{seconds:.0f}"
    peaks = (f"{peak / 1e9:.2f}" for peak in (resident("VmHWM"), workers))
    return [*sizes, *peaks, f"{model.settings['distortion']:.1f}"]


def codebooks() -> None:
    small, large = store(1_000_000), store(10_000_000)
    lines = [large_codebook(*case) for case in ((small, 26_214), (large, 26_214), (large, 262_144))]
    header = ["vectors", "codewords", "seconds", "driver's peak GB", "a worker's peak GB", "distortion"]
    publish("performance.md", "large", f"{table(header, lines)}\n\nOn {machine()}.")


def approximate(name: str, k: int, count: int) -> list[str]:
    import faiss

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
    lines = [approximate("sift", 32_768, 100_000), approximate("tokens", 4096, 30_000)]
    publish("performance.md", "approximate", f"{table(header, lines)}\n\nSeconds on {machine()}.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("codebooks", "labels"):
        {"codebooks": codebooks, "labels": labels}[part]()
