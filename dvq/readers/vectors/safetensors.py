"""Vectors from safetensors files.

The header is plain JSON, and is read here: the format's own library opens only local files, and gives NumPy
no bfloat16, which is what most embedding tables hold.
"""

import json
import os

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import VectorSource
from dvq.readers.reading import Reading
from dvq.readers.vectors.binary import BFLOAT16, RawArray
from dvq.readers.vectors.variables import open_variables
from dvq.storage.place import Place

_LONGEST_HEADER = 100_000_000  # the format's own limit
_DTYPES = {"BOOL": np.dtype(bool), "BF16": BFLOAT16, "U8": np.dtype("u1"), "I8": np.dtype("i1")} | {
    f"{kind}{bits}": np.dtype(f"<{kind.lower()}{bits // 8}") for kind in "FIU" for bits in (16, 32, 64)
}


def open_safetensors(file: Place, reading: Reading) -> VectorSource:
    """The rows of a tensor."""
    damaged = InputError(f"{file.name} is not a safetensors file, or is cut short or damaged")
    with file.open() as opened:
        length = int.from_bytes(opened.read(8), "little")
        text = opened.read(length) if length <= _LONGEST_HEADER else b""
        size = opened.seek(0, os.SEEK_END)
    try:
        tensors = {key: entry for key, entry in json.loads(text).items() if key != "__metadata__"}
        shapes = {key: tuple(map(int, entry["shape"])) for key, entry in tensors.items()}
        spans = {
            key: [8 + length + int(entry["data_offsets"][at]) for at in (0, 1)]
            for key, entry in tensors.items()
        }
        kinds = {key: str(entry["dtype"]) for key, entry in tensors.items()}
    except (ValueError, KeyError, TypeError, AttributeError, IndexError):
        raise damaged from None

    def tensor(key: str) -> VectorSource:
        if kinds[key] not in _DTYPES:
            raise InputError(f"{file.name}: {key} has the type {kinds[key]}; save it as BF16, F16 or F32")
        start, end = spans[key]
        source = RawArray(file, shapes[key], _DTYPES[kinds[key]], start, end)
        if source.spare_bytes or not 8 + length <= start <= end <= size:
            raise damaged
        return source

    return open_variables(shapes, tensor, file.name, reading)
