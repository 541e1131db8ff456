"""What each measure gains and loses, and the papers' experiments. Untimed.

Usage: python benchmarks/measures_quality.py [DATA] [TABLE...]
"""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tables import publish, table

import dvq
from dvq.blocks import Layout, to_grey
from dvq.measures import Distortion
from dvq.quantizers.base import distortion_of
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr, psnr_b
from dvq.report.pictures.regions import borders, edges

# Each measure, and the column of the error that it aims at.
AIMS = {
    "activity": "busy blocks",
    "activity:kind=geometric": "busy blocks",
    "activity:kind=continuous": "busy blocks",
    "boundary": "borders",
    "window": "steps",
    "window:p=2": "steps",
    "vddm:alpha=0.8": "pattern",
    "vddm:alpha=0.6": "pattern",
    "edge": "edges",
    "brightness": "brightness",
}
LEE = {4: (22.27, 22.27), 16: (25.25, 25.29), 64: (27.10, 27.13), 128: (27.98, 28.01)}
LEE |= {256: (28.72, 28.74), 512: (29.25, 29.28)}
QUESNEL = {2: 18.69, 4: 22.38, 8: 24.73, 16: 26.21, 32: 27.47, 64: 28.56, 128: 29.68, 256: 30.66}


def coded(picture: NDArray, model: dvq.Model, measure: str | None = None) -> NDArray:
    file = dvq.encode(picture, model, measure=measure, coding="fixed")
    return dvq.decode(file, model).reshape(picture.shape)


def steps(error: NDArray, layout: Layout) -> float:
    """The mean square of the error's jumps from one block to the next."""
    jumps = [np.diff(error, axis=axis).swapaxes(0, axis)[n - 1 :: n] for axis, n in enumerate(layout[:2])]
    return np.mean([np.mean(jump**2) for jump in jumps])


def errors(original: NDArray, decoded: NDArray, layout: Layout, activity: Distortion) -> dict[str, float]:
    """Squared errors of a grey picture. Busy blocks are those in the top class of `activity`."""
    error = decoded.astype(float) - original
    blocks, busy = layout.cut(error), activity.picture(original).weights == 7
    seen = [np.cbrt(np.maximum(np.square(x, dtype=float) - 100, 0)) for x in (original, decoded)]
    return {
        "all pixels": np.mean(error**2),
        "busy blocks": np.sum(blocks[busy] ** 2),
        "borders": np.mean(error[borders(layout, error.shape)] ** 2),
        "steps": steps(error, layout),
        "pattern": blocks.var(axis=1).mean(),
        "edges": np.mean(error[edges(original)] ** 2),
        "brightness": np.mean((seen[0] - seen[1]) ** 2),
    }


def aims(data: Path) -> None:
    training = sorted((data / "train/cid22").iterdir())[::4]
    sets = [
        [to_grey(read_picture(p)) for p in sorted((data / s).iterdir())] for s in ("validation", "classic")
    ]
    for side in 4, 8:
        train = partial(dvq.train, training, k=256, block=side, grey=True, workers=1)
        models, rows = {measure: train(measure=measure) for measure in ["mse", *AIMS]}, []
        figures = partial(errors, layout=Layout(side, side), activity=distortion_of(models["activity"]))
        found = {
            measure: [[figures(x, coded(x, model)) for x in pictures] for pictures in sets]
            for measure, model in models.items()
        }
        columns = list(found["mse"][0][0])
        for measure, aim in AIMS.items():
            validation, classic = zip(found[measure], found["mse"], strict=True)
            cells = [f"**{change(*validation, c)}**" if c == aim else change(*validation, c) for c in columns]
            rows.append([f"`{measure}`", *cells, f"**{change(*classic, aim)}**"])
        print(table([f"{side}x{side}", *columns, "its aim, classic"], rows))


def change(ours: list[dict[str, float]], plain: list[dict[str, float]], key: str) -> str:
    """In percent, for all the pictures together."""
    return f"{100 * sum(row[key] for row in ours) / sum(row[key] for row in plain) - 100:+.1f}"


def cosine(data: Path) -> None:
    rows = []
    for name, k in ("Spam", 64), ("Cloud", 16):
        vectors = np.loadtxt(data / f"vectors/{name}.csv", delimiter=",")
        held_out, found = vectors[1::2], []
        for measure in "mse", "cosine":
            centres = dvq.LBG(k, measure=measure, random_state=0).fit(vectors[::2]).cluster_centers_
            units = [x / np.linalg.norm(x, axis=1, keepdims=True) for x in (held_out, centres)]
            found.append(f"{1 - (units[0] @ units[1].T).max(axis=1).mean():.5f}")
        rows.append([f"UCI {name}", k, *found])
    print(table(["vectors", "k", "`mse` design", "`cosine` design"], rows))


def five_pictures(data: Path) -> list[Path]:
    return [
        data / f"classic/{name}.png" for name in ("baboon", "barbara", "goldhill", "peppers", "woman_blonde")
    ]


def mean_psnr(picture: NDArray, models: list[dvq.Model], measure: str | None = None) -> str:
    return f"{np.mean([psnr(picture, coded(picture, model, measure)) for model in models]):.2f}"


def makur(data: Path) -> None:
    lena, rows = read_picture(data / "classic/lena.png"), []
    papers = {"mse": 26.88, "activity:delta=2": 26.81, "boundary:delta=2.5": 26.81}
    for measure, paper in papers.items():
        figures = []
        for seed in range(5):
            model = dvq.train(five_pictures(data), k=1024, block=8, measure=measure, seed=seed)
            decoded, shares = (
                coded(lena, model),
                np.unique_counts(dvq.assign(data / "classic/lena.png", model))[1] / 4096,
            )
            on_edges = psnr(*(x[edges(lena)] for x in (lena, decoded)))
            figures.append([psnr(lena, decoded), on_edges, psnr_b(lena, decoded), -shares @ np.log2(shares)])
        rows.append([f"`{measure}`", paper, *(f"{x:.2f}" for x in np.mean(figures, axis=0))])
    publish(
        "papers/makur.md",
        "makur",
        table(["measure", "paper", "PSNR", "on edges", "PSNR-B", "index entropy"], rows),
    )


def lee(data: Path) -> None:
    lena, rows = read_picture(data / "classic/lena.png"), []
    for k, paper in LEE.items():
        plain, weighted = (
            [dvq.train(five_pictures(data), k=k, measure=measure, seed=seed) for seed in range(5)]
            for measure in ("mse", "vddm:alpha=0.8")
        )
        ours = [
            mean_psnr(lena, plain),
            *(mean_psnr(lena, weighted, f"vddm:alpha={a}") for a in (1, 0.8, 0.6)),
        ]
        rows.append([k, *(f"{x:.2f}" for x in paper), *ours])
    header = ["k", "paper: 1, 1", "paper: 0.8, 1", "1, 1", "0.8, 1", "0.8, 0.8", "0.8, 0.6"]
    publish("papers/lee.md", "lee", table(header, rows))


def quesnel(data: Path) -> None:
    path, rows = data / "classic/lena.png", [["thesis, edge + brightness", *QUESNEL.values()]]
    lena = read_picture(path)[:480]
    for measure in "edge + brightness", "mse":
        models = [dvq.train(path, k=k, crop="512x480", measure=measure) for k in QUESNEL]
        rows.append([f"`{measure}`", *(mean_psnr(lena, [model]) for model in models)])
    publish("papers/quesnel.md", "quesnel", table(["k", *QUESNEL], rows))


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["DVQ_TEST_DATA"])
    for experiment in quesnel, lee, makur, cosine, aims:
        if experiment.__name__ in (sys.argv[2:] or [experiment.__name__]):
            experiment(folder)
