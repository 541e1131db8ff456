"""The quadtree codec beside JPEG, WebP, JPEG 2000 and AVIF, for docs/codec.md. Times are processor time.

Usage: python benchmarks/codec.py DATA [photographs|speed|parts|pages]...
"""

import io
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import skimage
from matplotlib import get_data_path
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from tables import DOCS, machine, publish, table
from threadpoolctl import threadpool_limits

import dvq
from dvq.kernels.pictures.quadtree.bits import LANES, descend
from dvq.kernels.pictures.quadtree.search import Search
from dvq.pictures.codec.container import OVERHEAD
from dvq.pictures.quadtree import shipped, stream
from dvq.pictures.quadtree.decoder import restore
from dvq.pictures.quadtree.planes import to_pixels, to_planes
from dvq.pictures.quadtree.scheme import stages_of, tables_of
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr, ssim
from dvq.report.pictures.baseline import decompress
from dvq.report.pictures.peers import PEERS, Peer

PAGE, RATES = "codec.md", (0.25, 0.5, 1.0)
SAMPLES = Path(skimage.data_dir)
HELD_OUT = ("astronaut", "chelsea", "coffee", "motorcycle_left")
JPEG = Peer("JPEG", "jpg", 65500, (), lambda q, _: {"quality": q, "optimize": True})
# The best PSNR that Pillow's AVIF gives in reasonable time. Its defaults halve the chroma.
TUNED = {"subsampling": "4:4:4", "speed": 4, "advanced": {"tune": "psnr"}}
AVIF_TUNED = PEERS["AVIF"]._replace(options=lambda q, _: {"quality": q, "max_threads": 1} | TUNED)
RIVALS = {"JPEG": JPEG, **PEERS, "AVIF, tuned for PSNR": AVIF_TUNED}

Measure = Callable[[NDArray], NDArray]  # A picture's PSNR and SSIM at each rate, (rates, 2).


def figures(picture: NDArray, data: bytes, decoded: NDArray) -> tuple[float, float, float]:
    decoded = decoded.reshape(picture.shape)
    return 8 * len(data) / picture[..., 0].size, psnr(picture, decoded), ssim(picture, decoded)


def at_rates(points: Sequence[Sequence[float]], rates: Sequence[float]) -> NDArray:
    """Linear in the rate's logarithm, between the two files around each rate or else beyond the last two."""
    known = np.array(sorted({point[0]: point for point in points}.values()))
    upper = np.searchsorted(known[:, 0], rates).clip(1, len(known) - 1)
    low, high = known[upper - 1], known[upper]
    share = np.log(rates / low[:, 0]) / np.log(high[:, 0] / low[:, 0])
    return low[:, 1:] + share[:, None] * (high[:, 1:] - low[:, 1:])


def by_peer(peer: Peer, rates: Sequence[float], picture: NDArray) -> NDArray:
    """From files at every tenth quality or so, in as much of that range as spans the rates."""
    ladder = (
        (0.9 * rates[0], *rates) if peer.format == "JPEG2000" else (0, 3, 6, 10, 15, *range(20, 100, 9), 97)
    )
    points = []
    for setting in ladder:
        data = peer.compress(picture, setting)
        points.append(figures(picture, data, decompress(data, picture)))
        if len(points) > 1 and points[-1][0] > max(rates[-1], points[0][0]):
            break
    return at_rates(points, rates)


def by_dvq(model: dvq.Model | None, rates: Sequence[float], picture: NDArray) -> NDArray:
    """Of files that were asked for each rate, and are a little smaller."""
    files = [dvq.encode(picture, model, rate=rate) for rate in rates]
    assert all(file.bits_per_pixel <= rate for file, rate in zip(files, rates, strict=True))
    return np.array([figures(picture, file, dvq.decode(file, model))[1:] for file in files])


def compare(name: str, codecs: dict[str, Measure], pictures: list[NDArray]) -> dict[str, NDArray]:
    found = {title: np.mean([measure(x) for x in pictures], axis=0) for title, measure in codecs.items()}
    header = ["bits a pixel", *(f"{kind} at {rate:g}" for kind in ("PSNR", "SSIM") for rate in RATES)]
    rows = [
        [title, *(f"{x:.2f}" for x in at[:, 0]), *(f"{x:.4f}" for x in at[:, 1])]
        for title, at in found.items()
    ]
    publish(PAGE, name, table(header, rows))
    return found


def held_out(data: Path) -> list[NDArray]:
    """Settings were chosen on the first, third and so on of the validation pictures. These are the others."""
    return [
        picture
        for path in sorted((data / "validation").iterdir())[1::2]
        if (picture := read_picture(path)).shape[2] == 3
    ]


def samples() -> list[NDArray]:
    return [read_picture(SAMPLES / f"{name}.png") for name in HELD_OUT]


def photographs(data: Path) -> None:
    codecs = {name: partial(by_peer, peer, RATES) for name, peer in RIVALS.items()}
    codecs["dvq"] = partial(by_dvq, None, RATES)
    compare("samples", codecs, samples())
    del codecs["AVIF, tuned for PSNR"]  # It alone would take minutes.
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for title, at in reversed(compare("photographs", codecs, held_out(data)).items()):
        axes.plot(RATES, at[:, 0], "o-", label=title, linewidth=2.5 if title == "dvq" else 1.2)
    axes.set(xlabel="bits a pixel, from the size of the files", ylabel="RGB PSNR (dB)", xscale="log")
    axes.set_xticks(RATES, [f"{rate:g}" for rate in RATES])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(DOCS / "images/codec.png", dpi=100)


def pace(work: Callable[[int], object], pictures: list[NDArray]) -> str:
    """Megapixels a second, in the better of two runs."""

    def seconds() -> float:
        start = time.process_time()
        for number in range(len(pictures)):
            work(number)
        return time.process_time() - start

    return f"{sum(x[..., 0].size for x in pictures) / 1e6 / min(seconds(), seconds()):.1f}"


def speed(data: Path) -> None:
    pictures, rows = held_out(data), []

    def row(title: str, encode: Callable[[NDArray], bytes], decode: Callable[[bytes], object]) -> None:
        files = [encode(x) for x in pictures]
        rate = 8 * sum(map(len, files)) / sum(x[..., 0].size for x in pictures)
        paces = pace(lambda n: encode(pictures[n]), pictures), pace(lambda n: decode(files[n]), pictures)
        rows.append([title, f"{rate:.2f}", *paces])

    with threadpool_limits(1):
        for key, value in (*(("rate", rate) for rate in RATES), ("quality", 75)):
            row(f"dvq, `--{key} {value:g}`", partial(dvq.encode, **{key: value}), dvq.decode)
        for name, setting in ("JPEG", 25), ("WebP", 50), ("JPEG 2000", 0.5), ("AVIF", 50):
            row(
                name,
                partial(RIVALS[name].compress, setting=setting),
                lambda x: Image.open(io.BytesIO(x)).load(),
            )
    header = ["megapixels a second", "bits a pixel", "encode", "decode"]
    publish(PAGE, "speed", f"{table(header, rows)}\n\nOn one of {machine()}.")


def with_new_contexts(tables: stream.Tables, search: Search, scale: float, data: Path) -> stream.Tables:
    """Tables whose logits have gone on learning, from what this search makes of training pictures."""
    logits, random = tables.logits.reshape(-1, LANES) / np.float32(32), np.random.default_rng(0)
    squares, paths = np.full_like(logits, 30), sorted((data / "train").rglob("*.png"))
    for first in range(2):
        sources = (to_planes(read_picture(path)[:256, :256]) for path in paths[first::4])
        rungs = (stream.rung_of(scale * step) for step in random.uniform(6, 30, len(paths)))
        coded = (
            stream.encode(x, tables, r, None, search, 1 << 17) for x, r in zip(sources, rungs, strict=False)
        )
        descend(random.permutation(np.concatenate([each.events for each in coded])), 0.1, logits, squares)
        tables = tables._replace(
            logits=np.rint(32 * logits).clip(-127, 127).astype("i1").reshape(tables.logits.shape)
        )
    return tables


def parts(data: Path) -> None:
    """Take each tool away from the shipped model, and then add its decoder stage by stage."""
    tables, stages = tables_of(shipped.model()), stages_of(shipped.model())
    pictures = [picture[128:384, 128:384] for picture in held_out(data)]

    def curve(
        tables: stream.Tables, search: Search, scale: float = 1, counts: Sequence[int] = (0,)
    ) -> NDArray:
        """For each count of stages, the mean log rate and PSNR at two steps."""
        points = np.zeros((len(counts), 2, 2))
        for picture in pictures:
            for at, step in enumerate((10, 24)):
                coded = stream.encode(to_planes(picture), tables, stream.rung_of(scale * step), search=search)
                for point, count in zip(points, counts, strict=True):
                    decoded = to_pixels(restore(coded.frame, stages[:count]), *picture.shape[:2])
                    point[at] += np.log(len(coded.payload) + OVERHEAD), psnr(picture, decoded)
        return points / len(pictures)

    def gain(better: NDArray, worse: NDArray) -> str:
        middle = (better[:, 0].mean() + worse[:, 0].mean()) / 2
        ours, theirs = (np.polyval(np.polyfit(*points.T, 1), middle) for points in (better, worse))
        return f"{ours - theirs:+.2f}"

    whole = curve(tables, Search(), counts=range(len(stages) + 1))
    unlearned = curve(tables._replace(logits=0 * tables.logits), Search())[0]
    # In one state the quantizer is uniform, with twice the step: this scale gives it about the same error.
    scalar, scale = tables._replace(trellis=0 * tables.trellis), 0.75
    search = Search(price=Search().price / scale**2)
    uniform = curve(with_new_contexts(scalar, search, scale, data), search, scale)[0]
    gains = {
        "block sizes, over 8×8 alone": gain(whole[0], curve(tables, Search(smallest=8, largest=8))[0]),
        "16 predictors, over one": gain(whole[0], curve(tables, Search(classes=1))[0]),
        "chroma from luma": gain(whole[0], curve(tables, Search(slopes=1))[0]),
        "learned contexts, over ones that only adapt": gain(whole[0], unlearned),
        "the trellis, over a uniform quantizer with its own contexts": gain(whole[0], uniform),
    }
    gains |= {f"decoder: `{name}`": gain(whole[n + 1], whole[n]) for n, (name, _) in enumerate(stages)}
    publish(PAGE, "parts", table(["part", "dB at equal rate"], gains.items()))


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
    codecs = {name: partial(by_peer, RIVALS[name], RATES) for name in ("AVIF", "AVIF, tuned for PSNR")}
    codecs["dvq, shipped"], codecs["dvq, trained on pages"] = (
        partial(by_dvq, m, RATES) for m in (None, model)
    )
    compare("pages", codecs, [page(seed) for seed in range(100, 103)])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (photographs, speed, parts, pages)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
