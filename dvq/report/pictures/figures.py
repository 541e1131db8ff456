"""The figures of a model on pictures, under the keys that docs/evaluate.md names, and their means."""

import math
from collections.abc import Mapping, Sequence
from typing import TypedDict

from dvq.report.results import Row, number


class Fidelity(TypedDict):
    """Of one picture through any codec."""

    width: int
    height: int
    bpp: float | None  # None where there is no file
    psnr: float
    ssim: float


class PictureFigures(Fidelity):
    picture: str
    psnr_b: float


class ModelFigures(TypedDict):
    """The rate is that of all the pictures together, and the errors are means."""

    model: str
    fingerprint: str | None
    bpp: float | None
    psnr: float | None
    ssim: float | None
    psnr_b: float | None
    exact_pictures: int
    pictures: Sequence[PictureFigures]


def joint_rate(rows: Sequence[Fidelity]) -> float | None:
    """The bits a pixel of all the pictures together."""
    sized = [(row["bpp"], row["width"] * row["height"]) for row in rows if row["bpp"] is not None]
    return math.fsum(rate * n for rate, n in sized) / sum(n for _, n in sized) if sized else None


def mean(rows: Sequence[Row], key: str) -> float | None:
    """An infinite figure would hide all others, so it counts only where there is no finite one."""
    values = [value for row in rows if (value := number(row, key)) is not None]
    values = [value for value in values if math.isfinite(value)] or values
    return sum(values) / len(values) if values else None


def curve_point(rows: Sequence[Fidelity], keys: Sequence[str]) -> Mapping[str, float | None]:
    """The joint rate of some pictures, and the mean of each other figure."""
    return {"bpp": joint_rate(rows)} | {key: mean(rows, key) for key in keys}


def exact_pictures(rows: Sequence[Fidelity]) -> int:
    return sum(row["psnr"] == math.inf for row in rows)
