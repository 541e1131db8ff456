"""The shipped JPEG decoders: their PSNR, the pictures that they harm, and the traces that they find."""

import argparse
import io
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
from graphics import HELD_OUT, graphics
from PIL import Image
from tables import publish, table

import dvq
from dvq.jpeg.bitstream.reader import read_jpeg
from dvq.jpeg.bitstream.tables import choose_encoder, quality_tables
from dvq.jpeg.traces.find import find_trace
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr
from dvq.report.pictures.trials import compress

Coder = Callable[[np.ndarray], bytes]
SHOWN = "quality 10", "quality 50", "quality 90", "mozjpeg itself, quality 75"  # in the manual


def shown(data: bytes) -> np.ndarray:
    return np.atleast_3d(Image.open(io.BytesIO(data)))


DECODERS = {
    "libjpeg-turbo": shown,
    "`pocs`": partial(dvq.restore, method="pocs"),
    "`additive`": partial(dvq.restore, method="additive"),
    "default": dvq.restore,
    "`--effort best`": partial(dvq.restore, effort="best"),
}


def decibels(picture: np.ndarray, data: bytes, decoder: str) -> float:
    return psnr(picture, np.atleast_3d(DECODERS[decoder](data)))


def gain(picture: np.ndarray, data: bytes, decoder: str = "default") -> float:
    plain, restored = decibels(picture, data, "libjpeg-turbo"), decibels(picture, data, decoder)
    return 0.0 if plain == restored else restored - plain  # Both may be infinite.


def mean_and_worst(gains: Sequence[float]) -> str:
    return f"{np.mean(gains):+.2f} ({min(gains):+.2f})"


def read_folder(folder: Path, grey: bool = False) -> list[np.ndarray]:
    return [read_picture(path, grey=grey) for path in sorted(folder.rglob("*.*"))]


def held_out_photographs(data: Path) -> list[np.ndarray]:
    colour = ("chelsea", "coffee", "motorcycle_left")  # not "ihc", which was once a JPEG file
    folder = Path(skimage.data.data_dir)
    return [read_picture(folder / f"{name}.png") for name in colour] + read_folder(data / "classic")


def classic5(data: Path) -> None:
    pictures, qualities, rows = read_folder(data / "classic5", grey=True), (10, 20, 30, 40), []
    for decoder in DECODERS:
        means = (
            np.mean([decibels(each, compress(each, quality_tables(quality)), decoder) for each in pictures])
            for quality in qualities
        )
        rows.append([decoder, *(f"{mean:.2f}" for mean in means)])
    publish("performance.md", "classic5", table(["decoder", *(f"quality {q}" for q in qualities)], rows))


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
    sets = {"photographs": held_out_photographs(data), "graphics": [each for _, each in graphics(HELD_OUT)]}
    columns = [(decoder, name) for decoder in ("default", "`--effort best`", "`additive`") for name in sets]
    rows = []
    for setting, coder in coders(data):
        files = {name: [(each, coder(each)) for each in pictures] for name, pictures in sets.items()}
        gains = ([gain(*pair, decoder) for pair in files[name]] for decoder, name in columns)
        rows.append([setting, *map(mean_and_worst, gains)])
    print(table(["setting", *map(", ".join, columns)], rows))
    shown = [row[:3] for row in rows if row[0] in SHOWN]
    publish("performance.md", "harm", table(["setting", *sets], shown))


def saved_again(pixels: np.ndarray, quality: int | None) -> bytes:
    if quality:
        return compress(pixels, quality_tables(quality))
    Image.fromarray(pixels.squeeze()).save(file := io.BytesIO(), "PNG", compress_level=0)
    return file.getvalue()


def traces(data: Path) -> None:
    pictures, qualities, whole, cropped = held_out_photographs(data), (20, 50, 80), np.s_[:], np.s_[3:, 13:]
    firsts = [[compress(each, quality_tables(quality)) for each in pictures] for quality in qualities]
    rows = [["nothing: the first file", *(mean_and_worst([*map(gain, pictures, each)]) for each in firsts)]]
    for name, crop, quality in (
        ("saved as PNG", whole, None),
        ("cropped, and saved as PNG", cropped, None),
        ("saved at quality 95", whole, 95),
        ("cropped, and saved at quality 95", cropped, 95),
    ):
        originals = [each[crop] for each in pictures]
        seconds = ([saved_again(shown(file)[crop], quality) for file in files] for files in firsts)
        rows.append([name, *(mean_and_worst([*map(gain, originals, files)]) for files in seconds)])
    print(table(["since then", *(f"first saved at {q}" for q in qualities)], rows))


def alarms(data: Path) -> None:
    sets = {
        "training and validation photographs": read_folder(data / "train") + read_folder(data / "validation"),
        "validation graphics": read_folder(data / "graphics"),
        "held-out photographs": held_out_photographs(data),
        "held-out graphics": [each for _, each in graphics(HELD_OUT)],
    }
    rows = []
    for name, pictures in sets.items():
        qualities = np.resize([85, 90, 95, 100], len(pictures))
        files = (compress(each, quality_tables(q)) for each, q in zip(pictures, qualities, strict=True))
        as_png = sum(find_trace(each) is not None for each in pictures)
        as_jpeg = sum(find_trace(shown(file), read_jpeg(file)) is not None for file in files)
        rows.append([name, len(pictures), as_png, as_jpeg])
    header = ["clean pictures", "count", "false alarms", "after one save at quality 85 to 100"]
    print(table(header, rows))


if __name__ == "__main__":
    tables = {each.__name__: each for each in (classic5, harm, traces, alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("DVQ_TEST_DATA"))
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("give the folder of test data, or set DVQ_TEST_DATA")
    warnings.simplefilter("ignore", dvq.DvqWarning)  # that a picture shows no trace
    tables[arguments.table](arguments.data)
