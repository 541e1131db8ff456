"""A model's codebook, for other tools."""

import warnings
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dvq.api.model import Model
from dvq.checked import checked
from dvq.errors import DvqWarning, InputError
from dvq.quantizers.base import distortion_of
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.model import StoredModel, as_model
from dvq.storage.outputs import check_output, write_npy

# Measures that leave a vector's nearest codeword the Euclidean one: they only weigh whole vectors, or, as
# cosine does, keep the codewords of equal length.
_EUCLIDEAN = {"activity", "cosine"}


@checked
def export(
    model: Model | Location,
    output: Location | None = None,
    *,
    dtype: Literal["float32", "float64"] = "float32",
    overwrite: bool = False,
) -> NDArray:
    """A quantizer's codewords as the rows of an array, which is also written to the .npy file `output`.

    Row i is the codeword of label i. A scheme with states has its rows state by state.
    """
    check_export(output)
    if output is not None:
        check_output(output, overwrite)
    stored = as_model(model, "quantizer")
    rows = np.array(stored.codebook, dtype, order="C").reshape(-1, stored.codebook.shape[-1])
    if cause := _beyond_euclid(stored):
        message = f"the model has {cause}, so a plain nearest-neighbour search will not give dvq's labels"
        warnings.warn(message, DvqWarning, stacklevel=3)
    if output is not None:
        write_npy(output, rows, overwrite)
    return rows


def check_export(output: Location | None, **_: object) -> None:
    """The refusals that need no data."""
    if output is not None and suffix(output) != ".npy":
        raise InputError(f"export writes a NumPy file, so {redact(output)} must end in .npy")


def _beyond_euclid(model: StoredModel) -> str | None:
    if (scheme := model.settings["scheme"]) != "memoryless":
        return f"the {scheme} scheme"
    try:
        names = distortion_of(model).names - _EUCLIDEAN
    except InputError:  # A user's function is not stored.
        names = {"function"}
    return f"the {' + '.join(sorted(names))} measure" if names else None
