"""Codes that a user gives, checked and decoded."""

from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.errors import InputError
from dvq.schemes import vector_quantizer
from dvq.storage.model import StoredModel


class _Sliceable(Protocol):
    """A NumPy or a Dask array."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: tuple[slice, slice | None], /) -> Self: ...


_Codes = TypeVar("_Codes", bound=_Sliceable)


def check_shape(shape: tuple[int, ...], width: int, name: str) -> None:
    if len(shape) != 2 or shape[1] != width:
        raise InputError(f"the {name} have shape {shape}, and this model's have (n, {width})")


def as_codes(model: StoredModel, codes: _Codes) -> _Codes:
    """Whole numbers (n, s), with a column for each of the model's symbols. No value is read."""
    quantizer = vector_quantizer(model)
    symbols = len(quantizer.alphabets(model))
    codes = codes[:, None] if len(codes.shape) == symbols == 1 else codes
    if codes.shape[1:] == (symbols + 1,) and symbols > 1 and quantizer.changes_symbols:
        codes = codes[:, :-1]  # The symbol that `assign` may add to make codes unique stands for nothing.
    check_shape(codes.shape, symbols, "codes")
    if codes.dtype.kind not in "iu":
        raise InputError(f"codes must be whole numbers, and these are {codes.dtype}")
    return codes


def decoded(model: StoredModel, codes: NDArray) -> NDArray:
    """The vectors (n, d) of what `as_codes` gives."""
    quantizer = vector_quantizer(model)
    alphabets = np.array(quantizer.alphabets(model))
    if (outside := (codes < 0) | (codes >= alphabets)).any():
        row, symbol = np.argwhere(outside)[0]
        raise InputError(
            f"a code holds {codes[row, symbol]}, and this model's are 0 to {alphabets[symbol] - 1}"
        )
    return np.asarray(quantizer.decode(model, codes.astype(np.intp)), np.float64)


def decoded_or_nan(model: StoredModel, codes: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
    """The vectors (..., d) of codes (..., s). A row that `assign` skipped, and marked with -1, is NaN."""
    rows = np.full((*codes.shape[:-1], model.settings["width"]), np.nan, dtype)
    coded = (codes != -1).any(axis=-1)
    rows[coded] = decoded(model, as_codes(model, codes[coded]))
    return rows
