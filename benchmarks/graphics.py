"""Charts, pages and patterns, for the search for pictures that a JPEG decoder harms.

They share no code with the drawings that the decoders are trained on. The docs report the seed `HELD_OUT`,
so choose settings on other seeds.
"""

import textwrap
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

HELD_OUT = 100
_HEIGHT, _WIDTH = 288, 384
Random = np.random.Generator


def _words(random: Random, count: int) -> str:
    letters = list("eeetttaaooiinnsshrdlucmfwypvbgkTAS019")
    return " ".join("".join(random.choice(letters, random.integers(2, 9))) for _ in range(count))


def _field(random: Random, height: int, width: int) -> np.ndarray:
    """Smooth random values, mostly from 0 to 1."""
    coarse = Image.fromarray(random.random((5, 6), np.float32))
    return np.asarray(coarse.resize((width, height), Image.Resampling.BICUBIC))


_CHARTS: dict[str, Callable[[Axes, Random], object]] = {
    "lines": lambda axes, random: (axes.plot(random.normal(size=(80, 4)).cumsum(axis=0)), axes.grid()),
    "bars": lambda axes, random: axes.bar(range(7), random.random(7), color=random.random((7, 3))),
    "hatched bars": lambda axes, random: axes.bar(range(4), random.random(4), fill=False, hatch="//"),
    "pie": lambda axes, random: axes.pie(random.random(6), labels=_words(random, 6).split()),
    "scatter": lambda axes, random: axes.scatter(*random.normal(size=(2, 300)), 9, random.random(300)),
    "heat map": lambda axes, random: axes.imshow(random.random((12, 16)), cmap="turbo"),
    "contours": lambda axes, random: axes.contourf(_field(random, 60, 80), 12),
    "table": lambda axes, random: (
        axes.table(random.integers(9999, size=(12, 5)), loc="center"),
        axes.axis("off"),
    ),
}


def _chart(name: str, random: Random) -> np.ndarray:
    canvas = FigureCanvasAgg(figure := Figure((_WIDTH / 96, _HEIGHT / 96), 96))
    _CHARTS[name](axes := figure.add_subplot(), random)
    axes.set_title(_words(random, 3))
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def _page(random: Random, font: str, paper: str, inks: list[str], smooth: bool = True) -> np.ndarray:
    pen = ImageDraw.Draw(page := Image.new("RGB", (_WIDTH, _HEIGHT), paper))
    face = ImageFont.truetype(findfont(font), size := int(random.integers(11, 18)))
    pen.fontmode = "L" if smooth else "1"
    for number, line in enumerate(textwrap.wrap(_words(random, 200), 600 // size)):
        pen.text((9, 7 + number * (size + 4)), line, random.choice(inks), face)
    return np.asarray(page)


def _enlarged(cells: np.ndarray, side: int) -> np.ndarray:
    return cells.repeat(side, axis=0).repeat(side, axis=1)[:_HEIGHT, :_WIDTH].astype(np.uint8)


def graphics(seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each kind's name, and a picture of it: uint8 (height, width, 1 or 3)."""
    random = np.random.default_rng(seed)
    for name in _CHARTS:
        yield name, _chart(name, random)
    yield "book page", _page(random, "DejaVu Serif", "white", ["black"])[..., :1]
    yield "fax", _page(random, "DejaVu Sans", "white", ["black"], smooth=False)[..., :1]
    yield "terminal", _page(random, "DejaVu Sans Mono", "#1e1e28", ["#ddd", "#6c6", "#f66", "#6af"])
    yield "poster", _page(random, "DejaVu Sans:bold", "#c02030", ["#2040e0", "#20a040", "yellow"])
    # With cells of 8 or 16, every edge lies on the block grid, where a decoder expects only artefacts.
    for side in (3, 8):
        yield f"bar code, cells of {side}", _enlarged(255 * random.integers(2, size=(96, 128, 1)), side)
    for side in (4, 8, 16):
        palette, shapes = random.integers(256, size=(8, 3)), _field(random, _HEIGHT // side, _WIDTH // side)
        yield f"pixel art, cells of {side}", _enlarged(palette[(12 * shapes).astype(int) % 8], side)
    yield "mosaic", _enlarged(random.integers(256, size=(18, 24, 3)), 16)
    ramp = np.linspace(*random.integers(256, size=(2, 3)), _WIDTH)
    yield "gradient", _enlarged(np.rint(ramp)[None].repeat(_HEIGHT, axis=0), 1)
    clouds = _enlarged(255 * _field(random, _HEIGHT, _WIDTH).clip(0, 1), 1)
    yield "dither", np.atleast_3d(Image.fromarray(clouds).convert("1").convert("L"))
    radii = np.hypot(*np.ogrid[:_HEIGHT, :_WIDTH])[..., None]
    yield "zone plate", _enlarged(128 + 100 * np.cos(radii**2 / random.uniform(300, 500)), 1)
    yield "noise", _enlarged(random.integers(256, size=(_HEIGHT, _WIDTH, 3)), 1)
