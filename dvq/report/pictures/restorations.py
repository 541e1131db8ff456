"""JPEG decoders side by side: each model, method, quality and scale that an evaluation names."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from dvq.engine import Cluster, Run
from dvq.errors import InputError
from dvq.jpeg.bitstream.tables import Encoder, choose_encoder
from dvq.jpeg.restore.picture import Restorer
from dvq.readers.base import PictureSource
from dvq.report.metrics import psnr, psnr_b, ssim
from dvq.report.pictures.baseline import LONGEST_SIDE
from dvq.report.pictures.trials import try_decoder
from dvq.report.results import Row, means
from dvq.storage.model import StoredModel

_MEANS = ["psnr", "ssim", "psnr_b", "plain_psnr", "plain_ssim", "plain_psnr_b", "gain"]


@dataclass(frozen=True, eq=False)
class Restoration:
    """One way to compress pictures and to restore them."""

    name: str
    model: StoredModel | None
    quality: int | None
    restorer: Restorer
    encoder: Encoder


def restorations(
    models: Sequence[tuple[str, StoredModel]],
    method: Any = None,
    quality: Any = None,
    **shared: Any,
) -> list[Restoration]:
    methods, qualities = (each or [None] if isinstance(each, list) else [each] for each in (method, quality))
    if not models and qualities == [None] and not {"like", "table"} & set(shared):
        qualities = [75]
    named: Sequence[tuple[str, StoredModel | None]] = models or [("", None)]
    found = []
    for (name, model), method, quality in product(named, methods, qualities):
        restorer, encoders = _prepare(model, method, quality, **shared)
        for encoder in encoders:
            scales = list(encoder.scales)
            parts = [name, restorer.method * (model is None or method is not None)]
            parts.append(f"quality {quality}" * (quality is not None))
            parts.append(
                f"scale {' or '.join(f'{s:g}' for s in scales)}" * (len(encoders) > 1 or scales != [1])
            )
            title = ", ".join(filter(None, parts))
            found.append(Restoration(title, model, quality, restorer, encoder))
    return found


def _prepare(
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


def evaluate_restorations(
    source: PictureSource, candidates: Sequence[Restoration], cluster: Cluster
) -> list[Row]:
    """A row for each restoration, which holds a row for each picture."""
    if (sides := source.shapes[:, :2].max(axis=1)).max() > LONGEST_SIDE:
        raise InputError(
            f"{source.names[sides.argmax()]} has a side over {LONGEST_SIDE:,}, too long for JPEG"
        )
    shared = cluster.broadcast(*((each.restorer, each.encoder) for each in candidates))
    tasks = [(source.part(n, n + 1), n, setting) for setting in shared for n in range(len(source))]
    rows = iter(Run("evaluate", cluster).map("pictures", _measure, tasks))
    return [_summary(candidate, list(islice(rows, len(source)))) for candidate in candidates]


def _measure(source: PictureSource, number: int, setting: tuple[Restorer, Encoder]) -> Row:
    trial = try_decoder(source.read(number), *setting)
    height, width, _ = trial.original.shape
    row: Row = {"picture": source.names[0], "width": width, "height": height, "bpp": trial.bpp}
    for prefix, decoded in ("", trial.restored), ("plain_", trial.plain):
        row |= {prefix + metric.__name__: metric(trial.original, decoded) for metric in (psnr, ssim, psnr_b)}
    return row | {"gain": 0.0 if row["psnr"] == row["plain_psnr"] else row["psnr"] - row["plain_psnr"]}


def _summary(candidate: Restoration, rows: list[Row]) -> Row:
    encoder = candidate.encoder
    return {
        "model": candidate.name,
        "fingerprint": candidate.model and candidate.model.fingerprint,
        "method": candidate.restorer.method,
        "quality": candidate.quality,
        "scale": list(encoder.scales) if encoder.scale_per == "block" else encoder.scales[0],
        **means(rows, _MEANS),
        "pictures": rows,
    }
