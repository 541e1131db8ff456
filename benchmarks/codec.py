"""The picture codec beside JPEG, WebP, JPEG 2000, JPEG XL and AVIF, for docs/performance.md.

Usage: python benchmarks/codec.py DATA [look|psnr|speed|crops|pages]...

`look` takes about ten minutes. `crops` draws the picture in docs/codec.md, and `pages` only prints.
"""

import io
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pillow_jxl  # noqa: F401
import skimage
from matplotlib import get_data_path
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter
from ssimulacra2 import compute_ssimulacra2
from tables import DOCS, excerpt, machine, publish, table

import dvq
from dvq.readers.pictures.files import read_picture
from dvq.report import metrics
from dvq.report.pictures.baseline import decompress
from dvq.report.pictures.peers import PEERS, Peer
from dvq.report.pictures.views import as_image

PAGE = "performance.md"
LOOK_RATES, PSNR_RATES = (0.5, 1.0, 1.5), (0.25, 0.5, 1.0)
NEAR, MOST_TRIES = 0.06, 5  # A rival's file lies within this share of each rate, if so many tries find one.
Metric = Callable[[NDArray, NDArray], float]


def rival(format: str, **options: object) -> Peer:
    return Peer(format, "", 0, (), lambda quality, _: {"quality": quality, **options})


# From libavif 1.4 on, `tune=iq` is the default: naming it changes no byte.
RIVALS = PEERS | {
    "JPEG": rival("JPEG", optimize=True),
    "JPEG XL": rival("JXL"),
    "AVIF, speed=4": rival("AVIF", speed=4, advanced={"tune": "iq"}),
    "AVIF, speed=4, 4:4:4": rival("AVIF", speed=4, subsampling="4:4:4", advanced={"tune": "iq"}),
    "AVIF, tuned for PSNR": rival("AVIF", speed=4, subsampling="4:4:4", advanced={"tune": "psnr"}),
}


def ssimulacra2(original: NDArray, decoded: NDArray) -> float:
    files = io.BytesIO(), io.BytesIO()
    for pixels, file in zip((original, decoded), files, strict=True):
        as_image(pixels).save(file, "BMP")
    return compute_ssimulacra2(*files)


def ms_ssim(original: NDArray, decoded: NDArray) -> float:
    """Wang, Simoncelli and Bovik's multi-scale SSIM of luma, as -10 log(1 - x) in dB."""
    x, y = (pixels @ (0.299, 0.587, 0.114) / 255 for pixels in (original, decoded))
    product, exponents = 1.0, (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
    for scale, exponent in enumerate(exponents, 1):
        planes = x, y, x * x + y * y, x * y
        mx, my, squares, cross = (gaussian_filter(plane, 1.5, radius=5)[5:-5, 5:-5] for plane in planes)
        similarity = (2 * (cross - mx * my) + 0.03**2) / (squares - mx * mx - my * my + 0.03**2)
        if scale == len(exponents):
            similarity *= (2 * mx * my + 0.01**2) / (mx * mx + my * my + 0.01**2)
        product *= similarity.mean() ** exponent
        x, y = (skimage.transform.downscale_local_mean(plane, 2) for plane in (x, y))
    return -10 * math.log10(1 - product)


def rate_of(file: bytes, picture: NDArray) -> float:
    return 8 * len(file) / picture[..., 0].size


def files_near(peer: Peer, rates: Sequence[float], picture: NDArray) -> list[bytes]:
    """For each rate, a file of about that rate, by the secant method on the quality."""
    if peer.format == "JPEG2000":
        return [peer.compress(picture, rate) for rate in rates]
    files, found = {60: peer.compress(picture, 60)}, []

    def octaves_above(rate: float, quality: int) -> float:
        return math.log2(rate_of(files[quality], picture) / rate)

    for rate in rates:
        for tries in range(MOST_TRIES + 1):
            best, *others = sorted(files, key=lambda quality, rate=rate: abs(octaves_above(rate, quality)))
            excess, slope = octaves_above(rate, best), 20.0  # Qualities to the octave.
            if others and (rise := octaves_above(rate, others[0]) - excess) * (others[0] - best) > 0:
                slope = (others[0] - best) / rise
            quality = min(max(round(best - slope * excess), best // 3), (200 + best) // 3)
            if abs(2**excess - 1) < NEAR or quality in files or tries == MOST_TRIES:
                break
            files[quality] = peer.compress(picture, quality)
        found.append(files[best])
    return found


def by_rival(name: str, rates: Sequence[float], kinds: Sequence[Metric], picture: NDArray) -> NDArray:
    """The metrics (rates, kinds), interpolated in the rate's logarithm from a file near each rate."""
    files = sorted({len(file): file for file in files_near(RIVALS[name], rates, picture)}.values(), key=len)
    figures = [[metric(picture, decompress(file, picture)) for metric in kinds] for file in files]
    return PchipInterpolator(np.log([rate_of(file, picture) for file in files]), figures)(np.log(rates))


def by_dvq(
    rates: Sequence[float],
    kinds: Sequence[Metric],
    picture: NDArray,
    model: dvq.Model | None = None,
    tune: str | None = None,
) -> NDArray:
    """The same, of files that were asked for each rate, and are a little smaller."""
    files = [dvq.encode(picture, model, rate=rate, tune=tune) for rate in rates]
    assert all(rate_of(file, picture) <= rate for file, rate in zip(files, rates, strict=True))
    decoded = [dvq.decode(file, model).reshape(picture.shape) for file in files]
    return np.array([[metric(picture, each) for metric in kinds] for each in decoded])


def compare(
    pictures: list[NDArray],
    rates: Sequence[float],
    kinds: dict[str, tuple[Metric, int]],
    rivals: Sequence[str],
    own: dict[str, dict[str, object]],
) -> str:
    """A table of means. Each kind of metric comes with its decimals, and each of `own` with its arguments."""
    measures, decimals = zip(*kinds.values(), strict=True)
    codecs = {name: partial(by_rival, name, rates, measures) for name in rivals}
    codecs |= {name: partial(by_dvq, rates, measures, **arguments) for name, arguments in own.items()}
    rows = []
    for name, codec in codecs.items():
        means = np.mean([codec(picture) for picture in pictures], axis=0).T
        cells = (", ".join(f"{x:.{n}f}" for x in at) for at, n in zip(means, decimals, strict=True))
        rows.append([name, *cells])
    return table([f"at {', '.join(f'{rate:g}' for rate in rates)} bits a pixel", *kinds], rows)


def held_out(data: Path) -> list[NDArray]:
    """Settings were chosen on the first, third and so on of the validation pictures. These are the others."""
    pictures = map(read_picture, sorted((data / "validation").iterdir())[1::2])
    return [picture for picture in pictures if picture.shape[2] == 3]


TUNES = {f"dvq, {tune}": {"tune": tune} for tune in ("psnr", "look")}
SQUARED_ERROR = {"PSNR (dB)": (metrics.psnr, 2), "SSIM": (metrics.ssim, 4)}


def look(data: Path) -> None:
    kinds = {"SSIMULACRA 2": (ssimulacra2, 1), "MS-SSIM (dB)": (ms_ssim, 2)}
    rivals = "WebP", "JPEG XL", "AVIF, speed=4", "AVIF, speed=4, 4:4:4"
    note = "`look` was tuned for SSIMULACRA 2, and never for MS-SSIM, which is of luma. AVIF has `tune=iq`."
    publish(PAGE, "codec-look", f"{compare(held_out(data), LOOK_RATES, kinds, rivals, TUNES)}\n\n{note}")


def psnr(data: Path) -> None:
    rivals = "JPEG", "WebP", "JPEG 2000", "AVIF"
    publish(PAGE, "codec-psnr", compare(held_out(data), PSNR_RATES, SQUARED_ERROR, rivals, TUNES))


class Pace(NamedTuple):
    """Megapixels a second."""

    wall: float
    processor: float  # Of all threads' time: what one core would do.


def pace(work: Callable[[], object], pictures: list[NDArray], runs: int) -> Pace:
    def seconds() -> tuple[float, float]:
        wall, processor = time.perf_counter(), time.process_time()
        work()
        return time.perf_counter() - wall, time.process_time() - processor

    least = np.min([seconds() for _ in range(runs)], axis=0)
    return Pace(*sum(picture[..., 0].size for picture in pictures) / 1e6 / least)


def process_seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "dvq", *arguments, "--overwrite"], check=True, capture_output=True)
    return time.perf_counter() - start


def speed(data: Path) -> None:
    """At about a bit a pixel, from arrays to bytes and back. The large picture is a mosaic of the ten."""
    small = held_out(data)[::2]
    sizes = {"": small, ", large": [np.vstack([np.hstack(small[:5]), np.hstack(small[5:])])]}
    codecs = {
        f"dvq, {tune}": (partial(dvq.encode, tune=tune, quality=quality), dvq.decode)
        for tune, quality in (("psnr", 69), ("look", 78))
    }
    for name, quality in ("WebP", 72), ("JPEG XL", 74), ("AVIF, speed=4", 66):
        codecs[name] = (
            partial(RIVALS[name].compress, setting=quality),
            lambda x: Image.open(io.BytesIO(x)).load(),
        )

    def cells(encode: Callable[[NDArray], bytes], decode: Callable[[bytes], object], pictures: list) -> list:
        files = [encode(pictures[0][:256, :256])]
        decode(files.pop())  # Loads the kernels.
        encoding = pace(lambda: files.extend(map(encode, pictures)), pictures, 1)
        decoding = pace(lambda: list(map(decode, files)), pictures, 12)
        rate = np.mean([rate_of(*pair) for pair in zip(files, pictures, strict=True)])
        return [f"{rate:.2f}", *(f"{x:.1f}" if x < 10 else f"{x:.0f}" for x in (*encoding, *decoding))]

    titles = "bits", "encode", "encode, CPU", "decode", "decode, CPU"
    header = ["megapixels a second", *(title + size for size in sizes for title in titles)]
    rows = [
        [name, *(x for each in sizes.values() for x in cells(*both, each))] for name, both in codecs.items()
    ]
    shown = excerpt(header, rows, header[0], "encode", "decode", "decode, CPU", "decode, large")
    with tempfile.TemporaryDirectory() as folder:
        as_image(small[0]).save(picture := f"{folder}/a.png")
        lines = (
            ("encode", picture, "-o", f"{folder}/a.dvq", "--tune", "look"),
            ("decode", f"{folder}/a.dvq", "-o", f"{folder}/b.png"),
        )
        encoding, decoding = (min(process_seconds(*line) for _ in range(3)) for line in lines)
    conditions = f"About one bit a pixel, 512×512 or ten times larger, on {machine()}."
    commands = f"From the shell, encoding takes {encoding:.1f} s and decoding {decoding:.1f} s."
    publish(PAGE, "codec-speed", f"{shown}\n\n{conditions} {commands}")


def crops(_: Path) -> None:
    """A face, text, sky and grass from scikit-image's samples, which NOTICE credits, at twice their size."""
    samples = [
        ("astronaut.png", 0.35, 75, 165),
        ("text.png", 0.25, 30, 110),
        ("rocket.jpg", 0.25, 150, 200),
        ("camera.png", 0.25, 410, 370),
    ]
    titles, (height, width), top = ("original", "AVIF, speed=4, 4:4:4", *TUNES), (90, 120), 26
    sheet = Image.new("RGB", ((2 * width + 4) * len(titles), top + (2 * height + 4) * len(samples)), "white")
    font = ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 16)
    for column, title in enumerate(titles):
        ImageDraw.Draw(sheet).text(((2 * width + 4) * column + 2, 3), title, "black", font)
    for row, (name, rate, y, x) in enumerate(samples):
        picture = read_picture(Path(skimage.data_dir, name))
        (avif,) = files_near(RIVALS[titles[1]], [rate], picture)
        files = (dvq.encode(picture, rate=rate_of(avif, picture), **each) for each in TUNES.values())
        for column, pixels in enumerate([picture, decompress(avif, picture), *map(dvq.decode, files)]):
            crop = np.atleast_3d(pixels)[y : y + height, x : x + width].repeat(2, 0).repeat(2, 1)
            sheet.paste(as_image(crop), ((2 * width + 4) * column, top + (2 * height + 4) * row))
    sheet.save(DOCS / "images/codec.png", optimize=True)


def page(seed: int) -> NDArray:
    """A made-up scan: random words in 10-point serif at 150 dots an inch, askew, blurred and grainy."""
    random, letters = np.random.default_rng(seed), list("eeeetttaaooiinnsshhrrdlcumwfgypbvk")
    font = ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSerif.ttf"), 60)
    sheet = Image.new("L", (1700, 1700), paper := int(random.integers(225, 245)))
    for top in range(0, 1700, 84):
        words = ("".join(random.choice(letters, random.integers(1, 9))) for _ in range(16))
        ImageDraw.Draw(sheet).text((0, top), " ".join(words).capitalize(), 30, font)
    sheet = sheet.rotate(random.uniform(-0.7, 0.7), Image.Resampling.BILINEAR, fillcolor=paper)
    scan = np.asarray(sheet.filter(ImageFilter.GaussianBlur(1.2)).reduce(3))[27:539, 27:539, None]
    return np.rint(scan + random.normal(0, 1.5, scan.shape)).clip(0, 255).astype(np.uint8)


def pages(_: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(32):
            Image.fromarray(page(seed)[..., 0]).save(f"{folder}/{seed}.png")
        model = dvq.train(folder, scheme="quadtree", workers=1)
    own = {"dvq, shipped": {}, "dvq, trained on pages": {"model": model}}
    unseen = [page(seed) for seed in range(100, 103)]
    print(compare(unseen, PSNR_RATES, SQUARED_ERROR, ("AVIF", "AVIF, tuned for PSNR"), own))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (look, psnr, speed, crops, pages)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
