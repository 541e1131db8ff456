"""How much a decoder gains over the plain decode, on pictures that are compressed for the purpose."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from dvq.data.base import PictureSource
from dvq.data.sources import open_source
from dvq.engine import Run, connect
from dvq.engine.run import Progress
from dvq.errors import InputError
from dvq.jpeg.coefficients import Component, Jpeg
from dvq.jpeg.colour import to_pixels
from dvq.jpeg.decoder import Decoder, shipped
from dvq.jpeg.examples import Augmenter, to_bytes, to_planes
from dvq.jpeg.restore import Restorer
from dvq.jpeg.sampling import whole_blocks
from dvq.jpeg.tables import Encoder, choose_encoder, scaled
from dvq.report.metrics import psnr, psnr_b, ssim

_METRICS = {"psnr": psnr, "ssim": ssim, "psnr_b": psnr_b}
_SUBSAMPLINGS = {(1, 1): "4:4:4", (2, 1): "4:2:2"}
_LONGEST_SIDE = 65500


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
    picture = to_bytes(picture)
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


def prepare(
    model: Any = None,
    method: str | None = None,
    quality: int | None = None,
    like: Any = None,
    table: Any = None,
    scale: float | Sequence[float] | None = None,
    scale_per: str | None = None,
) -> tuple[Restorer, list[Encoder]]:
    """What `try_decoder` takes: an encoder for each scale. What is not given is as the model was trained."""
    restorer = Restorer(method, model)
    trained = restorer.decoder.settings if restorer.decoder else {}
    scale, scale_per = (
        trained.get("scale", 1) if scale is None else scale,
        scale_per or trained.get("scale_per"),
    )
    encoder = choose_encoder(quality, like, table, scale, scale_per or "picture")
    tables, subsampling = encoder.tables, encoder.subsampling
    if restorer.decoder and quality is None and like is None and table is None:
        tables, subsampling = restorer.decoder.tables, tuple(trained["subsampling"])
    if scale_per != "block":
        return restorer, [Encoder(tables, subsampling, (each,)) for each in encoder.scales]
    if restorer.method != "additive":
        raise InputError("a scale for each block needs the method additive: no JPEG file has one")
    return restorer, [Encoder(tables, subsampling, encoder.scales, "block")]


def evaluate_decoder(
    data: Any,
    model: Any = None,
    *,
    grey: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    **settings: Any,
) -> list[dict[str, Any]]:
    """A row for each scale and picture, with each metric of the restored and of the plain decode.

    `settings` are those of `prepare`. Without a model, the shipped decoders are measured.
    """
    restorer, encoders = prepare(model, **settings)
    source = open_source(data, grey)
    if not isinstance(source, PictureSource):
        raise InputError("a decoder is measured on pictures, and the data is vectors")
    if (sides := source.shapes[:, :2].max(axis=1)).max() > _LONGEST_SIDE:
        raise InputError(
            f"{source.names[sides.argmax()]} has a side over {_LONGEST_SIDE:,}, too long for JPEG"
        )
    tasks = [
        (source.part(number, number + 1), number, restorer, encoder)
        for encoder in encoders
        for number in range(len(source))
    ]
    rows = {}
    with connect(scheduler, workers, dashboard=False) as cluster:
        cluster.require(source.locations)
        run = Run("evaluate", cluster)
        for index, row in cluster.each(_measure, tasks):
            rows[index] = row
            run.report(Progress("pictures", len(rows), len(tasks)))
    return [rows[index] for index in range(len(tasks))]


def _measure(source: PictureSource, number: int, restorer: Restorer, encoder: Encoder) -> dict[str, Any]:
    trial = try_decoder(source.read(number), restorer, encoder)
    scale = list(encoder.scales) if encoder.scale_per == "block" else encoder.scales[0]
    row: dict[str, Any] = {
        "picture": source.names[0],
        "method": restorer.method,
        "scale": scale,
        "bpp": trial.bpp,
    }
    for name, metric in _METRICS.items():
        row[name], row[f"plain_{name}"] = (
            metric(trial.original, each) for each in (trial.restored, trial.plain)
        )
    return row | {"gain": 0.0 if row["psnr"] == row["plain_psnr"] else row["psnr"] - row["plain_psnr"]}
