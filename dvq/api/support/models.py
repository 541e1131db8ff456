"""Whatever a user gives as a quantizer: a model, its location, plain centres, or a fitted estimator."""

import os
from typing import NamedTuple, TypeGuard

import numpy as np

from dvq.errors import InputError
from dvq.limits import check_codewords
from dvq.measures import Distortion
from dvq.quantizers.base import distortion_of
from dvq.quantizers.memoryless import Memoryless
from dvq.readers.base import VectorSource, check_values
from dvq.readers.reading import Components
from dvq.readers.sources import open_source
from dvq.readers.vectors.formats import FORMATS
from dvq.storage import schema
from dvq.storage.locations import Location, suffix
from dvq.storage.model import StoredModel, as_model
from dvq.storage.resolve import resolve


class NamedModel(NamedTuple):
    name: str
    model: StoredModel
    own: Distortion | None  # See `as_quantizer`.


def of_centres(centres: np.ndarray, components: Components) -> StoredModel:
    """The memoryless model, under squared error, that has these codewords."""
    (k, width), codebook = centres.shape, np.asarray(centres, np.float64)
    check_codewords(k)
    settings = {"kind": "quantizer", **Memoryless(k).settings(), "measure": [], "width": width, "block": None}
    return StoredModel(
        settings | components.settings(), {schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, codebook)}
    )


def is_model_location(model: object) -> TypeGuard[Location]:
    """Whether this names a stored model, and not a file of centres."""
    return isinstance(model, str | os.PathLike) and (
        suffix(model) not in FORMATS or resolve(model).is_folder()
    )


def as_quantizer(model: object) -> tuple[StoredModel, Distortion | None]:
    """The model, and an estimator's own distortion, which may hold a function that no model can."""
    if isinstance(model, StoredModel) or is_model_location(model):
        return as_model(model, "quantizer"), None
    if hasattr(model, "fit"):
        if not hasattr(model, "cluster_centers_"):
            raise InputError(f"the model, a {type(model).__name__}, has no cluster_centers_: fit it first")
        if hasattr(model, "_quantizer") and hasattr(model, "_distortion"):  # An `LBG`.
            return model._quantizer, model._distortion
        columns = tuple(getattr(model, "feature_names_in_", ()))
        return of_centres(np.asarray(model.cluster_centers_), Components(columns)), None
    try:
        source = open_source(model)
        if not isinstance(source, VectorSource):
            raise InputError("it must be a quantizer, or an array of codewords")
        check_codewords(source.shape[0])
        check_values(centres := source.read(0, source.shape[0]), source, 0)
    except InputError as error:
        raise InputError(f"the model: {str(error).partition('; --missing')[0]}") from None
    return of_centres(centres, Components(source.components.columns)), None


def distortion_for(model: StoredModel, own: Distortion | None, measure: object = None) -> Distortion:
    """For what `as_quantizer` gave: the user's `measure`, or else that of the design."""
    return own if own and measure is None else distortion_of(model, measure)
