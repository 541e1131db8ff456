"""A model's codebook, for other tools."""

import io
import json
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dvq.api.model import Model
from dvq.api.support.hand_over import beyond_euclid, warn_of_labels
from dvq.checked import checked
from dvq.design.prices import PRICE
from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.storage import schema
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.model import StoredModel, as_model
from dvq.storage.outputs import check_output, write_bytes, write_npy

_FORMATS = (".npy", ".parquet", ".safetensors")


@checked
def export(
    model: Model | Location,
    output: Location | None = None,
    *,
    dtype: Literal["float32", "float64"] = "float32",
    overwrite: bool = False,
) -> NDArray:
    """A quantizer's codewords as the rows of an array, and as a file for other tools.

    Parameters
    ----------
    model : Model or location
    output : location, optional
        A ``.npy`` file holds the rows. A ``.parquet`` file holds each row with its indices and its price. A
        ``.safetensors`` file holds all of the model's numbers in their own shapes, and its settings.
    dtype : {"float32", "float64"}
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    array of shape (codewords, components)
        Row i is the codeword of label i. Several codebooks, or states, come one after another.

    Examples
    --------
    >>> dvq.export(dvq.train(np.eye(3), k=3), "three.npy").shape
    (3, 3)
    """
    check_export(output)
    if output is not None:
        check_output(output, overwrite)
    stored, ending = as_model(model, "quantizer"), output and suffix(output)
    if (size := np.abs(stored.codebook).max()) > np.finfo(dtype).max:
        raise InputError(f"a codeword holds {size:g}, which {dtype} cannot: give the dtype float64")
    rows = np.array(stored.codebook, dtype, order="C").reshape(-1, stored.codebook.shape[-1])
    if ending != ".safetensors" and (cause := beyond_euclid(stored)):
        whole = "; .safetensors holds all of its arrays" * bool({"rotation", "decoder"} & set(stored.arrays))
        warn_of_labels(cause, whole)
    if output is not None and ending == ".npy":
        write_npy(output, rows, overwrite)
    elif output is not None:
        write_bytes(
            output, _parquet(stored, rows) if ending == ".parquet" else _safetensors(stored, dtype), overwrite
        )
    return rows


def check_export(output: Location | None, **_: object) -> None:
    """The refusals that need no data."""
    if output is not None and suffix(output) not in _FORMATS:
        raise InputError(f"{redact(output)} must end in .npy, .parquet or .safetensors")


def _parquet(model: StoredModel, rows: NDArray) -> bytes:
    parquet, arrow = (optional(name, "parquet", "a Parquet file") for name in ("pyarrow.parquet", "pyarrow"))
    dimensions, codebook = model.arrays[schema.CODEBOOK]
    indices = np.indices(codebook.shape[:-1], np.int32).reshape(codebook.ndim - 1, -1)
    columns = dict(zip(dimensions[:-1], indices, strict=True))
    columns["vector"] = arrow.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    if PRICE in model.arrays:
        columns[PRICE] = model[PRICE].ravel()
    parquet.write_table(
        arrow.table(columns, metadata={"dvq": json.dumps(model.settings)}), file := io.BytesIO()
    )
    return file.getvalue()


def _safetensors(model: StoredModel, dtype: str) -> bytes:
    save = optional("safetensors.numpy", "safetensors", "a safetensors file").save
    arrays = {
        name: np.array(values, dtype if values.dtype.kind == "f" else None, order="C")
        for name, (_, values) in model.arrays.items()
        if values.dtype.kind in "biuf"  # The format has no text or dates. The settings hold such coordinates.
    }
    return bytes(save(arrays, {"dvq": json.dumps(model.settings)}))
