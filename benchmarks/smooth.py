"""What `decode --smooth` does to held-out pictures, for docs/performance.md. Needs ssimulacra2.

Usage: python benchmarks/smooth.py DATA
"""

import io
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from ssimulacra2 import compute_ssimulacra2
from tables import publish, table

import dvq
from dvq.blocks import to_grey
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr
from dvq.report.pictures.views import as_image

MODELS = {"grey, 32": (True, 32), "grey, 512": (True, 512), "colour, 1,024": (False, 1024)}
PICTURES, MIDDLE = 10, np.s_[128:384, 128:384]


def scores(original: NDArray, decoded: NDArray) -> tuple[float, float]:
    files = io.BytesIO(), io.BytesIO()
    for pixels, file in zip((original, decoded), files, strict=True):
        as_image(pixels).convert("RGB").save(file, "BMP")
    return psnr(original, decoded), compute_ssimulacra2(*files)


def main(data: Path) -> None:
    training, rows = sorted((data / "train").rglob("*.png"))[::4], []
    held_out = [read_picture(path)[MIDDLE] for path in sorted((data / "validation").iterdir())[1::2]]
    for name, (grey, k) in MODELS.items():
        model, found = dvq.train(training, k=k, grey=grey, effort="fast"), []
        for picture in map(to_grey, held_out[:PICTURES]) if grey else held_out[:PICTURES]:
            file = dvq.encode(picture, model)
            pair = (dvq.decode(file, model, smooth=each).reshape(picture.shape) for each in (False, True))
            found.append([scores(picture, decoded) for decoded in pair])
        plain, gains = np.array(found)[:, 0], np.diff(found, axis=1)[:, 0]
        columns = zip(plain.mean(axis=0), gains.mean(axis=0), gains.min(axis=0), (2, 1), strict=True)
        rows.append([name, *(f"{a:.{n}f}, {b:+.{n}f} ({c:+.{n}f})" for a, b, c, n in columns)])
    note = (
        f"`smooth.py DATA`: the mean of {PICTURES} held-out 256×256 crops, and what `--smooth` adds to it. "
        "In brackets is the least that it adds to any."
    )
    markdown = table(["codewords of 4×4", "PSNR (dB)", "SSIMULACRA 2"], rows)
    publish("performance.md", "smooth", f"{markdown}\n\n{note}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
