"""One trial of a decoder: a picture is compressed for the purpose, and decoded plainly and by dvq."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.jpeg.bitstream.tables import Encoder, scaled
from dvq.jpeg.design.examples import Augmenter, to_planes
from dvq.jpeg.restore.colour import to_pixels
from dvq.jpeg.restore.decoder import Decoder, shipped
from dvq.jpeg.restore.picture import Restorer
from dvq.jpeg.restore.subsampling import whole_blocks
from dvq.readers.pictures.colour import to_8_bits

_SUBSAMPLINGS = {(1, 1): "4:4:4", (2, 1): "4:2:2"}


@dataclass(frozen=True, eq=False)
class Trial:
    """One picture, (height, width, channels), and its two decodes."""

    original: np.ndarray
    plain: np.ndarray
    restored: np.ndarray
    bpp: float | None  # of the JPEG file; a scale for each block makes no file


def compress(picture: np.ndarray, tables: np.ndarray, subsampling: tuple[int, int] = (2, 2)) -> bytes:
    """The file that libjpeg writes of uint8 (height, width, channels), with these luma and chroma tables."""
    file, grey = io.BytesIO(), picture.shape[2] == 1
    options = {} if grey else {"subsampling": _SUBSAMPLINGS.get(subsampling, "4:2:0")}
    Image.fromarray(picture[..., 0] if grey else picture).save(
        file, "JPEG", qtables=tables.tolist(), **options
    )
    return file.getvalue()


def try_decoder(picture: np.ndarray, restorer: Restorer, encoder: Encoder) -> Trial:
    """Compress a picture, and decode it plainly and by `restorer`."""
    picture = to_8_bits(picture)
    if encoder.scale_per == "block":
        plain, restored = _scaled_by_block(picture, restorer.decoder, encoder)
        return Trial(picture, plain, restored, None)
    data = compress(picture, scaled(encoder.tables, encoder.scales[0]), encoder.subsampling)
    plain, restored = np.atleast_3d(np.asarray(Image.open(io.BytesIO(data))), restorer(data).pixels)
    return Trial(picture, plain, restored, 8 * len(data) / picture[..., 0].size)


def _scaled_by_block(picture: np.ndarray, own: Decoder | None, encoder: Encoder) -> list[np.ndarray]:
    """The plain and the additive decode, when each block draws its own scale, as in MPEG's intra frames."""
    augmenter, (height, width, channels) = Augmenter(encoder, 0, 1, 0, 0), picture.shape
    components, decodes = [], []
    for place, plane in enumerate(to_planes(picture)):
        kind, span = min(place, 1), encoder.subsampling if place else (1, 1)
        coded = augmenter.example(whole_blocks(plane, span), kind, augmenter.generator(place))
        decoder = own.planes[kind] if own and kind < len(own.planes) else shipped(kind, coded.steps)
        both = (
            coded.truth - coded.error + 128,
            decoder.codebooks.decode(coded.indices, coded.steps, coded.scales),
        )
        size = -(-height // span[1]), -(-width // span[0])
        components.append(
            Component(coded.indices, coded.steps, *size, (1, 1) if place else encoder.subsampling)
        )
        decodes.append([decode[: size[0], : size[1]] for decode in both])
    jpeg = Jpeg(tuple(components), height, width, "grey" if channels == 1 else "ycbcr")
    return [np.atleast_3d(to_pixels(jpeg, planes)) for planes in zip(*decodes, strict=True)]
