"""Zoomed crops of a picture before and after each model."""

from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dvq.readers.base import PictureSource
from dvq.report.metrics import psnr
from dvq.report.page.templates import Shown
from dvq.report.pictures import baseline, views
from dvq.report.pictures.coders import Coder

if TYPE_CHECKING:
    from dvq.report.pictures.restorations import Restoration

Candidate: TypeAlias = "Coder | Restoration"


class Version(NamedTuple):
    """One decode of a picture."""

    number: int | None  # of its model
    title: str
    pixels: NDArray
    bpp: float | None


def closeup(source: PictureSource, number: int, candidates: Mapping[int, Candidate]) -> Shown:
    """What the page shows of one picture. `candidates` are coders or restorations, by their numbers."""
    picture = source.read(number)
    coders = {at: each for at, each in candidates.items() if isinstance(each, Coder)}
    others = {at: each for at, each in candidates.items() if not isinstance(each, Coder)}
    original, versions = _coded(picture, coders) if coders else _restored(picture, others)
    ours = (views.squared_error(original, version.pixels) for version in versions if version.number)
    windows = views.windows(reduce(np.add, ours))
    first, middle = windows[0][1], views.middle(*original.shape[:2])
    errors = [views.squared_error(first.of(original), first.of(version.pixels)) for version in versions]
    # One scale for all versions, set by the large errors but not by the few largest.
    reach = float(np.quantile(errors, 0.99)) ** 0.5 or 1.0
    shown = [
        {
            "number": version.number,
            "title": version.title,
            "bpp": version.bpp,
            "psnr": psnr(original, version.pixels),
            "crops": [views.exact(window.of(version.pixels)) for _, window in windows],
            "middle": views.exact(middle.of(version.pixels)),
            "error": views.exact(views.heat(np.sqrt(error) / reach)),
        }
        for version, error in zip(versions, errors, strict=True)
    ]
    return {
        "shape": original.shape,
        "overview": views.overview(original),
        "windows": windows,
        "middle": views.exact(middle.of(original)),
        "crops": [views.exact(window.of(original)) for _, window in windows],
        "versions": shown,
        "reach": reach,
    }


def _coded(picture: NDArray, coders: Mapping[int, Coder]) -> tuple[NDArray, list[Version]]:
    versions = []
    for number, coder in coders.items():
        decoded, size, _ = coder(picture)
        versions.append(Version(number, coder.name, decoded, 8 * size / picture[..., 0].size))
    if max(picture.shape) <= baseline.LONGEST_SIDE:
        quality = baseline.quality_at(picture, max(version.bpp or 0 for version in versions))
        versions.append(Version(None, f"JPEG, quality {quality}", *baseline.through_jpeg(picture, quality)))
    return picture, versions


def _restored(picture: NDArray, restorations: Mapping[int, "Restoration"]) -> tuple[NDArray, list[Version]]:
    from dvq.report.pictures.trials import try_decoder

    versions: list[Version] = []
    plain = None
    for number, restoration in restorations.items():
        trial = try_decoder(picture, restoration.restorer, restoration.encoder)
        if plain is None or not np.array_equal(plain, trial.plain):
            versions.append(Version(None, "plain decode", plain := trial.plain, trial.bpp))
        versions.append(Version(number, restoration.name, trial.restored, trial.bpp))
    return trial.original, versions
