"""`dvq index` beside faiss's own `train` and `add`.

usage: python benchmarks/indexes.py (speed | families | lists | size) ... [--shrink N]

`size` writes 2.6 GB to out/benchmarks, once. `--shrink` divides rows and lists, and only prints.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import workloads
from blas import blas_note, quickest_environment
from distributed import Client, LocalCluster
from index_trials import K_FACTOR, TIMED_ROWS
from large import store
from tables import excerpt, machine, publish, table

QUERIES, NPROBE, FAMILY_PROBES = 10_000, 16, (1, 4, 16)
MANY_LISTS, FEWEST_ROWS, MANY_ROWS = 65_536, 40 * 65_536, 20_000_000  # faiss asks for 39 rows a list.


class Case(NamedTuple):
    data: str
    rows: int
    factory: str  # `np` spares faiss its slow polysemous training, which dvq does not do.
    lists: int
    measure: str = "l2"


SPEED = [
    Case("sift", 1_000_000, "IVF{},PQ16np", 2048),
    Case("sift", 100_000, "IVF{},PQ32x4fs,RFlat", 2048),
    Case("sentences", 90_000, "IVF{},SQ8", 2048, "cosine"),
    Case("tokens", 200_000, "IVF{},PQ96x4fs,Refine(SQ8)", 2048, "cosine"),
]
FAMILIES = [
    *(
        Case("sift", 30_000, factory, 256)
        for factory in (
            "IVF{},Flat",
            "IVF{},SQ4",
            "IVF{}_HNSW32,SQfp16",
            "PCAR64,IVF{},SQ8",
            "IVF{},PQ16np",
            "IVF{},PQ16x6np",
            "IVF{},PQ32x4fs",
            "OPQ16_64,IVF{}_HNSW32,PQ16x4fsr,RFlat",
            "IVF{},PQ32x4fs,Refine(SQ8)",
            "IVF{},RQ8x6",
            "IVF{},LSQ4x6",
            "RR,IVF{},RaBitQ",
            "PQ16np",
        )
    ),
    Case("sentences", 30_000, "IVF{},Flat", 256, "cosine"),
    Case("sentences", 30_000, "IVF{},PQ32np", 256, "cosine"),
    Case("sentences", 30_000, "L2norm,PCA128,IVF{},SQ8", 256, "cosine"),
    Case("centred", 30_000, "IVF{},SQ8", 256, "ip"),
]


def trial(name: str, *arguments: object) -> Any:
    """A function of index_trials.py, in a process of its own."""
    command = [
        sys.executable,
        Path(__file__).with_name("index_trials.py"),
        name,
        json.dumps(arguments, default=str),
    ]
    environment = quickest_environment() if "faiss" in name or name == "recalls" else None
    if (ended := subprocess.run(command, env=environment, capture_output=True, text=True)).returncode:
        raise SystemExit(ended.stderr)
    return json.loads(ended.stdout)


class Compared(NamedTuple):
    """Each has dvq's figures, and then faiss's."""

    factory: str
    seconds: list[tuple[float, float]]  # To build, and of the whole process.
    recalls: list[list[float]]  # At each nprobe.


def rows_of(name: str) -> np.ndarray:
    """`centred` is the descriptors of `other` less their mean, so that their lengths differ."""
    if name != "centred":
        return workloads.fit_set(name)
    rows = workloads.fit_set("other").astype(np.float32)
    return rows - rows.mean(axis=0)


def compared(case: Case, shrink: int, probes: Sequence[int], timed: bool = False) -> Compared:
    rows, factory = rows_of(case.data), case.factory.format(max(case.lists // shrink, NPROBE))
    with TemporaryDirectory() as folder:
        data, queries, *files = (f"{folder}/{name}" for name in ("x.npy", "q.npy", "dvq", "faiss"))
        np.save(data, rows[: case.rows // shrink])
        np.save(queries, rows[-QUERIES // shrink :])
        seconds = []
        for name, file, *more in ("with_dvq", files[0], timed), ("with_faiss", files[1]):
            quickest_environment()  # Its first call takes a while.
            began, result = time.time(), trial(name, data, file, factory, case.measure, *more)
            seconds.append((result["build"], result["ended"] - began))
        found = Compared(factory, seconds, trial("recalls", data, queries, files, case.measure, probes))
    print(case.data, found, file=sys.stderr, flush=True)
    return found


def _on_this_machine(text: str) -> str:
    return f"{text}\n\nOn {machine()}. {blas_note()}"


def speed(shrink: int) -> str:
    compared(SPEED[1]._replace(rows=20_000, lists=1024), 1, [])  # Compiles the kernels.
    lines = []
    for case in SPEED:
        try:
            rows_of(case.data)
        except SystemExit as absent:
            print(f"Skipped: {absent}", file=sys.stderr)
            continue
        factory, seconds, ((ours,), (theirs,)) = compared(case, shrink, [NPROBE], timed=True)
        pairs = [f"{a:.1f} / {b:.1f}, **{b / a:.1f}×**" for a, b in zip(*seconds, strict=True)]
        name = f"{case.data}, {case.rows // shrink:,}" + f", {case.measure}" * (case.measure != "l2")
        lines.append([name, f"`{factory}`", *pairs, f"{ours:.3f} / {theirs:.3f}"])
    header = ["set, rows", "factory", "seconds to build", "whole process", "recall@10"]
    return _on_this_machine(table(header, lines))


def families(shrink: int) -> str:
    lines, probes = [], ", ".join(map(str, FAMILY_PROBES))
    for case in FAMILIES:
        factory, _, (ours, theirs) = compared(case, shrink, FAMILY_PROBES)
        name = f"`{factory}`" + f", {case.data}, {case.measure}" * (case.data != "sift")
        pairs = [f"{a:.4f} / {b:.4f}" for a, b in zip(ours, theirs, strict=True)]
        lines.append([name, *pairs, f"{min(np.subtract(ours, theirs)):+.4f}"])
    header = ["index", *(f"nprobe {nprobe}" for nprobe in FAMILY_PROBES), "least lead"]
    note = f"dvq's recall@10 less faiss's, at the worst of `nprobe` {probes}."
    note += f" The rows are {FAMILIES[0].rows // shrink:,} of sift, unless named; `k_factor` is {K_FACTOR}."
    return f"{excerpt(header, lines, header[0], header[-1])}\n\n{note}"


def _large(rows: int, shrink: int, scheduler: str | None = None, victim: int | None = None) -> str:
    data, factory = store(rows // shrink), f"IVF{MANY_LISTS // shrink}_HNSW32,PQ16np"
    with TemporaryDirectory() as folder:
        ours = trial("at_scale", data, f"{folder}/x.faiss", factory, scheduler, victim)
        theirs = trial("faiss_in_part", data, f"{folder}/x.faiss")
    print(ours, file=sys.stderr)
    recall = next(row["recall"] for row in ours["recall"] if row["nprobe"] == NPROBE)
    figures = {
        "rows": f"{ours['vectors']:,}",
        "factory": f"`{factory}`",
        "dvq, seconds": f"{ours['seconds']:,.0f}",
        "faiss `train` + `add`, scaled": f"{theirs['train']:,.0f} + {theirs['add']:,.0f}",
        "lead": f"**{sum(theirs.values()) / ours['seconds']:.0f}×**",
        "file, MB": f"{ours['file_bytes'] / 1e6:,.0f}",
        f"{'driver' if scheduler else 'process'}'s peak, MB": f"{ours['peak'] / 1e6:,.0f}",
        f"recall@10 at `nprobe` {NPROBE}": f"{recall:.3f}",
    }
    note = f"faiss's k-means was timed on {TIMED_ROWS:,} rows, and its `add` on {4 * TIMED_ROWS:,}."
    return _on_this_machine(f"{table(list(figures), [list(figures.values())])}\n\n{note}")


def lists(shrink: int) -> str:
    return _large(FEWEST_ROWS, shrink)


def size(shrink: int) -> str:
    """Each worker has a nanny, which holds it to its memory and replaces it when it dies."""
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **where) as cluster,
        Client(cluster) as client,
    ):
        victim, survivor = client.run(os.getpid).values()
        result = _large(MANY_ROWS, shrink, cluster.scheduler_address, victim)
        if survivor not in client.run(os.getpid).values():
            raise SystemExit("the other worker died too")
    return result


def main() -> None:
    parts, parser = (
        {part.__name__: part for part in (speed, families, lists, size)},
        argparse.ArgumentParser(),
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--shrink", type=int, default=1, metavar="N")
    given = parser.parse_args()
    for name in given.parts:
        text = parts[name](given.shrink)
        print(text) if given.shrink > 1 else publish("performance.md", f"index-{name}", text)


if __name__ == "__main__":
    main()
