"""Measure models on pictures or vectors."""

import os
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Gt, Le

from dvq.api.given import as_quantizer, is_model_location
from dvq.api.model import Model, load
from dvq.blocks import parse_size
from dvq.checked import checked
from dvq.engine import connect
from dvq.errors import InputError
from dvq.pictures.quadtree import shipped
from dvq.readers.reading import Missing, Names, Order, Reading, Width
from dvq.report.pictures.originals import open_pictures
from dvq.report.results import Evaluation
from dvq.storage.locations import Location, join, redact, suffix
from dvq.storage.outputs import check_output, write_bytes

_Rate = Annotated[float, Gt(0), Le(48)]


@checked
def evaluate(
    pictures: Any,
    model: Any = None,
    *,
    report: Location | None = None,
    grey: bool = False,
    crop: Any = None,
    measure: Any = None,
    coding: Literal["entropy", "fixed"] | None = None,
    rate: _Rate | list[_Rate] | None = None,
    method: str | list[str] | None = None,
    quality: int | list[int] | None = None,
    like: Any = None,
    table: Any = None,
    scale: float | list[float] | None = None,
    scale_per: str | None = None,
    queries: Any = None,
    column: Names = None,
    variable: Names = None,
    features: Names = None,
    missing: Missing = None,
    order: Order = None,
    width: Width = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Evaluation:
    """Measure a model, or several side by side, on pictures or on vectors.

    Parameters
    ----------
    pictures : location, list of locations, or arrays
        Pictures; or, for quantizers of plain vectors, whatever `assign` reads.
    model : Model, location, or a list of those
        Without one, the shipped JPEG decoders are measured or, with a `rate`, the shipped codec.
        For vectors, plain centres or a fitted estimator will do, as for `assign`.
    report : location, optional
        A folder for an HTML page.
    grey : bool
        Make the pictures grey first.
    crop : str, optional
        Keep only the top left of each picture, such as "512x480".
    measure : str or list, optional
        Encode under this measure, instead of the model's own.
    coding : {"entropy", "fixed"}, optional
        How indices become bits, as for `encode`.
    rate : float or list of float, optional
        Bits a pixel, for the shipped codec or another quadtree model.
    method : str or list of str, optional
        How a JPEG file is restored, as for `restore`.
    quality : int or list of int, optional
        For a decoder: libjpeg's quality, at which each picture is compressed.
    like, table, scale, scale_per
        Other quantization tables than a quality's, as for `train_decoder`.
    queries : location or array, optional
        For vectors, what recall is measured with. By default, up to 500 of the rows, among the others.
    column, variable, features, missing, order, width
        How vectors are read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace a report that exists.

    Returns
    -------
    Evaluation
        It prints as a table. Its ``models`` has a dict for each model, whose keys docs/evaluate.md names.

    Examples
    --------
    >>> X = np.array([[0.0, 0], [0, 2], [10, 0], [10, 2]])
    >>> figures = dvq.evaluate(X, dvq.train(X, k=2)).models[0]
    >>> figures["error"], figures["cell_sizes"], figures["collisions"]
    (1.0, [[2, 2]], 2)
    """
    for_quantizers = _given(measure=measure, coding=coding, rate=rate)
    for_decoders = _given(
        method=method, quality=quality, like=like, table=table, scale=scale, scale_per=scale_per
    )
    check_evaluate(model=model, crop=crop, **for_quantizers, **for_decoders)
    if (page := None if report is None else page_in(report)) is not None:
        check_output(page, overwrite)
    models = _open(model) or ([("shipped", load(shipped.PATH))] if rate else [])
    kind = _kind(models)
    if stray := for_decoders if kind == "quantizer" else for_quantizers:
        raise InputError(f"{next(iter(stray))} does not apply to a {kind}")
    reading = Reading.of(column, variable, features, missing, order, width)
    if kind == "quantizer" and all(each.layout is None for _, each in models):
        from dvq.api.evaluate_vectors import evaluate_vectors

        if stray := _given(grey=grey or None, crop=crop, coding=coding, rate=rate):
            raise InputError(
                f"{next(iter(stray))} applies to pictures, and {models[0][0]} was trained on plain vectors"
            )
        return evaluate_vectors(
            pictures, models, reading, queries, measure, page, scheduler, workers, overwrite
        )
    if stray := _given(queries=queries) | reading.settings():
        raise InputError(f"{next(iter(stray))} applies only to quantizers of plain vectors")
    source = open_pictures(pictures, grey, None if crop is None else parse_size(crop, "crop"))
    prepare, run = _runners(kind)
    candidates = prepare(models, **for_quantizers, **for_decoders)
    with connect(scheduler, workers, dashboard=False) as cluster:
        cluster.require(source.locations)
        result = Evaluation(kind, run(source, candidates, cluster), None if page is None else redact(page))
        if page is not None:
            from dvq.report.pictures.page import render

            write_bytes(page, render(result, source, candidates, cluster).encode(), overwrite)
    return result


def check_evaluate(model: Any, crop: Any, **settings: Any) -> None:
    """The refusals that need no data."""
    if crop is not None:
        parse_size(crop, "crop")
    if not _listed(model) and all(
        settings.get(key) is None for key in ("rate", "method", "quality", "like", "table", "scale")
    ):
        raise InputError(
            "give a model, or else a method or a quality to measure the shipped JPEG decoders, "
            "or a rate to measure the shipped codec"
        )


def _runners(kind: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """What prepares the candidates of a kind and what measures them. The other kind's kernels never load."""
    if kind == "quantizer":
        from dvq.report.pictures.coders import coders, evaluate_quantizers

        return coders, evaluate_quantizers
    from dvq.report.pictures.restorations import evaluate_restorations, restorations

    return restorations, evaluate_restorations


def _given(**settings: Any) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def page_in(report: Location) -> Location:
    """The page of a report that may be named by its folder."""
    return report if suffix(report) in (".html", ".htm") else join(report, "index.html")


def _listed(model: Any) -> list[Any]:
    return [] if model is None else list(model) if isinstance(model, list | tuple) else [model]


def _open(model: Any) -> list[tuple[str, Model]]:
    """Each model with its name."""
    pairs = [(each, _opened(each)) for each in _listed(model)]
    return [
        (redact(given) if isinstance(given, str | os.PathLike) else f"model {each.fingerprint[:8]}", each)
        for given, each in pairs
    ]


def _opened(model: Any) -> Model:
    if isinstance(model, Model):
        return model
    if is_model_location(model):
        return load(model)
    if not (isinstance(model, str | os.PathLike | np.ndarray) or hasattr(model, "fit")):
        raise InputError(f"model must be a dvq.Model or the location of one, not {model!r:.80}")
    centres = as_quantizer(model)[0]
    return Model(centres.settings, centres.arrays)


def _kind(models: list[tuple[str, Model]]) -> str:
    names = {model.settings["kind"]: name for name, model in models}
    if len(names) > 1:
        raise InputError(
            f"{names['quantizer']} is a quantizer and {names['decoder']} is a decoder: evaluate them apart"
        )
    return str(next(iter(names), "decoder"))
