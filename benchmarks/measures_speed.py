"""One Lloyd iteration under each measure, beside faiss's unweighted one, on one core.

Usage: python benchmarks/measures_speed.py [DATA]
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from blas import blas_note, loaded
from numpy.typing import NDArray
from tables import machine, table
from timing import best_of, in_turns

from dvq.blocks import Layout, to_grey
from dvq.measures import Batch, Distortion
from dvq.readers.pictures.files import read_picture

faiss = loaded("faiss")
BLOCK, K = Layout(8, 8), 1024
MEASURES = {
    "mse": "none",
    "activity": "scalar",
    "boundary": "fixed",
    "vddm": "fixed",
    "window": "fixed",
    "brightness": "fixed",
    "matrix": "fixed",
    "edge": "pixel",
    "edge + brightness": "pixel",
}


def ours(measure: object, pictures: list[NDArray], rows: NDArray, start: NDArray) -> Callable[[], None]:
    distortion = Distortion.parse(measure, BLOCK.size, BLOCK)
    if distortion.needs_survey:
        distortion = distortion.fitted(distortion.survey(rows))
    vectors, codebook = Batch.join(map(distortion.picture, pictures)).vectors(), distortion.forward(start)

    def iterate() -> None:
        codebook[:] = vectors.cells(codebook).centroids(codebook)

    iterate()
    return iterate


def theirs(rows: NDArray, start: NDArray) -> float:
    faiss.omp_set_num_threads(1)
    kmeans = faiss.Kmeans(BLOCK.size, K, niter=2, max_points_per_centroid=len(rows))
    rows, start = rows.astype(np.float32), start.astype(np.float32)
    return best_of(lambda: kmeans.train(rows, init_centroids=start), clock=time.process_time)[0] / 2


def main(data: Path) -> None:
    pictures = [to_grey(read_picture(path)) for path in sorted((data / "train/cid22").iterdir())]
    rows = np.concatenate([BLOCK.cut(picture) for picture in pictures])
    start = rows[np.random.default_rng(0).choice(len(rows), K, replace=False)]
    side = 0.3 ** np.abs(np.subtract.outer(range(8), range(8)))
    given = {name: np.kron(side, side) if name == "matrix" else name for name in MEASURES}
    works = [ours(measure, pictures, rows, start) for measure in given.values()]
    times = dict(zip(given, in_turns(works, 6, time.process_time, 0), strict=True))
    peer = theirs(rows, start)
    lines = [
        [f"`{name}`", MEASURES[name], f"{t:.2f}", f"{t / times['mse']:.2f}", f"{t / peer:.2f}"]
        for name, t in times.items()
    ]
    lines.append([f"faiss {faiss.__version__}", "none", f"{peer:.2f}", f"{peer / times['mse']:.1f}", "1"])
    text = table(["measure", "weight", "seconds", "over `mse`", "over faiss"], lines)
    print(f"{text}\n\nProcessor time, on one of {machine()}. {blas_note()}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["DVQ_TEST_DATA"]))
