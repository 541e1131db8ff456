"""Codes back into vectors."""

import logging
import math
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dvq.api.support.arguments import Data, ModelLike
from dvq.api.support.codes import decoded_or_nan
from dvq.api.support.models import as_quantizer
from dvq.checked import checked
from dvq.engine.lock import sole_writer
from dvq.errors import DvqWarning, InputError
from dvq.readers.base import VectorSource, counted
from dvq.readers.reading import Reading
from dvq.readers.sources import open_source
from dvq.schemes import vector_quantizer
from dvq.storage import schema
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.model import StoredModel
from dvq.storage.outputs import check_output, new_file, new_group, read_npy
from dvq.storage.resolve import resolve

_VALUES_AT_ONCE = 1 << 21  # 16 MB, and a good size for a chunk of zarr.
_NEGLIGIBLE = 1e-4  # The share of the model's error that rounding to float32 may add.


@checked
@sole_writer
def reconstruct(
    codes: Data,
    model: ModelLike,
    output: Location | None = None,
    *,
    dtype: Literal["float32", "float64"] | None = None,
    overwrite: bool = False,
) -> NDArray | None:
    """The vector that each code stands for.

    Parameters
    ----------
    codes : location or array
        What `assign` wrote or returned: an array, a .npy file, a zarr group or a table.
    model : Model or location
        The quantizer that made the codes.
    output : location, optional
        A name that ends in ``.npy`` or ``.zarr``. It is written in pieces, and may be larger than memory.
    dtype : {"float32", "float64"}, optional
        By default float32, unless its rounding would add to the model's error.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    array of shape (n, d), or None if there is an `output`
        A row that `assign` skipped is NaN. A cube's labels, from a zarr group or a DataArray, keep their
        dimensions, before d.

    Examples
    --------
    >>> model = dvq.train(np.array([[0.0, 0], [0, 2], [10, 0], [10, 2]]), k=2)
    >>> dvq.reconstruct(dvq.assign(np.array([[9.0, 0]]), model), model)
    array([[10.,  1.]], dtype=float32)
    """
    check_reconstruct(output)
    if output is not None:
        check_output(output, overwrite)
    stored, _ = as_quantizer(model)
    symbols, width = len(vector_quantizer(stored).alphabets(stored)), stored.settings["width"]
    found, kind = _read(codes, symbols), np.dtype(dtype or _fine_enough(stored))
    _say_read(found, symbols)
    shape = (*found.shape[:-1], width)
    step = max(_VALUES_AT_ONCE // max(math.prod(shape[1:]), 1), 1)
    pieces = (decoded_or_nan(stored, found[at : at + step], kind) for at in range(0, len(found), step))
    if output is None:
        return np.concatenate([np.empty((0, *shape[1:]), kind), *pieces])
    if suffix(output) == ".npy":
        with new_file(output, overwrite) as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": kind.str, "fortran_order": False, "shape": shape}
            )
            file.writelines(piece.tobytes() for piece in pieces)
        return None
    import zarr

    with new_group(output, overwrite) as draft:
        store, chunks = draft.zarr_store(read_only=False), (min(step, max(shape[0], 1)), *shape[1:])
        array = zarr.create_array(
            store, shape=shape, chunks=chunks, dtype=kind, config={"write_empty_chunks": True}
        )
        for at, piece in enumerate(pieces):
            array[at * step : (at + 1) * step] = piece
    return None


def check_reconstruct(output: Location | None, **_: object) -> None:
    """The refusals that need no data."""
    if output is not None and suffix(output) not in (".npy", ".zarr"):
        raise InputError(f"{redact(output)} must end in .npy or .zarr")


def _say_read(codes: NDArray, symbols: int) -> None:
    skipped, given = int((codes == -1).all(axis=-1).sum()), codes.shape[-1]
    notes = ["; the last is taken for the one that makes codes unique"] * (given == symbols + 1 > 2)
    notes += [f"; NaN stands for {counted(skipped, 'row')} labelled -1"] * bool(skipped)
    count = counted(math.prod(codes.shape[:-1]), "code")
    logging.getLogger("dvq").info("Read %s of %s%s", count, counted(given, "symbol"), "".join(notes))


def _fine_enough(model: StoredModel) -> str:
    size, limits = float(np.abs(model.codebook).max()), np.finfo(np.float32)
    fits = size == 0 or float(limits.tiny) ** 0.5 < size < float(limits.max) ** 0.5
    rounding = (size * float(limits.eps)) ** 2
    return "float32" if fits and rounding <= _NEGLIGIBLE * model.settings.get("distortion", 0) else "float64"


def _read(codes: Data, symbols: int) -> NDArray:
    """Codes (..., s)."""
    array, dimensions = _array(codes)
    if not array.ndim:
        raise InputError("the codes must be an array, with a row for each vector")
    if array.ndim == 1 or (dimensions and dimensions[-1] != schema.SYMBOL):
        return array[..., None]
    # The symbol that makes labels unique stands for nothing. Unnamed, it could be a cube's last dimension.
    return array[..., :1] if symbols == 1 and array.shape[-1] == 2 and dimensions else array


def _array(codes: Data) -> tuple[NDArray, Sequence[str] | None]:
    """Codes, and the names of their dimensions if they have any."""
    if not isinstance(codes, str | os.PathLike):
        return np.asarray(codes), getattr(codes, "dims", None)
    if root := resolve(codes).as_zarr():
        node: Any = root.open_zarr()
        if not hasattr(node, "shape") and schema.LABELS not in node:
            raise InputError(f"{redact(codes)} holds no array `{schema.LABELS}`")
        node = node if hasattr(node, "shape") else node[schema.LABELS]
        return node[...], getattr(node.metadata, "dimension_names", None)
    if suffix(codes) in (".nc", ".nc4", ".tif", ".tiff"):
        raise InputError(
            f"{redact(codes)} is a map for other tools: reconstruct reads the labels that `assign` writes "
            "as .zarr, .npy or a table, or a DataArray"
        )
    if suffix(codes) != ".npy":
        return _table(codes), ("row", schema.SYMBOL)
    return read_npy(codes), None


def _table(location: Location) -> NDArray:
    with warnings.catch_warnings(action="ignore", category=DvqWarning):  # That ids are left out.
        source = open_source(location)
    if not isinstance(source, VectorSource):
        raise InputError(f"{redact(location)} holds pictures, not codes")
    columns = [name for name in source.components.columns if re.fullmatch(r"code_\d+", name)]
    columns = [f"code_{at}" for at in range(len(columns))] or ["label"]
    source = open_source(location, reading=Reading(column=tuple(columns)))
    assert isinstance(source, VectorSource)
    values = source.read(0, source.shape[0])
    # A reader of text may give whole numbers as floats.
    return values.astype(np.int64) if (values % 1 == 0).all() else values
