"""Measure models on pictures or vectors."""

import os
from collections.abc import Sequence
from typing import Annotated, Literal

from annotated_types import Gt, Le

from dvq.api.support.arguments import Data, MeasureLike, ModelLike, Size
from dvq.api.support.models import NamedModel, as_quantizer, is_model_location
from dvq.api.support.reports import checked_page
from dvq.blocks import parse_size
from dvq.checked import checked
from dvq.errors import InputError
from dvq.readers.reading import Missing, Names, Order, Reading, Width
from dvq.report.results import Evaluation
from dvq.storage.locations import Location, redact
from dvq.storage.model import StoredModel

_Rate = Annotated[float, Gt(0), Le(48)]  # Bits a pixel, up to those of raw 16-bit colour.


@checked
def evaluate(
    pictures: Data,
    model: ModelLike | Sequence[ModelLike] | None = None,
    *,
    report: Location | None = None,
    grey: bool = False,
    crop: Size | None = None,
    measure: MeasureLike | None = None,
    coding: Literal["entropy", "fixed"] | None = None,
    rate: _Rate | list[_Rate] | None = None,
    method: str | list[str] | None = None,
    quality: int | list[int] | None = None,
    like: Data | None = None,
    table: Data | None = None,
    scale: float | list[float] | None = None,
    scale_per: str | None = None,
    queries: Data | None = None,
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
    page = checked_page(report, overwrite)
    models = [_named(each) for each in _listed(model)]
    kind = _kind(models) or ("quantizer" if rate else "decoder")
    if stray := for_decoders if kind == "quantizer" else for_quantizers:
        raise InputError(f"{next(iter(stray))} does not apply to a {kind}")
    reading = Reading.of(column, variable, features, missing, order, width)
    if kind == "quantizer" and models and all(each.model.layout is None for each in models):
        from dvq.api.support.evaluation import evaluate_vectors

        if stray := _given(grey=grey or None, crop=crop, coding=coding, rate=rate):
            raise InputError(
                f"{next(iter(stray))} applies to pictures, and {models[0].name} was trained on plain vectors"
            )
        return evaluate_vectors(
            pictures, models, reading, queries, measure, page, scheduler, workers, overwrite
        )
    if stray := _given(queries=queries) | reading.settings():
        raise InputError(f"{next(iter(stray))} applies only to quantizers of plain vectors")
    from dvq.api.pictures.evaluation import OnPictures

    on_pictures = OnPictures(pictures, grey, crop, page, scheduler, workers, overwrite)
    named = [(each.name, each.model) for each in models]
    if kind == "quantizer":
        return on_pictures.quantizers(named, measure, coding, rate)
    return on_pictures.decoders(named, method, quality, like, table, scale, scale_per)


def check_evaluate(model: object, crop: Size | None, **settings: object) -> None:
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


def _given(**settings: object) -> dict[str, object]:
    return {key: value for key, value in settings.items() if value is not None}


def _listed(model: object) -> list[object]:
    return [] if model is None else list(model) if isinstance(model, list | tuple) else [model]


def _named(given: object) -> NamedModel:
    if isinstance(given, StoredModel) or is_model_location(given):
        model, own = given if isinstance(given, StoredModel) else StoredModel.read(given), None
    elif isinstance(given, str | os.PathLike) or hasattr(given, "shape") or hasattr(given, "fit"):
        model, own = as_quantizer(given)
    else:
        raise InputError(f"model must be a dvq.Model or the location of one, not {given!r:.80}")
    name = redact(given) if isinstance(given, str | os.PathLike) else f"model {model.fingerprint[:8]}"
    return NamedModel(name, model, own)


def _kind(models: list[NamedModel]) -> str | None:
    names: dict[str, str] = {each.model.settings["kind"]: each.name for each in models}
    if len(names) > 1:
        raise InputError(
            f"{names['quantizer']} is a quantizer and {names['decoder']} is a decoder: evaluate them apart"
        )
    return next(iter(names), None)
