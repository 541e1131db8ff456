"""JPEG decoders side by side: each model, method, quality and scale that an evaluation names."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from dvq.data.base import PictureSource
from dvq.data.model import Model
from dvq.engine import Cluster
from dvq.jpeg.restore import Restorer
from dvq.jpeg.tables import Encoder
from dvq.report.decoders import evaluate_decoder, prepare
from dvq.report.results import Row, means

_MEANS = ["psnr", "ssim", "psnr_b", "plain_psnr", "plain_ssim", "plain_psnr_b", "gain"]


@dataclass(frozen=True, eq=False)
class Restoration:
    """One way to compress pictures and to restore them."""

    name: str
    model: Model | None
    settings: dict[str, Any]  # of `prepare`
    restorer: Restorer
    encoder: Encoder


def restorations(
    models: Sequence[tuple[str, Model]],
    method: Any = None,
    quality: Any = None,
    **shared: Any,
) -> list[Restoration]:
    methods, qualities = (each or [None] if isinstance(each, list) else [each] for each in (method, quality))
    if not models and qualities == [None] and not {"like", "table"} & set(shared):
        qualities = [75]
    named: Sequence[tuple[str, Model | None]] = models or [("", None)]
    found = []
    for (name, model), method, quality in product(named, methods, qualities):
        settings = shared | {"method": method, "quality": quality}
        restorer, encoders = prepare(model, **settings)
        for encoder in encoders:
            scales = list(encoder.scales)
            parts = [name, restorer.method * (model is None or method is not None)]
            parts.append(f"quality {quality}" * (quality is not None))
            parts.append(
                f"scale {' or '.join(f'{s:g}' for s in scales)}" * (len(encoders) > 1 or scales != [1])
            )
            title = ", ".join(filter(None, parts))
            found.append(Restoration(title, model, settings | {"scale": scales}, restorer, encoder))
    return found


def evaluate_restorations(source: PictureSource, candidates: Sequence[Restoration], _: Cluster) -> list[Row]:
    """A row for each restoration, which holds a row for each picture."""
    return [_summary(source, candidate) for candidate in candidates]


def _summary(source: PictureSource, candidate: Restoration) -> Row:
    measured = evaluate_decoder(source, candidate.model, **candidate.settings)
    rows = [
        {"picture": row["picture"], "width": width, "height": height}
        | {key: row[key] for key in ["bpp", *_MEANS]}
        for row, (height, width, _) in zip(measured, source.shapes.tolist(), strict=True)
    ]
    return {
        "model": candidate.name,
        "fingerprint": candidate.model and candidate.model.fingerprint,
        "method": candidate.restorer.method,
        "quality": candidate.settings["quality"],
        "scale": measured[0]["scale"],
        **means(rows, _MEANS),
        "pictures": rows,
    }
