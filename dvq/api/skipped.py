"""Decoding codes among which `assign` has marked skipped rows with -1."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


def decoded_or_nan(model: Any, codes: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
    """The vectors (..., d) of codes (..., s). A skipped row is NaN."""
    rows = np.full((*codes.shape[:-1], model.settings["width"]), np.nan, dtype)
    coded = (codes != -1).any(axis=-1)
    rows[coded] = model.decode(codes[coded])
    return rows
