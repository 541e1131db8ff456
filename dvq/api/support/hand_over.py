"""A model as an object of faiss or scikit-learn."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dvq.design.prices import PRICE
from dvq.errors import DvqWarning, InputError
from dvq.quantizers.flat import Flat
from dvq.schemes import designed_for, vector_quantizer
from dvq.storage.model import StoredModel

if TYPE_CHECKING:
    from sklearn.cluster import KMeans

# Measures that leave a vector's nearest codeword the Euclidean one: they only weigh whole vectors, or, as
# cosine does, keep the codewords of equal length.
_EUCLIDEAN = {"activity", "cosine"}


def _measures(model: StoredModel) -> set[str]:
    return distortion.names if (distortion := designed_for(model)) else {"function"}


def beyond_euclid(model: StoredModel) -> str | None:
    """Why a plain nearest-neighbour search would not give a model's labels, if it would not."""
    if (scheme := model.settings["scheme"]) != "memoryless":
        return f"the {scheme} scheme"
    if PRICE in model.arrays:
        return "a price for each codeword"
    names = _measures(model) - _EUCLIDEAN
    return f"the {' + '.join(sorted(names))} measure" if names else None


def warn_of_labels(cause: str, advice: str = "") -> None:
    message = f"the model has {cause}, so a plain nearest-neighbour search will not give dvq's labels{advice}"
    warnings.warn(message, DvqWarning, stacklevel=4)


def to_faiss(model: StoredModel) -> Any:
    from dvq.quantizers.in_faiss import model_in_faiss

    quantizer, measures = vector_quantizer(model), _measures(model)
    if isinstance(quantizer, Flat):
        if cause := beyond_euclid(model):
            warn_of_labels(cause)
    elif others := measures - _EUCLIDEAN:
        raise InputError(
            f"faiss has no {' + '.join(sorted(others))} measure, in whose space these codewords lie"
        )
    elif PRICE in model.arrays:
        warn_of_labels("a price for each codeword")
    return model_in_faiss(quantizer, model, "cosine" in measures)


def packed_codes(model: StoredModel, given: ArrayLike) -> NDArray:
    from dvq.quantizers.in_faiss import packed, symbol_bits

    quantizer, codes = vector_quantizer(model), np.asarray(given)
    bits, symbols = symbol_bits(quantizer), len(model.codebook)
    if codes.ndim == 1 and symbols == 1:
        codes = codes[:, None]
    if codes.ndim != 2 or codes.shape[1] != symbols or codes.dtype.kind not in "iu":
        raise InputError(
            f"codes must be whole numbers of shape (n, {symbols}), not {codes.dtype} of {codes.shape}"
        )
    if (strays := codes[(codes < 0) | (codes >= quantizer.k)]).size:
        raise InputError(f"a symbol is from 0 to {quantizer.k - 1}, and the codes hold {strays[0]}")
    return packed(codes, bits)


def to_sklearn(model: StoredModel, dtype: str) -> "KMeans":
    from sklearn.cluster import KMeans

    if not isinstance(quantizer := vector_quantizer(model), Flat):
        raise InputError(f"a KMeans has one codebook, and this is a {quantizer.name} model")
    if np.dtype(dtype).kind != "f":
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
    if cause := beyond_euclid(model):
        warn_of_labels(cause)
    centres = np.array(model.codebook, dtype, order="C")
    # A fit of one cluster sets whatever private state this version of scikit-learn needs.
    fitted = KMeans(1, n_init=1).fit(centres[:1]).set_params(n_clusters=len(centres), init=centres.copy())
    fitted.cluster_centers_, fitted.labels_ = centres, np.zeros(0, np.int32)
    # The count of `transform`'s names, as ClassNamePrefixFeaturesOutMixin documents it. Only a fit of all k
    # clusters would set it otherwise, at the cost of k² distances. A test says if this stops working.
    fitted._n_features_out = len(centres)
    fitted.inertia_ = model.settings["distortion"] * model.settings["vectors"] * centres.shape[1]
    return fitted
