"""An evaluation as one HTML page that needs no other file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import dvq
from dvq.engine import Cluster, Run
from dvq.engine.dashboard.figures import spread
from dvq.readers.base import PictureSource
from dvq.report.page import charts
from dvq.report.page.templates import template
from dvq.report.pictures import baseline, peers, views
from dvq.report.pictures.closeups import closeup
from dvq.report.pictures.coders import weight_map
from dvq.report.results import Evaluation, Row, columns, means, short_names, shortened

# What keeps the page small, and quick to make, whatever the number of pictures and models.
_CURVE_PICTURES, _CURVE_PIXELS = 24, 1 << 22
_CLOSEUP_PICTURES, _CLOSEUP_MODELS = 3, 9
_DESCRIBED_MODELS, _LISTED_PICTURES = 16, 200  # Room for one model of each scheme.


def render(result: Evaluation, source: PictureSource, candidates: Sequence[Any], cluster: Cluster) -> str:
    """The page. `candidates` are the coders or the restorations that gave `result.models`."""
    families = _families(result)
    # From the picture that the first model serves worst to the one that it serves best.
    key = "psnr" if result.kind == "quantizer" else "gain"
    ranked = np.argsort([row[key] for row in result.models[0]["pictures"]], kind="stable").tolist()
    numbered = list(enumerate(candidates, 1))
    compared = dict(spread(numbered, _CLOSEUP_MODELS))
    chosen = spread(ranked, _CLOSEUP_PICTURES)
    tasks = [(source.part(n, n + 1), n, result.kind, compared) for n in chosen]
    closeups = Run("report", cluster).map("crops", closeup, tasks)
    designs = {
        number: _design(candidate, families[number - 1], source, ranked[len(ranked) // 2])
        for number, candidate in spread(_distinct(numbered), _DESCRIBED_MODELS)
    }
    return template("pictures.html.jinja", __package__).render(
        version=dvq.__version__,
        quantizers=result.kind == "quantizer",
        models=result.models,
        shipped=result.models[0]["model"].startswith("shipped at "),
        titles=short_names([row["model"] for row in result.models]),
        columns=columns(result.kind),
        colours=[charts.colour(family) for family in families],
        source=source,
        names=shortened(source.names)[1],
        curves=_curves(result, source, families, cluster),
        closeups=dict(zip(chosen, closeups, strict=True)),
        designs=designs,
        listed=range(len(source)) if len(source) <= _LISTED_PICTURES else ranked[:_LISTED_PICTURES],
        compared=len(compared),
    )


def _distinct(numbered: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
    """The first candidate of each model. The shipped decoders have none."""
    first: dict[str, tuple[int, Any]] = {}
    for number, candidate in numbered:
        if candidate.model is not None:
            first.setdefault(candidate.model.fingerprint, (number, candidate))
    return list(first.values())


def _families(result: Evaluation) -> list[int]:
    """A number for each model, shared by those that differ only in rate and so lie on one curve."""
    if result.kind == "decoder":
        keys = [[row["fingerprint"], row["method"]] for row in result.models]
    else:
        shared = "scheme", "states", "block", "channels", "design_measure"
        keys = [[row["options"] | {"rate": None}, *map(row.get, shared)] for row in result.models]
    firsts = [keys.index(key) for key in keys]
    return [sorted(set(firsts)).index(first) for first in firsts]


def _curves(result: Evaluation, source: PictureSource, families: list[int], cluster: Cluster) -> Row | None:
    """The models and other codecs on the same pictures: all of them, or an evenly spaced sample."""
    fitting = np.flatnonzero(source.shapes[:, :2].max(axis=1) <= baseline.LONGEST_SIDE).tolist()
    if not fitting or result.models[0]["bpp"] is None:
        return None
    affordable = int(_CURVE_PIXELS / source.shapes[fitting, :2].prod(axis=1).mean())
    sample = spread(fitting, min(_CURVE_PICTURES, max(affordable, 1)))
    # A decoder is measured on files with the standard Huffman tables, so its yardstick has them too.
    tasks = [(source.part(n, n + 1), n, result.kind == "quantizer") for n in sample]
    ladders = Run("report", cluster).map("JPEG", baseline.ladder, tasks)
    titles = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
    jpeg = [means(rows, titles) for rows in zip(*ladders, strict=True)]
    others = {"JPEG": jpeg}
    for name in peers.usable(source.shapes[sample, :2].max()) if result.kind == "quantizer" else ():
        ladders = Run("report", cluster).map(name, peers.ladder, [(*task[:2], name) for task in tasks])
        others[name] = [means(rows, titles) for rows in zip(*ladders, strict=True)]
    keys = [key for key in (*titles, "plain_psnr", "plain_ssim") if key in result.models[0]]
    points = [
        charts.Point(number, family, means([model["pictures"][n] for n in sample], keys))
        for number, (model, family) in enumerate(zip(result.models, families, strict=True), 1)
    ]
    return {
        "pictures": len(sample),
        "peers": list(others)[1:],
        "charts": {
            title: charts.rate_distortion(key, title, points, others) for key, title in titles.items()
        },
        "rivals": [(point.figures, baseline.psnr_at(jpeg, point.figures["bpp"])) for point in points],
    }


def _design(candidate: Any, family: int, source: PictureSource, number: int) -> Row:
    """What the page shows of a model itself. Its weights are drawn for the picture `number`."""
    model = candidate.model
    quantizer = model.settings["kind"] == "quantizer"
    chart = charts.convergence if quantizer else charts.stages
    design = {"model": model, "history": len(model.history) > 1 and chart(model.history, family)}
    if not quantizer:
        return design | {"corrections": views.corrections(model)}
    return design | {"codebook": views.codebook(model), "weights": _weights(candidate, source, number)}


def _weights(coder: Any, source: PictureSource, number: int) -> Row | None:
    """The weight of each pixel under the measure of the design or, if that is plain, of the encoding."""
    if (found := weight_map(coder, source.read(number))) is None:
        return None
    measure, weights = found
    low, high = (float(each) for each in np.quantile(weights, [0.005, 0.995]))
    if not 0 < low < high * 0.999:
        low, high = float(weights[weights > 0].min(initial=weights.max())), float(weights.max())
    span = {"measure": measure, "name": source.names[number], "low": low, "high": high}
    if not 0 < low < high * 0.999:
        return span | {"whole": None}
    shares = np.log(weights.clip(low, high) / low) / np.log(high / low)
    _, window = views.windows(shares)[0]
    colours = views.heat(shares)
    return span | {
        "whole": views.overview(colours),
        "crop": views.exact(window.of(colours)),
        "window": window,
    }
