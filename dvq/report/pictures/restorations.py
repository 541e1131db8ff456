"""JPEG decoders side by side: each model, method, quality and scale that an evaluation names."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple, TypeVar

from dvq.engine import Cluster, Run
from dvq.errors import InputError
from dvq.jpeg.bitstream.tables import Encoder, choose_encoder
from dvq.jpeg.restore.picture import Restorer
from dvq.readers.base import PictureSource
from dvq.report.metrics import psnr, psnr_b, ssim
from dvq.report.pictures.baseline import LONGEST_SIDE
from dvq.report.pictures.figures import ModelFigures, PictureFigures, exact_pictures, joint_rate, mean
from dvq.report.pictures.trials import try_decoder
from dvq.storage.model import StoredModel

_T = TypeVar("_T")
_USUAL_QUALITY = 75  # libjpeg's default


class RestoredPicture(PictureFigures):
    plain_psnr: float
    plain_ssim: float
    plain_psnr_b: float
    gain: float


class RestorationFigures(ModelFigures):
    method: str
    quality: int | None
    scale: float | list[float]
    plain_psnr: float | None
    plain_ssim: float | None
    plain_psnr_b: float | None
    gain: float | None


class Tables(NamedTuple):
    """Other quantization tables than a quality's, as `train_decoder` takes them."""

    like: object = None
    table: object = None
    scale: float | Sequence[float] | None = None
    scale_per: str | None = None

    @property
    def are_given(self) -> bool:
        return self.like is not None or self.table is not None


@dataclass(frozen=True, eq=False)
class Restoration:
    """One way to compress pictures and to restore them."""

    name: str
    model: StoredModel | None
    quality: int | None
    restorer: Restorer
    encoder: Encoder

    @property
    def family(self) -> object:
        """Equal for restorations that differ only in the compression, and so lie on one curve."""
        return self.model and self.model.fingerprint, self.restorer.method


def _listed(value: _T | list[_T] | None) -> Sequence[_T | None]:
    return value or [None] if isinstance(value, list) else [value]


def restorations(
    models: Sequence[tuple[str, StoredModel]],
    methods: str | list[str] | None,
    qualities: int | list[int] | None,
    tables: Tables,
) -> list[Restoration]:
    """One for each model, method, quality and scale."""
    if not models and qualities in (None, []) and not tables.are_given:
        qualities = _USUAL_QUALITY
    named: Sequence[tuple[str, StoredModel | None]] = models or [("", None)]
    found = []
    for (name, model), method, quality in product(named, _listed(methods), _listed(qualities)):
        restorer, encoders = _prepare(model, method, quality, tables)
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
    model: StoredModel | None, method: str | None, quality: int | None, given: Tables
) -> tuple[Restorer, list[Encoder]]:
    """What `try_decoder` takes: an encoder for each scale. What is not given is as the model was trained."""
    restorer = Restorer(method, model)
    trained = restorer.decoder.encoder if restorer.decoder else None
    scale = (trained.scales if trained else 1) if given.scale is None else given.scale
    scale_per = given.scale_per or (trained.scale_per if trained else "picture")
    encoder = choose_encoder(quality, given.like, given.table, scale, scale_per)
    tables, subsampling = encoder.tables, encoder.subsampling
    if trained and quality is None and not given.are_given:
        tables, subsampling = trained.tables, trained.subsampling
    if scale_per != "block":
        return restorer, [Encoder(tables, subsampling, (each,)) for each in encoder.scales]
    if restorer.method != "additive":
        raise InputError("a scale for each block needs the method additive: no JPEG file has one")
    return restorer, [Encoder(tables, subsampling, encoder.scales, "block")]


def evaluate_restorations(
    source: PictureSource, candidates: Sequence[Restoration], cluster: Cluster
) -> list[RestorationFigures]:
    """A row for each restoration, which holds a row for each picture."""
    if (sides := source.shapes[:, :2].max(axis=1)).max() > LONGEST_SIDE:
        raise InputError(
            f"{source.names[sides.argmax()]} has a side over {LONGEST_SIDE:,}, too long for JPEG"
        )
    shared = cluster.broadcast(*((each.restorer, each.encoder) for each in candidates))
    tasks = [(source.part(n, n + 1), n, setting) for setting in shared for n in range(len(source))]
    rows = iter(Run("evaluate", cluster).map("pictures", _measure, tasks))
    return [_summary(candidate, list(islice(rows, len(source)))) for candidate in candidates]


def _measure(source: PictureSource, number: int, setting: tuple[Restorer, Encoder]) -> RestoredPicture:
    trial = try_decoder(source.read(number), *setting)
    original, (height, width, _) = trial.original, trial.original.shape
    restored, plain = psnr(original, trial.restored), psnr(original, trial.plain)
    return {
        "picture": source.names[0],
        "width": width,
        "height": height,
        "bpp": trial.bpp,
        "psnr": restored,
        "ssim": ssim(original, trial.restored),
        "psnr_b": psnr_b(original, trial.restored),
        "plain_psnr": plain,
        "plain_ssim": ssim(original, trial.plain),
        "plain_psnr_b": psnr_b(original, trial.plain),
        "gain": 0.0 if restored == plain else restored - plain,  # Both may be infinite.
    }


def _summary(candidate: Restoration, rows: list[RestoredPicture]) -> RestorationFigures:
    encoder = candidate.encoder
    return {
        "model": candidate.name,
        "fingerprint": candidate.model.fingerprint if candidate.model else None,
        "method": candidate.restorer.method,
        "quality": candidate.quality,
        "scale": list(encoder.scales) if encoder.scale_per == "block" else encoder.scales[0],
        "bpp": joint_rate(rows),
        "psnr": mean(rows, "psnr"),
        "ssim": mean(rows, "ssim"),
        "psnr_b": mean(rows, "psnr_b"),
        "plain_psnr": mean(rows, "plain_psnr"),
        "plain_ssim": mean(rows, "plain_ssim"),
        "plain_psnr_b": mean(rows, "plain_psnr_b"),
        "gain": mean(rows, "gain"),
        "exact_pictures": exact_pictures(rows),
        "pictures": rows,
    }
