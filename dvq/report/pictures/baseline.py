"""Baseline JPEG, as the yardstick beside which models are drawn."""

import io
from bisect import bisect_left
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dvq.readers.base import PictureSource
from dvq.readers.pictures.colour import to_depth
from dvq.report.metrics import psnr, ssim
from dvq.report.pictures.figures import Fidelity
from dvq.report.pictures.views import as_image

QUALITIES = (1, 5, 8, 12, 20, 30, 50, 75, 90, 97)
LONGEST_SIDE = 65500  # that libjpeg takes
_PILLOWS_LEAST_BUFFER = 1 << 16


def _compress(picture: NDArray, quality: int, optimize: bool) -> bytes:
    image = as_image(picture)
    image.save(file := io.BytesIO(), "JPEG", quality=quality)
    # Pillow optimizes within a buffer of one byte a pixel, and fails on a file that outgrows it.
    if optimize and file.tell() < max(image.width * image.height, _PILLOWS_LEAST_BUFFER):
        image.save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
    return file.getvalue()


def decompress(data: bytes, like: NDArray) -> NDArray:
    """A file's pixels, with the channels and the depth of another picture."""
    image = Image.open(io.BytesIO(data)).convert("RGB" if like.shape[2] == 3 else "L")
    return to_depth(np.atleast_3d(np.asarray(image)), 8 * like.itemsize)


def figures(picture: NDArray, data: bytes) -> Fidelity:
    """The rate and the errors of another codec's file of a picture."""
    (height, width, _), decoded = picture.shape, decompress(data, picture)
    bpp = 8 * len(data) / (height * width)
    return Fidelity(
        width=width, height=height, bpp=bpp, psnr=psnr(picture, decoded), ssim=ssim(picture, decoded)
    )


def through_jpeg(picture: NDArray, quality: int, optimize: bool = True) -> tuple[NDArray, float]:
    """libjpeg's decode of a picture (h, w, channels), at the picture's depth, and the file's rate."""
    data = _compress(picture, quality, optimize)
    return decompress(data, picture), 8 * len(data) / picture[..., 0].size


def quality_at(picture: NDArray, bpp: float) -> int:
    """The lowest quality whose file has at least this rate, or else 100."""
    size = bpp * picture[..., 0].size / 8
    return 1 + bisect_left(range(1, 100), size, key=lambda quality: len(_compress(picture, quality, True)))


def ladder(source: PictureSource, number: int, optimize: bool) -> list[Fidelity]:
    """A picture's figures at each of `QUALITIES`."""
    picture = source.read(number)
    return [figures(picture, _compress(picture, quality, optimize)) for quality in QUALITIES]


def psnr_at(curve: Sequence[Mapping[str, float | None]], bpp: float | None) -> float | None:
    """JPEG's PSNR at a rate, interpolated in the rate's logarithm; None where its curve does not reach."""
    rates, values = np.array(sorted((row["bpp"], row["psnr"]) for row in curve)).reshape(-1, 2).T
    if bpp is None or not len(rates) or not rates[0] <= bpp <= rates[-1] or not np.isfinite(values).all():
        return None
    return float(np.interp(np.log(bpp), np.log(rates), values))
