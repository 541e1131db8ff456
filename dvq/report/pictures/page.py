"""An evaluation as one HTML page that needs no other file."""

from collections.abc import Sequence

import numpy as np

from dvq.engine import Cluster, Run
from dvq.engine.dashboard.figures import spread
from dvq.readers.base import PictureSource
from dvq.report.page import charts
from dvq.report.page.templates import Shown, rendered
from dvq.report.pictures import baseline, peers, views
from dvq.report.pictures.closeups import Candidate, closeup
from dvq.report.pictures.coders import Coder, weight_map
from dvq.report.pictures.figures import ModelFigures, curve_point
from dvq.report.results import columns, number, short_names, shortened
from dvq.storage.model import StoredModel

# What keeps the page small, and quick to make, whatever the number of pictures and models.
_CURVE_PICTURES, _CURVE_PIXELS = 24, 1 << 22
_CLOSEUP_PICTURES, _CLOSEUP_MODELS = 3, 9
_DESCRIBED_MODELS, _LISTED_PICTURES = 16, 200  # Room for one model of each scheme.
_FLAT = 0.999  # Weights whose range is as narrow as this ratio differ only by rounding.


def render(
    models: Sequence[ModelFigures], source: PictureSource, candidates: Sequence[Candidate], cluster: Cluster
) -> bytes:
    """The page. `candidates` are the coders or the restorations that gave the figures in `models`."""
    families, quantizers = _families(candidates), isinstance(candidates[0], Coder)
    # From the picture that the first model serves worst to the one that it serves best.
    merits = [number(row, "psnr" if quantizers else "gain") for row in models[0]["pictures"]]
    ranked = np.argsort(np.array(merits, float), kind="stable").tolist()
    compared = dict(spread(list(enumerate(candidates, 1)), _CLOSEUP_MODELS))
    chosen = spread(ranked, _CLOSEUP_PICTURES)
    tasks = [(source.part(n, n + 1), n, compared) for n in chosen]
    closeups = Run("report", cluster).map("crops", closeup, tasks)
    designs = {
        at: _design(model, candidates[at - 1], families[at - 1], source, ranked[len(ranked) // 2])
        for at, model in spread(_distinct(candidates), _DESCRIBED_MODELS)
    }
    return rendered(
        "pictures.html.jinja",
        __package__,
        quantizers=quantizers,
        models=models,
        shipped=models[0]["model"].startswith("shipped at "),
        titles=short_names([row["model"] for row in models]),
        columns=columns("quantizer" if quantizers else "decoder"),
        colours=[charts.colour(family) for family in families],
        source=source,
        names=shortened(source.names)[1],
        curves=_curves(models, source, families, quantizers, cluster),
        closeups=dict(zip(chosen, closeups, strict=True)),
        designs=designs,
        listed=range(len(source)) if len(source) <= _LISTED_PICTURES else ranked[:_LISTED_PICTURES],
        compared=len(compared),
    )


def _distinct(candidates: Sequence[Candidate]) -> list[tuple[int, StoredModel]]:
    """Each model, with the number of its first candidate. The shipped decoders have none."""
    first: dict[str, tuple[int, StoredModel]] = {}
    for at, candidate in enumerate(candidates, 1):
        if candidate.model is not None:
            first.setdefault(candidate.model.fingerprint, (at, candidate.model))
    return list(first.values())


def _families(candidates: Sequence[Candidate]) -> list[int]:
    """A number for each candidate, shared by those that lie on one curve."""
    keys = [each.family for each in candidates]
    firsts = [keys.index(key) for key in keys]
    return [sorted(set(firsts)).index(first) for first in firsts]


def _curves(
    models: Sequence[ModelFigures],
    source: PictureSource,
    families: list[int],
    quantizers: bool,
    cluster: Cluster,
) -> Shown | None:
    """The models and other codecs on the same pictures: all of them, or an evenly spaced sample."""
    fitting = np.flatnonzero(source.shapes[:, :2].max(axis=1) <= baseline.LONGEST_SIDE).tolist()
    if not fitting or models[0]["bpp"] is None:
        return None
    affordable = int(_CURVE_PIXELS / source.shapes[fitting, :2].prod(axis=1).mean())
    sample = spread(fitting, min(_CURVE_PICTURES, max(affordable, 1)))
    # A decoder is measured on files with the standard Huffman tables, so its yardstick has them too.
    tasks = [(source.part(n, n + 1), n, quantizers) for n in sample]
    ladders = Run("report", cluster).map("JPEG", baseline.ladder, tasks)
    titles = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
    jpeg = [curve_point(rows, list(titles)) for rows in zip(*ladders, strict=True)]
    others = {"JPEG": jpeg}
    for name in peers.usable(source.shapes[sample, :2].max()) if quantizers else ():
        ladders = Run("report", cluster).map(name, peers.ladder, [(*task[:2], name) for task in tasks])
        others[name] = [curve_point(rows, list(titles)) for rows in zip(*ladders, strict=True)]
    keys = [key for key in (*titles, "plain_psnr", "plain_ssim") if key in models[0]]
    points = [
        charts.Point(at, family, curve_point([model["pictures"][n] for n in sample], keys))
        for at, (model, family) in enumerate(zip(models, families, strict=True), 1)
    ]
    return {
        "pictures": len(sample),
        "peers": list(others)[1:],
        "charts": {
            title: charts.rate_distortion(key, title, points, others) for key, title in titles.items()
        },
        "rivals": [(point.figures, baseline.psnr_at(jpeg, point.figures["bpp"])) for point in points],
    }


def _design(
    model: StoredModel, candidate: Candidate, family: int, source: PictureSource, picture: int
) -> Shown:
    """What the page shows of a model itself. Its weights are drawn for the `picture` of that number."""
    chart = charts.convergence if isinstance(candidate, Coder) else charts.stages
    design: Shown = {"model": model, "history": len(model.history) > 1 and chart(model.history, family)}
    if not isinstance(candidate, Coder):
        return design | {"corrections": views.corrections(model)}
    return design | {"codebook": views.codebook(model), "weights": _weights(candidate, source, picture)}


def _weights(coder: Coder, source: PictureSource, picture: int) -> Shown | None:
    """The weight of each pixel under the measure of the design or, if that is plain, of the encoding."""
    if (found := weight_map(coder, source.read(picture))) is None:
        return None
    measure, weights = found
    low, high = (float(each) for each in np.quantile(weights, [0.005, 0.995]))
    if not 0 < low < high * _FLAT:
        low, high = float(weights[weights > 0].min(initial=weights.max())), float(weights.max())
    span: Shown = {"measure": measure, "name": source.names[picture], "low": low, "high": high}
    if not 0 < low < high * _FLAT:
        return span | {"whole": None}
    shares = np.log(weights.clip(low, high) / low) / np.log(high / low)
    _, window = views.windows(shares)[0]
    colours = views.heat(shares)
    return span | {
        "whole": views.overview(colours),
        "crop": views.exact(window.of(colours)),
        "window": window,
    }
