"""Twenty Lloyd iterations beside faiss, scikit-learn, superkmeans and dask-ml. About fifteen minutes.

usage: python benchmarks/speed.py [WORKLOADS [PICTURE_FOLDER]]; with arguments, the docs are left as they are.
"""

import sys
from operator import attrgetter
from pathlib import Path

import trainers
import workloads
from blas import blas_note
from tables import excerpt, machine, publish
from trainers import Trial, trial

ITERATIONS = 20
OURS = {"dvq on Dask": trainers.dvq_dask, "dvq on threads": trainers.dvq_threads}
PEERS = {"faiss": trainers.faiss, "scikit-learn": trainers.scikit_learn, "superkmeans": trainers.superkmeans}


def race(name: str, *folder: Path) -> dict[str, Trial]:
    rows = workloads.vectors(name, *folder)
    start = workloads.start(rows, workloads.WORKLOADS[name].k)
    makers, results = OURS | PEERS, dict[str, Trial]()
    for _ in range(3):  # They take turns, so that a slow spell of the machine falls on all.
        for trainer, make in makers.items():
            result = trial(make, rows, start, ITERATIONS)
            results[trainer] = min(results.get(trainer, result), result, key=attrgetter("seconds"))
        # Only a peer that may be the fastest needs its best of three.
        reach = 1.5 * min(results[peer].seconds for peer in PEERS)
        makers = OURS | {peer: make for peer, make in PEERS.items() if results[peer].seconds < reach}
    # dask-ml's time is mostly its iterations and a last labelling, which costs as much as one more.
    slow = trial(trainers.dask_ml, rows, start, 1)
    return results | {"dask-ml": slow._replace(seconds=slow.seconds * (ITERATIONS + 1) / 2)}


def summary(name: str, results: dict[str, Trial], *folder: Path) -> list[str]:
    rows, workload = workloads.vectors(name, *folder), workloads.WORKLOADS[name]
    peer = min(PEERS, key=lambda peer: results[peer].seconds)
    ours, faiss = results["dvq on Dask"], results["faiss"]
    errors = [workloads.distortion(rows, result.codebook) for result in (ours, results[peer])]
    return [
        f"{name}, other photographs" if folder else f"{name}: {workload.title}",
        f"{len(rows):,} × {rows.shape[1]}",
        f"{workload.k:,}",
        *(f"{results[trainer].seconds:.2f}" for trainer in (*OURS, *PEERS)),
        f"about {results['dask-ml'].seconds:.0f}",
        f"**{results[peer].seconds / ours.seconds:.1f}×**",
        "{:.5g} / {:.5g}".format(*errors),
        f"{ours.added / 1e6:.0f} / {faiss.added / 1e6:.0f}",
        f"{ours.peak / 1e6:.0f} / {faiss.peak / 1e6:.0f}",
    ]


def main(names: str = "ABCDE", *pictures: str) -> None:
    header = ["workload", "vectors", "codewords", *OURS, *PEERS, "dask-ml", "lead over the fastest peer"]
    header += ["distortion, dvq / that peer", "MB added, dvq / faiss", "MB in all, dvq / faiss"]
    whole, folder = len(sys.argv) == 1, [Path(path) for path in pictures]
    cases = [(name, *folder) for name in names]
    cases += [(name, workloads.DATA / "validation") for name in "ABC" * whole]
    rows = []
    for name, *where in cases:
        rows.append(summary(name, race(name, *where), *where))
        print(*rows[-1], sep=" | ", flush=True)
    if whole:
        note = f"Seconds on {machine()}. {blas_note('faiss', 'superkmeans')}"
        shown = excerpt(header, rows, *header[:3], "dvq on Dask", *PEERS)
        publish("performance.md", "speed", f"{shown}\n\n{note}")


if __name__ == "__main__":
    main(*sys.argv[1:])
