"""How fast one core encodes and decodes, and the tree beside the exact search. Timed.

Usage: python benchmarks/schemes.py [DATA]
"""

import io
import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from tables import machine, table
from timing import best_of

import dvq
from dvq.blocks import Layout
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr

SCHEMES = {"memoryless": 256, "tree": 256, "classified": 256, "predictive": 256, "gain-shape": 64}
SCHEMES |= {"trellis": 16, "ofsvq:search=greedy": 16}
timed = partial(best_of, repeats=5, clock=time.process_time)


def saved(picture: NDArray, kind: str) -> bytes:
    Image.fromarray(picture).save(file := io.BytesIO(), kind, quality=10)
    return file.getvalue()


def coding(data: Path, picture: NDArray) -> None:
    rows, pixels = [], picture.size / 1e6
    for scheme, k in SCHEMES.items():
        model = dvq.train(data / "train/gb82", grey=True, scheme=scheme, k=k, effort="fast", workers=1)
        rows.append([f"`{scheme}`", " x ".join(map(str, model.codebook.shape[:-1]))])
        for coding in "entropy", "fixed":
            seconds, file = timed(partial(dvq.encode, picture, model, coding=coding))
            rows[-1] += [f"{pixels / s:.0f}" for s in (seconds, timed(partial(dvq.decode, file, model))[0])]
    for kind in "JPEG", "WebP":
        seconds, file = timed(partial(saved, picture, kind))
        back, _ = timed(lambda file=file: Image.open(io.BytesIO(file)).load())
        rows.append([f"{kind}, quality 10", "", f"{pixels / seconds:.0f}", f"{pixels / back:.0f}", "", ""])
    header = ["megapixels a second", "codewords", "encode", "decode", "encode, fixed", "decode, fixed"]
    print(f"{table(header, rows)}\n\nOn one of {machine()}.")


def searching(data: Path, picture: NDArray) -> None:
    vectors, rows = Layout(4, 4).cut(picture[:, :, None]), []
    train = partial(dvq.train, data / "train/gb82", grey=True, k=4096, workers=1)
    for scheme in "memoryless", "tree":
        model = train(scheme=scheme)
        seconds, labels = timed(partial(dvq.assign, vectors, model, workers=1))
        rows.append(
            [
                f"`{scheme}`",
                len(vectors) / seconds / 1e6,
                psnr(vectors, model.codebook[labels].round().astype("u1")),
            ]
        )
    rows = [[name, f"{rate:.1f}", f"{rate / rows[0][1]:.1f}", f"{db:.2f}"] for name, rate, db in rows]
    header = ["4,096 codewords", "million vectors a second", "times the exact search", "PSNR"]
    print(f"{table(header, rows)}\n\nOn one of {machine()}.")


def main(data: Path) -> None:
    pictures = [read_picture(path)[:, :, 0] for path in sorted((data / "classic").iterdir())[:12]]
    mosaic = np.block([pictures[at : at + 4] for at in (0, 4, 8)])
    coding(data, mosaic)
    searching(data, mosaic)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["DVQ_TEST_DATA"]))
