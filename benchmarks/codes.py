"""Eight-byte codes and balanced cells, beside faiss. A part takes up to twenty minutes.

usage: python benchmarks/codes.py PART ... [--peers DIR] [--jobs N]

The parts are `sift`, `sentences` and `balance`. Each trial has one thread and is timed by its CPU
time, so that several can run at once. `--peers` keeps faiss's results in a folder, for the next run.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import workloads
from blas import blas_note, loaded, quickest_blas
from joblib import Memory, Parallel, delayed, parallel_config
from numpy.typing import NDArray
from tables import machine, publish, table
from threadpoolctl import threadpool_limits
from timing import best_of

import dvq

faiss = loaded("faiss")
_Result = TypeVar("_Result")
Runner = Callable[..., dict[Any, Any]]  # From a trial and its cases to the result of each case.

UNSEEN = 10_000
QUICK = 2  # Seconds. A run that takes less is repeated.
# faiss's slowest kinds get few rows: on 100,000 they would take half an hour.
CODES = [
    ("product:parts=8", "PQ8np", 100_000),
    ("product:parts=8,decoder=additive", "PQ8np", 100_000),
    ("product:parts=8,rotate=true", "OPQ8,PQ8np", 20_000),
    ("residual:stages=8", "RQ8x8", 20_000),
    ("residual:stages=8", "RQ8x8", 100_000),
    ("additive:books=8", "LSQ8x8", 20_000),
]
BALANCE, BALANCED_ROWS, CELLS = 1.05, 200_000, 1024


def timed(work: Callable[[], _Result]) -> tuple[float, _Result]:
    seconds, result = best_of(work, 1, time.process_time)
    return (min(seconds, best_of(work, 2, time.process_time)[0]) if seconds < QUICK else seconds), result


def split(name: str, count: int | None = None) -> tuple[NDArray, NDArray]:
    """Rows to train on and unseen ones, as float32 for both libraries."""
    rows = workloads.fit_set(name)
    return rows[:-UNSEEN][:count].astype(np.float32), rows[-UNSEEN:].astype(np.float32)


def error(rows: NDArray, decoded: NDArray) -> float:
    return float(np.square(rows - decoded, dtype=np.float64).sum(axis=1).mean())


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.4f}"


class Coded(NamedTuple):
    error: float
    training: float  # seconds
    encoding: float  # thousand rows a second


def faiss_codes(name: str, factory: str, count: int) -> Coded:
    (rows, unseen), made = split(name, count), []

    def train() -> None:
        made.append(faiss.index_factory(rows.shape[1], factory))
        made[-1].train(rows)

    training, index = timed(train)[0], made[-1]
    encoded = split(name, 100_000)[0] if "PQ" in factory else unseen
    encoding, codes = timed(lambda: index.sa_encode(encoded))
    if factory.startswith("RQ"):  # The same search by tables, which is not its default.
        index.rq.use_beam_LUT = 1
        encoding = min(encoding, timed(lambda: index.sa_encode(encoded))[0])
    codes = codes if encoded is unseen else index.sa_encode(unseen)
    return Coded(error(unseen, index.sa_decode(codes)), training, len(encoded) / encoding / 1000)


def dvq_codes(name: str, scheme: str, count: int) -> Coded:
    rows, unseen = split(name, count)
    dvq.train(rows[:2000], k=16, scheme=scheme, effort="fast", workers=1)  # Loads the kernels.
    training, model = timed(lambda: dvq.train(rows, k=256, scheme=scheme, workers=1))
    encoded = split(name, 100_000)[0] if scheme.startswith("product") else unseen
    encoding, _ = timed(lambda: dvq.assign(encoded, model, workers=1))
    decoded = model.decode(dvq.assign(unseen, model, workers=1))
    return Coded(error(unseen, decoded), training, len(encoded) / encoding / 1000)


def codes(name: str, run: Runner) -> str:
    theirs = run(faiss_codes, [(name, factory, count) for _, factory, count in CODES[::-1]], peer=True)
    ours, lines = run(dvq_codes, [(name, scheme, count) for scheme, _, count in CODES]), []
    for scheme, factory, count in CODES:
        a, b = ours[name, scheme, count], theirs[name, factory, count]
        lines.append(
            [
                f"`{scheme}`",
                f"`{factory}`",
                f"{len(split(name, count)[0]):,}",
                f"{figure(a.error)} / {figure(b.error)}, **{a.error / b.error - 1:+.1%}**",
                f"{a.training:.1f} / {b.training:.1f}, **{b.training / a.training:.1f}×**",
                f"{a.encoding:.1f} / {b.encoding:.1f}, **{a.encoding / b.encoding:.1f}×**",
            ]
        )
    return table(["dvq", "faiss", "rows", "error", "seconds to train", "thousand encoded a second"], lines)


def cells(seconds: float, rows: NDArray, words: NDArray, labels: NDArray, *unseen: NDArray) -> list[str]:
    largest = np.bincount(labels).max() * CELLS / len(rows)
    errors = error(rows, words[labels]), error(unseen[0], words[unseen[1]])
    return [f"{seconds:.1f}", f"{largest:.2f}", *map(figure, errors)]


def faiss_cells() -> list[str]:
    from faiss.contrib.e_means import NumpyEmeansBalanced

    rows, unseen = split("sift", BALANCED_ROWS)
    # Its least lower bound that leaves its revival of small cells alone: dvq has none.
    band = {"lower_factor": 0.1, "upper_factor": BALANCE}
    means = NumpyEmeansBalanced(rows.shape[1], CELLS, capture_assignments=False, **band)
    seconds, labels = timed(lambda: (means.train(rows), means.assign(rows)[1])[1])
    return cells(seconds, rows, means.centroids, labels, unseen, means.assign(unseen)[1])


def dvq_cells(balance: float | None) -> list[str]:
    rows, unseen = split("sift", BALANCED_ROWS)

    def design(rows: NDArray, k: int) -> tuple[dvq.Model, NDArray]:
        model = dvq.train(rows, k=k, balance=balance, workers=1)
        return model, dvq.assign(rows, model, balance=balance, workers=1)

    design(rows[:20_000], 512)  # Loads the kernels.
    seconds, (model, labels) = timed(lambda: design(rows, CELLS))
    return cells(seconds, rows, model.codebook, labels, unseen, dvq.assign(unseen, model, workers=1))


def balance(run: Runner) -> str:
    ours = run(dvq_cells, [(None,), (BALANCE,)])
    lines = [["dvq", *ours[None,]], [f"dvq, `--balance {BALANCE}`", *ours[BALANCE,]]]
    lines.append(["faiss's `NumpyEmeansBalanced`", *run(faiss_cells, [()], peer=True)[()]])
    return table(["", "seconds", "largest cell, over the mean", "error", "error on unseen rows"], lines)


def main() -> None:
    parts = {name: partial(codes, name) for name in ("sift", "sentences")}
    parts |= {"balance": balance}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--peers", metavar="DIR")
    parser.add_argument("--jobs", type=int, default=-1, help="how many trials run at once")
    given = parser.parse_args()

    def run(trial: Callable[..., Any], cases: list[tuple[Any, ...]], peer: bool = False) -> dict[Any, Any]:
        trial, cases = Memory(given.peers if peer else None, verbose=0).cache(trial), [*dict.fromkeys(cases)]
        return dict(zip(cases, Parallel(given.jobs)(delayed(trial)(*case) for case in cases), strict=True))

    with parallel_config("loky", inner_max_num_threads=1), threadpool_limits(1), quickest_blas():
        for name in given.parts:
            text = f"{parts[name](run)}\n\nOn one of {machine()}. {blas_note()}"
            publish("performance.md", "codes", text) if name == "sift" else print(text)


if __name__ == "__main__":
    main()
