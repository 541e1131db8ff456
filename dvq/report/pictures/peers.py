"""WebP, JPEG 2000 and AVIF, as Pillow has them: the curves that a picture codec is drawn beside."""

import io
from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import NDArray
from PIL import features

from dvq.readers.base import PictureSource
from dvq.report.pictures.baseline import figures
from dvq.report.pictures.figures import Fidelity
from dvq.report.pictures.views import as_image


class Peer(NamedTuple):
    format: str
    feature: str  # Pillow may have been built without it.
    longest_side: int
    settings: tuple[float, ...]  # From small files to large.
    options: Callable[[float, int], dict[str, object]]  # Of a setting and the channels.

    def compress(self, picture: NDArray, setting: float) -> bytes:
        """The file of a picture (h, w, channels), cut to 8 bits."""
        as_image(picture).save(file := io.BytesIO(), self.format, **self.options(setting, picture.shape[2]))
        return file.getvalue()


def _jpeg_2000(rate: float, channels: int) -> dict[str, object]:
    layers = {"quality_mode": "rates", "quality_layers": [8 * channels / rate]}
    return {**layers, "irreversible": True, "mct": int(channels == 3), "no_jp2": True}


PEERS = {
    "WebP": Peer("WEBP", "webp", 16383, (0, 8, 30, 70, 92), lambda q, _: {"quality": q, "method": 6}),
    "JPEG 2000": Peer("JPEG2000", "jpg_2000", 65535, (0.1, 0.25, 0.5, 1, 2), _jpeg_2000),
    "AVIF": Peer("AVIF", "avif", 8192, (8, 25, 45, 65, 85), lambda q, _: {"quality": q, "max_threads": 1}),
}


def usable(longest_side: int) -> list[str]:
    """The codecs that are installed, and that take pictures of this size."""
    return [
        name
        for name, peer in PEERS.items()
        if features.check(peer.feature) and longest_side <= peer.longest_side
    ]


def ladder(source: PictureSource, number: int, name: str) -> list[Fidelity]:
    """A picture's figures at each of a codec's settings."""
    picture, peer = source.read(number), PEERS[name]
    return [figures(picture, peer.compress(picture, setting)) for setting in peer.settings]
