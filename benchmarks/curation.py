"""Duplicates beside semhash and faiss, and the curating verbs at size.

usage: python benchmarks/curation.py [peers | size | codes | verbs] [--scale S]
`size` and `codes` write 4 GB to out/benchmarks, once. A scale under 1 is a trial, and only prints.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import workloads
from blas import blas_note, quickest_environment
from numpy.typing import NDArray
from tables import machine, publish, table
from timing import in_turns

THRESHOLDS = 0.95, 0.9, 0.8
_MB = 1 << 20
_AUDITED = 60_000  # The first so many sentences give the recall on a large set.


def _report(name: str, markdown: str, scale: float) -> None:
    if scale == 1:
        publish("performance.md", name, markdown)
    else:
        print(markdown)


def _stored(name: str, shape: tuple[int, int], chunk: Callable[[int, int], NDArray]) -> Path:
    path, step = workloads.CACHE / f"{name}-{shape[0]}.npy", 100_000
    if not path.exists():
        array = np.lib.format.open_memmap(draft := path.with_suffix(".draft"), "w+", "f4", shape)
        for at in range(0, shape[0], step):
            array[at : at + step] = chunk(at // step, min(step, shape[0] - at))
        array.flush()
        draft.rename(path)
    return path


def best_earlier(rows: NDArray, others: NDArray | None = None) -> NDArray:
    """The truth: each unit row's greatest cosine with an earlier row, or with one of `others`."""
    best = np.empty(len(rows))
    for at in range(0, len(rows), 1000):
        some = rows[at : at + 1000]
        cosines = some @ (rows[: at + 1000] if others is None else others).T
        if others is None:
            cosines[:, at:][np.triu_indices(len(some))] = -1
        best[at : at + 1000] = cosines.max(axis=1)
    return best


def _wrong(dropped: NDArray, best: NDArray, threshold: float) -> int:
    return int(np.count_nonzero(dropped & (best < threshold - 1e-6)))  # The truth is in float32.


def _by_dvq(rows: NDArray, threshold: float) -> NDArray:
    import dvq

    return np.flatnonzero(~dvq.dedup(rows, threshold=threshold)["keep"])


def _by_semhash(rows: NDArray, threshold: float) -> NDArray:
    from semhash import SemHash

    index = SemHash.from_embeddings(rows, list(map(str, range(len(rows)))), model=None)
    return np.array([int(each.record) for each in index.self_deduplicate(threshold).filtered], int)


def _by_faiss(rows: NDArray, threshold: float) -> NDArray:
    import faiss

    index = faiss.index_factory(
        rows.shape[1], f"IVF{round(len(rows) ** 0.5)},Flat", faiss.METRIC_INNER_PRODUCT
    )
    index.cp.max_points_per_centroid, index.nprobe = 64, 4
    index.train(rows)
    index.add(rows)
    bounds, _, found = index.range_search(rows, threshold)
    asked = np.repeat(np.arange(len(rows)), np.diff(bounds).astype(int))
    return np.unique(np.maximum(asked, found)[asked != found])


_TOOLS = {"dvq": _by_dvq, "semhash": _by_semhash, "faiss": _by_faiss}


def _child(tool: str, threshold: str, count: str) -> None:
    """One run in a process of its own, after a small one that imports what it needs."""
    rows = workloads.fit_set("sentences")[: int(count)]
    _TOOLS[tool](rows[:2000], float(threshold))
    began = time.perf_counter()
    dropped = _TOOLS[tool](rows, float(threshold))
    print(json.dumps([time.perf_counter() - began, dropped.tolist()]))


def _timed(tool: str, threshold: float, count: int) -> tuple[float, NDArray]:
    command = [sys.executable, __file__, "child", tool, str(threshold), str(count)]
    environment = None if tool == "dvq" else quickest_environment()
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    seconds, dropped = json.loads(done.stdout)
    return seconds, np.isin(np.arange(count), dropped)


def peers(scale: float) -> None:
    import dvq

    rows = workloads.fit_set("sentences")[: round(100_000 * scale)]
    best, lines, seconds = best_earlier(rows), [], {}
    for threshold in THRESHOLDS:
        truth, line = best >= threshold, []
        # Nearly all of semhash's time goes into its index and its queries, whatever the threshold.
        for tool in _TOOLS:
            if tool == "semhash" and threshold != THRESHOLDS[0]:
                line.append("")
                continue
            seconds[tool, threshold], dropped = _timed(tool, threshold, len(rows))
            line.append(f"{seconds[tool, threshold]:.1f} s, {dropped[truth].mean():.2%}")
            assert tool != "dvq" or not _wrong(dropped, best, threshold), (
                "dvq dropped a row that is no duplicate"
            )
        estimate = dvq.dedup(rows, threshold=threshold).attrs["recall"]
        lines.append([threshold, f"{truth.sum():,}", line[0], f"{estimate:.2%}", *line[1:]])
    test, train = np.split(rows, [len(rows) // 10])
    best, dropped = (
        best_earlier(test, train),
        ~dvq.dedup(test, against=train, threshold=0.9)["keep"].to_numpy(),
    )
    assert not _wrong(dropped, best, 0.9)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/x.npy", rows)
        command = [sys.executable, "-m", "dvq", "dedup", "x.npy", "-o", "d.parquet", "--overwrite"]
        (whole,) = in_turns([lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True)], 2)
    header = [
        "threshold",
        "true duplicates",
        "dvq",
        "its estimate",
        "semhash",
        "faiss, 4 lists of an inverted file",
    ]
    lead = seconds["semhash", THRESHOLDS[0]] / seconds["dvq", THRESHOLDS[0]]
    note = (
        f"Seconds and recall on {machine()}. dvq is **{lead:.1f} times** as quick as semhash, and dropped no "
        f"row that is no duplicate. As a whole process, from `.npy` to Parquet, it takes {whole:.1f} s. With "
        f"`--against`, it finds {dropped[best >= 0.9].mean():.2%} of the {(best >= 0.9).sum():,} rows of one "
        f"tenth that have a cosine of 0.9 in the rest. {blas_note()}"
    )
    _report("dedup", f"{table(header, lines)}\n\n{note}", scale)


def _turned(number: int, count: int) -> NDArray:
    """The sentences with their components in another order. Each such copy has the same duplicates."""
    rows = workloads.fit_set("sentences")[:count]
    return rows[:, np.random.default_rng(number).permutation(rows.shape[1])] if number else rows


def size(scale: float) -> None:
    import pandas as pd
    from processes import cluster, spent

    def crowd(noise: float) -> Callable[[int, int], NDArray]:
        row = workloads.fit_set("sentences")[0, :64]
        return lambda number, count: (
            row + noise * np.random.default_rng(number).standard_normal((count, 64), "f4")
        )

    n, lines = round(100_000 * scale), []
    truth = best_earlier(workloads.fit_set("sentences")[: min(n, _AUDITED)]) >= THRESHOLDS[0]
    sets = (
        ("sentences", _stored("turned", (n, 384), _turned)),
        ("ten turned copies of them", _stored("turned", (10 * n, 384), _turned)),
        ("copies of one row", _stored("copies", (10 * n, 64), crowd(0))),
        ("the same, with noise", _stored("crowd", (10 * n, 64), crowd(1e-3))),
    )
    for title, path in sets:
        with (
            cluster(2, "700MB" if path.name.startswith("turned") else "2GB") as site,
            tempfile.TemporaryDirectory() as folder,
        ):
            cost = spent(site, ["dedup", path, "-o", f"{folder}/d.parquet"])
            dropped = ~pd.read_parquet(f"{folder}/d.parquet")["keep"].to_numpy()
        if path.name.startswith("turned"):
            recall = dropped.reshape(-1, min(len(dropped), 100_000))[:, : len(truth)][:, truth].mean()
        else:
            recall = dropped[1:].mean()
        sizes = (
            f"{each / _MB:,.0f}"
            for each in (path.stat().st_size, cost.driver_peak, cost.worker_peak, cost.written)
        )
        lines.append([title, f"{len(dropped):,}", f"{cost.wall:.0f}", f"{recall:.2%}", *sizes])
        print(lines[-1], flush=True)
    header = ["data", "rows", "seconds", "recall", "data, MB", "driver's peak", "a worker's peak", "written"]
    _report("dedup-size", f"{table(header, lines)}\n\nOn {machine()}.", scale)


def codes(scale: float) -> None:
    import pandas as pd
    from large import varied
    from processes import cluster, spent

    import dvq

    def chunk(number: int, count: int) -> NDArray:
        rows = varied(workloads.fit_set("sift"), count, np.random.default_rng(number))
        return rows.reshape(count, 32, 4).mean(axis=2)

    counts, lines = [round(each * scale) for each in (2_500_000, 10_000_000)], []
    paths = [_stored("pooled", (count, 32), chunk) for count in counts]
    with tempfile.TemporaryDirectory() as folder:
        for scheme, flags in ("memoryless", ["--balance", 1.05]), ("residual:stages=3", ["--unique"]):
            model, output = f"{folder}/model.zarr", f"{folder}/{len(flags)}.parquet"
            dvq.train(np.load(paths[0], "r")[:200_000], model, scheme=scheme, effort="fast", overwrite=True)
            for count, path in zip(counts, paths, strict=True):
                with cluster(2, "2GB") as site:
                    cost = spent(site, ["assign", path, "-m", model, "-o", output, "--overwrite", *flags])
                found = pd.read_parquet(output).drop(columns=["file", "row"])
                if "label" in found:
                    assert found["label"].value_counts().max() <= np.ceil(1.05 * count / 256)
                else:
                    assert not found.duplicated().any()
                peaks = (f"{each / _MB:,.0f}" for each in (cost.driver_peak, cost.worker_peak))
                lines.append(
                    [f"`{' '.join(map(str, flags))}`", scheme, f"{count:,}", f"{cost.wall:.0f}", *peaks]
                )
                print(lines[-1], cost, flush=True)
    header = ["`assign`", "model of 256 codewords", "rows", "seconds", "driver's peak, MB", "a worker's peak"]
    print(f"{table(header, lines)}\n\nOn {machine()}.")


def verbs(scale: float) -> None:
    import dvq

    rows, ks = workloads.fit_set("sentences")[: round(100_000 * scale)], [8, 16, 32, 64, 128, 256]
    model = dvq.train(rows, k=256, effort="fast")
    with tempfile.TemporaryDirectory() as folder:
        works = {
            "`assign`": lambda: dvq.assign(rows, model),
            "`assign --top 3`": lambda: dvq.assign(rows, model, top=3),
            "`describe`": lambda: dvq.describe(rows, model),
            "`sample`": lambda: dvq.sample(rows, model, n=len(rows) // 10),
            "`split`": lambda: dvq.split(rows, model, f"{folder}/cells", overwrite=True),
            "`sweep`, 8 to 256": lambda: dvq.sweep(rows, k=ks),
            "`train` and `assign`, six times": lambda: [dvq.assign(rows, dvq.train(rows, k=k)) for k in ks],
        }
        seconds = [f"{each:.2f}" for each in in_turns(list(works.values()), 2)]
    print(f"{table(list(works), [seconds])}\n\nSeconds on {machine()}.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        _child(*sys.argv[2:])
        raise SystemExit
    parts = {each.__name__: each for each in (peers, size, codes, verbs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument("--scale", type=float, default=1)
    arguments = parser.parse_args()
    for part in [parts[arguments.part]] if arguments.part else parts.values():
        part(arguments.scale)
