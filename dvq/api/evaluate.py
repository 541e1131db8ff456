"""Measure models on pictures."""

import os
from collections.abc import Callable
from typing import Annotated, Any, Literal

from annotated_types import Gt, Le

from dvq.api.model import Model, load
from dvq.blocks import parse_size
from dvq.checked import checked
from dvq.engine import connect
from dvq.errors import InputError
from dvq.pictures.quadtree import shipped
from dvq.report.originals import open_pictures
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
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Evaluation:
    """The rate and the errors of a model, or of a list of them side by side, on some pictures.

    Those are files, folders, a store or arrays. A quantizer codes each under `measure` and `coding`. For a
    decoder, each is compressed as JPEG by `quality`, `like` or `table` and by `scale`, and restored by
    `method`; without a model, the shipped decoders are measured. `report` is a folder for an HTML page.
    A quadtree model, or without one the shipped codec, codes at each `rate`.
    docs/evaluate.md describes the figures.
    """
    for_quantizers = _given(measure=measure, coding=coding, rate=rate)
    for_decoders = _given(
        method=method, quality=quality, like=like, table=table, scale=scale, scale_per=scale_per
    )
    check_evaluate(model=model, crop=crop, **for_quantizers, **for_decoders)
    page = None if report is None else _page_in(report, overwrite)
    models = _open(model) or ([("shipped", load(shipped.PATH))] if rate else [])
    kind = _kind(models)
    if stray := for_decoders if kind == "quantizer" else for_quantizers:
        raise InputError(f"{next(iter(stray))} does not apply to a {kind}")
    source = open_pictures(pictures, grey, None if crop is None else parse_size(crop, "crop"))
    prepare, run = _runners(kind)
    candidates = prepare(models, **for_quantizers, **for_decoders)
    with connect(scheduler, workers, dashboard=False) as cluster:
        cluster.require(source.locations)
        result = Evaluation(kind, run(source, candidates, cluster), None if page is None else redact(page))
        if page is not None:
            from dvq.report.page.html import render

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
        from dvq.report.quantizers import coders, evaluate_quantizers

        return coders, evaluate_quantizers
    from dvq.report.restorations import evaluate_restorations, restorations

    return restorations, evaluate_restorations


def _given(**settings: Any) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def _page_in(report: Location, overwrite: bool) -> Location:
    page = report if suffix(report) in (".html", ".htm") else join(report, "index.html")
    check_output(page, overwrite)
    return page


def _listed(model: Any) -> list[Any]:
    return [] if model is None else list(model) if isinstance(model, list | tuple) else [model]


def _open(model: Any) -> list[tuple[str, Model]]:
    """Each model with its name."""
    for each in (given := _listed(model)):
        if not isinstance(each, Model | str | os.PathLike):
            raise InputError(f"model must be a dvq.Model or the location of one, not {each!r:.80}")
    return [
        (f"model {each.fingerprint[:8]}", each) if isinstance(each, Model) else (redact(each), load(each))
        for each in given
    ]


def _kind(models: list[tuple[str, Model]]) -> str:
    names = {model.settings["kind"]: name for name, model in models}
    if len(names) > 1:
        raise InputError(
            f"{names['quantizer']} is a quantizer and {names['decoder']} is a decoder: evaluate them apart"
        )
    return str(next(iter(names), "decoder"))
