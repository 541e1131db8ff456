"""Every scheme's rate and PSNR beside JPEG and WebP, and the thesis's figures. Untimed.

Usage: python benchmarks/schemes_quality.py [DATA [thesis|saving|curves|constrained]...]
"""

import io
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from tables import DOCS, publish, table

import dvq
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr

RATES = (0.1, 0.15, 0.2, 0.3, 0.45)
PREDICTIVE = (20.06, 24.07, 25.91, 27.10, 28.36, 29.53, 30.60, 31.77, 33.02)
WITH_STATES = {"trellis": "29.12", "ofsvq": "29.63", "iofsvq": ""}
SERIES: dict[str, list[dict[str, Any]]] = {
    **{name: [{"k": k} for k in (16, 64, 256, 1024, 4096)] for name in ("memoryless", "tree")},
    **{name: [{"k": k} for k in (8, 32, 256, 1024)] for name in ("predictive", "classified")},
    "classified:predict=true": [{"k": k} for k in (16, 64, 256, 1024)],
    **{name: [{"k": k} for k in (4, 16, 32)] for name in WITH_STATES},
    "gain-shape": [
        {"k": k, "scheme": f"gain-shape:means={means},gains={gains}"}
        for k, means, gains in ((8, 8, 2), (16, 16, 4), (64, 32, 8))
    ],
    "transform": [{"scheme": f"transform:rate={r},fit=set", "block": 8} for r in (0.08, 0.14, 0.25, 0.5)],
}

Codec = Callable[[NDArray], tuple[bytes, NDArray]]


def by_dvq(model: dvq.Model, picture: NDArray, coding: str = "entropy") -> tuple[bytes, NDArray]:
    return (file := dvq.encode(picture, model, coding=coding)), dvq.decode(file, model)


def by_pillow(kind: str, quality: int, picture: NDArray) -> tuple[bytes, NDArray]:
    Image.fromarray(picture).save(file := io.BytesIO(), kind, quality=quality, optimize=True)
    return file.getvalue(), np.asarray(Image.open(file).convert("L"))


def point(codec: Codec, pictures: list[NDArray]) -> NDArray:
    """The mean bits a pixel and PSNR."""
    found = zip(pictures, map(codec, pictures), strict=True)
    return np.mean([(8 * len(file) / x.size, psnr(x, y)) for x, (file, y) in found], axis=0)


def classic(data: Path) -> list[NDArray]:
    return [read_picture(path)[:, :, 0] for path in sorted((data / "classic").iterdir())]


def thesis(data: Path) -> None:
    lena = data / "classic/lena.png"

    def figure(scheme: str, k: int) -> str:
        model = dvq.train(lena, k=k, scheme=scheme, crop="512x480", workers=1)
        return f"{point(partial(by_dvq, model), [read_picture(lena)[:480, :, 0]])[1]:.2f}"

    sizes = [2**bits for bits in range(1, 10)]
    rows = [["thesis", *(f"{x:.2f}" for x in PREDICTIVE)], ["dvq", *(figure("predictive", k) for k in sizes)]]
    publish("papers/quesnel-schemes.md", "predictive", table(["`predictive`, k", *sizes], rows))
    rows = [
        [f"`{s}`", paper, figure(s, 16), figure(f"{s}:search=greedy", 16)] for s, paper in WITH_STATES.items()
    ]
    publish(
        "papers/quesnel-schemes.md",
        "states",
        table(["16 x 16", "thesis", "dvq", "dvq, `search=greedy`"], rows),
    )


def saving(data: Path) -> None:
    model, pictures = dvq.train(data / "train", grey=True, workers=1), classic(data)
    fixed, entropy = (
        np.array([len(dvq.encode(x, model, coding=c)) for x in pictures]) for c in ("fixed", "entropy")
    )
    shares = 1 - entropy.sum() / fixed.sum(), (1 - entropy / fixed).min(), (1 - entropy / fixed).max()
    row = [f"{fixed.mean():,.0f}", f"{entropy.mean():,.0f}", *(f"{share:.1%}" for share in shares)]
    print(table(["fixed, bytes", "entropy, bytes", "saved", "least", "most"], [row]))


def curves(data: Path) -> None:
    pictures, found = classic(data), {}
    with tempfile.TemporaryDirectory() as folder:
        dvq.ingest(data / "train", store := f"{folder}/train.zarr", grey=True, workers=1)
        train = partial(dvq.train, store, crop="256x256", workers=1)
        for name, series in SERIES.items():
            found[name] = [
                point(partial(by_dvq, train(**{"scheme": name} | one)), pictures) for one in series
            ]
    for name, qualities in ("JPEG", (1, 3, 4, 5, 7, 10, 14, 20, 27)), ("WebP", (0, 1, 3, 6, 12, 20, 30)):
        found[name] = [point(partial(by_pillow, name, quality), pictures) for quality in qualities]
    rows = []
    for name, points in found.items():
        rates, decibels = np.transpose(points)
        at = np.interp(np.log(RATES), np.log(rates), decibels, np.nan, np.nan)
        rows.append([f"`{name}`" if name in SERIES else name, *(f"{x:.2f}".replace("nan", "") for x in at)])
    print(table(["bits a pixel", *RATES], rows))
    plot(found)


def constrained(data: Path) -> None:
    pictures, rates = classic(data), (0.15, 0.2, 0.3, 0.4)
    series = {
        "`memoryless`, k from 16 to 4,096": [{"k": k} for k in (16, 64, 256, 1024, 4096)],
        "`memoryless:lambda=L`": [
            {"k": k, "scheme": f"memoryless:lambda={each}"}
            for k, each in ((1024, 600), (1024, 150), (4096, 100), (4096, 30))
        ],
    }
    with tempfile.TemporaryDirectory() as folder:
        dvq.ingest(data / "train", store := f"{folder}/train.zarr", grey=True, workers=1)
        train = partial(dvq.train, store, crop="256x256", workers=1)
        found = {name: [partial(by_dvq, train(**one)) for one in each] for name, each in series.items()}
    found["JPEG"] = [partial(by_pillow, "JPEG", quality) for quality in (3, 4, 5, 7, 10, 14, 20, 27)]
    rows = []
    for name, codecs in found.items():
        bpp, decibels = np.transpose([point(codec, pictures) for codec in codecs])
        at = np.interp(np.log(rates), np.log(bpp), decibels, np.nan, np.nan)
        rows.append([name, *(f"{x:.2f}".replace("nan", "") for x in at)])
    print(table(["bits a pixel", *rates], rows))


def plot(found: dict[str, list[NDArray]]) -> None:
    figure = Figure((9, 5), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(found.items(), "osD^v<>PX*..", strict=True):
        peer = {} if name in SERIES else {"color": "black", "linestyle": "--" if name == "JPEG" else ":"}
        axes.plot(*np.transpose(points), marker=marker, markersize=4, linewidth=1.2, label=name, **peer)
    axes.set(xlabel="bits a pixel, from the size of the files", ylabel="PSNR (dB)", xlim=(0, 0.6))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(DOCS / "images/schemes.png", dpi=100)


if __name__ == "__main__":
    for part in sys.argv[2:] or ("thesis", "saving", "curves", "constrained"):
        {"thesis": thesis, "saving": saving, "curves": curves, "constrained": constrained}[part](
            Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["DVQ_TEST_DATA"])
        )
