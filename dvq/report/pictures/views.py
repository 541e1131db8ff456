"""The pictures of a report, as data URLs."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image

from dvq.engine.dashboard.figures import mosaic
from dvq.pictures.codec.planes import picture_model
from dvq.pictures.schemes import scheme_of
from dvq.readers.pictures.colour import to_8_bits
from dvq.report.page.templates import Shown
from dvq.storage.model import StoredModel

_CROP_SIDE, _MIDDLE_SIDE = 64, 128  # Enlarged to a column of the page, single pixels still show.
_MOST_CODEWORDS, _MOSAIC_SAMPLES = 1024, 1 << 19  # A mosaic then takes under a megabyte.
_OVERVIEW_SIDE = 512  # About twice as wide as it is shown.
_EXACT_SAMPLES = 1 << 15  # So small a picture is shown enlarged, where JPEG's own errors would show.


class Crop(NamedTuple):
    """A rectangle of a picture, in pixels."""

    top: int
    left: int
    height: int
    width: int

    def of(self, picture: NDArray) -> NDArray:
        return picture[self.top : self.top + self.height, self.left : self.left + self.width]


def as_image(pixels: NDArray) -> Image.Image:
    """Pixels (h, w, channels) at 8 bits."""
    pixels = to_8_bits(pixels)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def _url(image: Image.Image, kind: str, **options: int) -> str:
    image.save(file := io.BytesIO(), kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def exact(pixels: NDArray) -> str:
    """Pixels (h, w, channels) without loss, apart from the low byte of 16."""
    return _url(as_image(pixels), "png")


def overview(pixels: NDArray) -> str:
    """A whole picture, made small, to find one's way by."""
    (image := as_image(pixels)).thumbnail((_OVERVIEW_SIDE, _OVERVIEW_SIDE))
    return exact(pixels) if pixels.size < _EXACT_SAMPLES else _url(image, "jpeg", quality=88, subsampling=0)


def heat(shares: NDArray) -> NDArray:
    """Values (h, w) from 0 to 1 as colours, from dark to bright."""
    return np.asarray(colormaps["magma"](shares.astype(np.float32), bytes=True)[..., :3])


def squared_error(original: NDArray, decoded: NDArray) -> NDArray:
    """Of each pixel (h, w), the mean over its channels."""
    return np.square(np.subtract(original, decoded, dtype=np.float32)).mean(axis=2)


def windows(error: NDArray) -> Sequence[tuple[str, Crop]]:
    """Of the tiles of a picture, the one with the largest error and the one with the median."""
    height, width = (min(_CROP_SIDE, side) for side in error.shape)
    rows, columns = error.shape[0] // height, error.shape[1] // width
    totals = error[: rows * height, : columns * width].reshape(rows, height, columns, width).sum(axis=(1, 3))
    order = np.argsort(-totals.ravel(), kind="stable").tolist()
    chosen = {order[len(order) // 2]: "median error"} | {order[0]: "largest error"}
    places = ((title, divmod(tile, columns)) for tile, title in reversed(chosen.items()))
    return [(title, Crop(row * height, column * width, height, width)) for title, (row, column) in places]


def middle(height: int, width: int) -> Crop:
    """The middle of a picture, which is chosen to flatter no decode."""
    rows, columns = min(height, _MIDDLE_SIDE), min(width, _MIDDLE_SIDE)
    return Crop((height - rows) // 2, (width - columns) // 2, rows, columns)


def codebook(model: StoredModel) -> Shown:
    """A mosaic of a picture model's codewords or basis vectors, and what its caption needs."""
    (_, layout), basis = picture_model(model), "basis" in model.arrays
    words = model["basis"] if basis else scheme_of(model).codewords_in_full(model)
    words = words / np.abs(words).max(axis=1, keepdims=True) if basis else words
    # Codewords that are pixels may overshoot black a little. Differences and shapes lie around zero.
    signed = bool(basis or -words.min() > words.max() / 4)
    reach = float(np.quantile(np.abs(words), 0.995)) or 1.0

    def as_blocks(rows: NDArray) -> NDArray:
        return (0.5 + rows / (2 * reach) if signed else rows / layout.peak).reshape(-1, *layout[:3])

    count = words.size // layout.size
    shown = min(count, _MOST_CODEWORDS, max(_MOSAIC_SAMPLES // layout.size, 1))
    return {
        "url": mosaic(words, as_blocks, shown, sort=not basis),
        "shown": shown,
        "count": count,
        "signed": signed,
        "basis": basis,
    }


def corrections(decoder: StoredModel) -> str:
    """A mosaic of what a decoder adds to the DCT's luma basis for an index of 1, each at full contrast."""
    vectors = decoder["luma_codebook"][:, 0]
    shares = vectors / np.abs(vectors).max(axis=(1, 2), keepdims=True).clip(1e-12)
    shape = (-1, *vectors.shape[1:], 1)
    return mosaic(shares.reshape(len(vectors), -1), lambda rows: (0.5 + rows / 2).reshape(shape), sort=False)
