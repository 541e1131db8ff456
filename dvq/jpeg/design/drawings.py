"""Synthetic charts, pages and clip art, which keep a decoder trained on photographs from harming graphics."""

import functools
import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_LETTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits * 2 + " " * 20 + ".,-%()")
_TEXT_SIZES = (9, 11, 13, 16, 22, 36)


@functools.cache
def _glyphs(size: int) -> list[Image.Image]:
    """Lines of random text as masks, set once: FreeType is slow, and its faces are not thread-safe."""
    font, random, lines = ImageFont.load_default(size), np.random.default_rng(size), []
    for number in range(12):
        line = Image.new("L", (256, size * 3 // 2))
        pen = ImageDraw.Draw(line)
        pen.fontmode = "L" if number % 4 else "1"
        pen.text((0, 0), "".join(random.choice(_LETTERS, 500 // size)), 255, font)
        lines.append(line)
    return lines


def _colour(random: np.random.Generator) -> tuple[int, ...]:
    kind = random.random()
    if kind < 0.35:
        return ((0, 0, 255, int(random.integers(256)))[random.integers(4)],) * 3
    darkest = 150 if kind > 0.8 else 0  # Charts are often filled with pale tints.
    return tuple(
        (random.choice([0, 128, 255], 3) if kind < 0.5 else random.integers(darkest, 256, 3)).tolist()
    )


def _shape(pen: ImageDraw.ImageDraw, side: int, zoom: int, random: np.random.Generator) -> None:
    points = random.uniform(0, side, 2) + random.normal(0, side * random.uniform(0.03, 0.4), (6, 2))
    path = [tuple(point) for point in (np.rint(points) * zoom).tolist()]
    box = [*map(min, path[0], path[1]), *map(max, path[0], path[1])]
    colour, width = _colour(random), zoom * int(random.choice([1, 1, 2, 3, 5]))
    outline = None if random.random() < 0.4 else _colour(random) if random.random() < 0.4 else (0, 0, 0)
    kind = random.integers(6)
    if kind == 0:
        pen.rectangle(box, colour, outline, width)
    elif kind == 1:
        pen.ellipse(box, colour, outline, width)
    elif kind == 2:
        pen.polygon(path[:4], colour, outline)
    elif kind == 3:
        pen.line(path, colour, width)
    elif kind == 4:
        pen.arc(box, 0, random.uniform(90, 360), colour, width)
    else:
        vertical = random.random() < 0.5
        for at in range(int(random.integers(40)), side, int(random.integers(12, 90))):
            rule = (at * zoom, 0, (at + 1) * zoom - 1, side * zoom)
            pen.rectangle(rule if vertical else (rule[1], rule[0], rule[3], rule[2]), colour)


def draw(side: int, random: np.random.Generator) -> np.ndarray:
    """A random drawing, uint8 (side, side, 3)."""
    zoom = int(random.choice([1, 3, 3]))  # drawn large and reduced, its edges are smooth
    picture = Image.new("RGB", (side * zoom,) * 2, "white" if random.random() < 0.6 else _colour(random))
    if random.random() < 0.2:
        ramp = Image.linear_gradient("L").rotate(90 * int(random.integers(4))).resize(picture.size, 0)
        picture.paste(_colour(random), mask=ramp)
    pen = ImageDraw.Draw(picture)
    for _ in range(random.integers(2, 14)):
        _shape(pen, side, zoom, random)
    picture = picture.reduce(zoom)
    for _ in range(random.integers(4)):
        size, colour = int(random.choice(_TEXT_SIZES)), _colour(random)
        left, top = random.integers(-side // 3, side, 2).tolist()
        for number in range(random.integers(1, 7)):
            line = _glyphs(size)[random.integers(12)]
            picture.paste(colour, (left, top + number * line.height), line)
    if random.random() < 0.3:
        larger = round(side * random.uniform(1.1, 1.8))
        picture = picture.resize((larger, larger), Image.Resampling.BICUBIC).resize(
            (side, side), Image.Resampling.LANCZOS, (0, 0, *(random.uniform(side, larger),) * 2)
        )
    return np.asarray(picture)
