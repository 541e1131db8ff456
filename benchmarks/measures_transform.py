"""The transform coder's bases and windows beside JPEG, and Kitajima's table. Untimed.

Usage: python benchmarks/measures_transform.py [DATA]
"""

import io
import os
import sys
from pathlib import Path

import numpy as np
from measures_quality import steps
from numpy.typing import NDArray
from PIL import Image
from tables import publish, table

import dvq
from dvq.blocks import Layout
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr, psnr_b
from dvq.report.pictures.regions import borders

RATES = (0.25, 0.5, 1, 2)


def jpeg(picture: NDArray) -> NDArray:
    """The PSNR at each of RATES, interpolated between qualities."""
    points = []
    for quality in [*range(1, 30), *range(30, 101, 2)]:
        Image.fromarray(picture[:, :, 0]).save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        points.append((8 * file.tell() / picture.size, psnr(picture[:, :, 0], np.asarray(Image.open(file)))))
    return np.interp(RATES, *np.transpose(sorted(points)))


def main(data: Path) -> None:
    pictures = [read_picture(path) for path in sorted((data / "classic").iterdir())]

    def files(options: str, block: int, p: int = 1) -> tuple[dvq.Model, list[bytes]]:
        settings = {"scheme": f"transform:{options}", "block": block, "measure": f"window:p={p}"}
        model = dvq.train(data / "train/gb82", grey=True, workers=1, **settings)
        return model, [dvq.encode(picture, model) for picture in pictures]

    def pairs(options: str, block: int, p: int = 1) -> list[tuple[NDArray, NDArray]]:
        model, coded = files(options, block, p)
        return [(x, dvq.decode(file, model)[:, :, None]) for x, file in zip(pictures, coded, strict=True)]

    rows = []
    for basis, block in ("klt", 8), ("dct", 8), ("wavelet", 8), ("klt", 16), ("dct", 16):
        found = [[psnr(*pair) for pair in pairs(f"rate={rate},basis={basis}", block)] for rate in RATES]
        rows.append([f"`{basis}`, {block}x{block}", *(f"{x:.2f}" for x in np.mean(found, axis=1))])
    rows.append(["JPEG", *(f"{x:.2f}" for x in np.mean([jpeg(x) for x in pictures], axis=0))])
    print(table(["bits a pixel", *RATES], rows))

    rows = []
    for basis, p in ("klt", 1), ("klt", 1.25), ("klt", 1.5), ("klt", 2), ("klt", 4), ("dct", 2):
        found = []
        for pair in pairs(f"rate=0.5,basis={basis}", 16, p):
            error, layout = np.subtract(*pair, dtype=float), Layout(16, 16)
            squares = np.mean(error[borders(layout, error.shape)] ** 2), steps(error, layout)
            rims = 10 * np.log10(255**2 / np.array(squares))
            found.append([psnr(*pair), *rims, psnr_b(*pair, (16, 16))])
        rows.append([f"`{basis}`", p, *(f"{x:.2f}" for x in np.mean(found, axis=0))])
    print(table(["basis", "p", "PSNR", "on borders", "of steps", "PSNR-B"], rows))

    rows = []
    small = [np.asarray(Image.fromarray(x[:, :, 0]).resize((256, 256), Image.LANCZOS)) for x in pictures]
    for basis in "dct", "wavelet,order=1", "wavelet,order=2", "wavelet,order=4":
        model, coded = files(f"rate=2,basis={basis}", 8)
        found = [psnr(x, dvq.decode(file, model, half=True)) for x, file in zip(small, coded, strict=True)]
        rows.append([f"`{basis}`", f"{np.mean(found):.2f}"])
    print(table(["basis", "PSNR against a Lanczos reduction"], rows))

    papers = {1: "11.8, 11.8, 3.0", 4: "15.4, 9.6, 3.0"}
    rows = [[p, *(f"{x:.2f}" for x in dvq.window_snr(p=p)), paper] for p, paper in papers.items()]
    publish("papers/kitajima.md", "kitajima", table(["p", "SNR1", "SNR2", "SNR3", "the paper's"], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["DVQ_TEST_DATA"]))
