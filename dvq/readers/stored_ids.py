"""The ids of a store's rows: numbers as they are, and anything else as text."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import VectorSource, checksum, digest
from dvq.readers.reading import few
from dvq.storage.tables import without_bytes
from dvq.types import Json

if TYPE_CHECKING:
    from pandas import DataFrame, Series

ATTRIBUTE = "ids"
NULLS = "id_is_null"  # (vector, id)
_TEXT = np.dtypes.StringDType()


def array_name(at: int) -> str:
    """A column's own name may be no name for a folder."""
    return f"id_{at}"


def _dtype(column: "Series") -> np.dtype:
    kind = np.dtype(
        getattr(column.dtype, "numpy_dtype", column.dtype) if column.dtype.kind in "biuf" else _TEXT
    )
    return np.dtype(np.int64) if kind.kind in "iu" and kind.itemsize < 8 else kind


@dataclass(frozen=True)
class StoredIds:
    """What a store says of its ids."""

    names: tuple[str, ...]
    keys: tuple[str, ...]
    is_identified: bool

    @classmethod
    def of(cls, source: VectorSource) -> Self | None:
        """The cells of a cube are named by a grid, which no store keeps."""
        if not source.id_columns or source.grid is not None:
            return None
        return cls(source.id_columns, source.key_columns, source.is_identified)

    @classmethod
    def from_settings(cls, stored: object) -> Self | None:
        match stored:
            case {"names": [*names], "keys": [*keys], "identify": is_identified}:
                return cls(tuple(map(str, names)), tuple(map(str, keys)), bool(is_identified))
        return None

    def settings(self) -> dict[str, Json]:
        return {"names": list(self.names), "keys": list(self.keys), "identify": self.is_identified}


def dtypes_of(ids: "DataFrame") -> list[np.dtype]:
    """How these ids are stored."""
    return [_dtype(column) for _, column in ids.items()]


def as_arrays(ids: "DataFrame", dtypes: list[np.dtype]) -> dict[str, np.ndarray]:
    """The stored arrays of some rows' ids, by name."""
    arrays = {NULLS: ids.isna().to_numpy(bool)}
    for at, ((name, column), dtype) in enumerate(zip(ids.items(), dtypes, strict=True)):
        nulls = arrays[NULLS][:, at]
        if dtype == _TEXT:
            cells = zip(without_bytes(column).tolist(), nulls, strict=True)
            texts = [
                "" if is_null else str(cell).encode(errors="replace").decode() for cell, is_null in cells
            ]
            arrays[array_name(at)] = np.array(texts, _TEXT)
        elif _dtype(column) == dtype:
            arrays[array_name(at)] = column.to_numpy(dtype, na_value=0)
        else:
            raise InputError(
                f"the ids in {few([str(name)])} are {dtype} at first, and later {column.dtype}: "
                "give them one type"
            )
    return arrays


def mark_of(values: np.ndarray) -> str:
    """Text that changes when one of those arrays does."""
    return digest([values.tolist() if values.dtype == _TEXT else checksum(values)])


def as_frame(names: tuple[str, ...], columns: list[np.ndarray], nulls: np.ndarray) -> "DataFrame":
    """The inverse of `as_arrays`."""
    import pandas as pd

    found = {}
    for name, values, is_null in zip(names, columns, nulls.T, strict=True):
        found[name] = pd.array(values.tolist(), "string") if values.dtype.kind in "TO" else pd.array(values)
        found[name][is_null] = pd.NA
    return pd.DataFrame(found)
