"""PSNR of the shipped JPEG decoders: on Classic5, and in the search for pictures that they harm."""

import argparse
import io
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from tables import publish, table

import dvq
from dvq.jpeg.bitstream.tables import choose_encoder, quality_tables
from dvq.readers.pictures.files import read_picture
from dvq.report.decoders import compress
from dvq.report.metrics import psnr

Coder = Callable[[np.ndarray], bytes]


def decibels(picture: np.ndarray, data: bytes, method: str) -> float:
    decoded = np.asarray(Image.open(io.BytesIO(data))) if method == "libjpeg-turbo" else None
    return psnr(picture, np.atleast_3d(dvq.restore(data, method=method) if decoded is None else decoded))


def classic5(data: Path) -> None:
    pictures = [read_picture(path, grey=True) for path in sorted((data / "classic5").iterdir())]
    qualities, rows = (10, 20, 30, 40), []
    for method in ("libjpeg-turbo", "pocs", "additive", "cascade"):
        means = (
            np.mean([decibels(each, compress(each, quality_tables(quality)), method) for each in pictures])
            for quality in qualities
        )
        rows.append([method, *(f"{mean:.2f}" for mean in means)])
    publish("decoders.md", "classic5", table(["decoder", *(f"quality {q}" for q in qualities)], rows))


def mozjpeg(picture: np.ndarray, quality: int) -> bytes:
    import jpeglib

    with tempfile.NamedTemporaryFile(suffix=".jpg") as file, jpeglib.version("mozjpeg403"):
        jpeglib.from_spatial(picture).write_spatial(file.name, qt=quality)
        return Path(file.name).read_bytes()


def coders(data: Path) -> Iterator[tuple[str, Coder]]:
    for quality in (5, 10, 20, 30, 50, 75, 85, 90, 95):
        yield f"quality {quality}", partial(compress, tables=quality_tables(quality))
    yield "quality 90, 4:4:4", partial(compress, tables=quality_tables(90), subsampling=(1, 1))
    files = data / "formats" / "jpeg"
    for path in sorted(files.glob("generated/mozjpeg*")) + sorted(files.glob("camera/*")):
        like = choose_encoder(None, path, None, 1, "picture")
        name = " ".join(path.stem.split("_")[:2])
        yield f"tables of {name}", partial(compress, tables=like.tables, subsampling=like.subsampling)
    for quality in (30, 75):
        yield f"mozjpeg itself, quality {quality}", partial(mozjpeg, quality=quality)


def harm(data: Path) -> None:
    sets = {
        name: [read_picture(path) for path in sorted((data / name).iterdir())]
        for name in ("validation", "graphics")
    }
    columns = [(method, name) for method in ("cascade", "additive") for name in sets]
    rows = []
    for setting, coder in coders(data):
        gains: dict[tuple[str, str], list[float]] = {column: [] for column in columns}
        for name, pictures in sets.items():
            for picture in pictures:
                plain = decibels(picture, file := coder(picture), "libjpeg-turbo")
                for method in ("cascade", "additive"):
                    gains[method, name].append(decibels(picture, file, method) - plain)
        rows.append([setting, *(f"{np.mean(each):+.2f} ({min(each):+.2f})" for each in gains.values())])
    publish("decoders.md", "harm", table(["setting", *map(", ".join, columns)], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["classic5", "harm"])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("DVQ_TEST_DATA"))
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("give the folder of test data, or set DVQ_TEST_DATA")
    {"classic5": classic5, "harm": harm}[arguments.table](arguments.data)
