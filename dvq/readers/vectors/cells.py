"""Cells that each hold a whole vector: as a list, or as the text that a list was printed to."""

import re
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dvq.errors import InputError
from dvq.readers.base import SKIP_ADVICE
from dvq.readers.vectors.columns import Kind
from dvq.readers.vectors.numerals import is_missing

# As Python, JSON, NumPy, PyTorch and PostgreSQL print a vector.
_PRINTED = re.compile(
    r"(?s)\s*(?:(?:array|tensor)\()?(?:\[+([^][]*)\]+|\{([^{}]*)\}|\((.*,\s.*)\))(?:(?:,[^][]*)?\))?\s*"
)
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_NUMERALS = re.compile(
    r"(?i)(?:[\s,]*(?:[-+]?\.?\d[-+.\de]*+|nan|null|none|[-+]?inf|\.\.\.)(?![^\s,]))++[\s,]*"
)


def _inside(text: str) -> str | None:
    if not text.lstrip().startswith(("[", "{", "(", "array(", "tensor(")):
        return None
    match = _PRINTED.fullmatch(_SCALAR.sub(r"\1", text) if "np." in text else text)
    return match[match.lastindex or 0] if match else None


def is_printed_vector(text: str) -> bool:
    return (inside := _inside(text)) is not None and bool(_NUMERALS.fullmatch(inside))


def is_absent(cell: Any) -> bool:
    """Whether a cell is null, NaN or empty."""
    if isinstance(cell, str):
        return is_missing(cell.strip()) or cell.strip() == "[]"
    if hasattr(cell, "__len__"):
        return not len(cell)
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def kind_of(cells: Sequence[Any]) -> Kind:
    """What a column holds, from some of its cells."""
    known = [cell for cell in cells if not is_absent(cell)]
    if not known:
        return Kind.OTHER
    first = known[0]
    if isinstance(first, Real | np.bool_):
        return Kind.NUMBER
    if isinstance(first, str):
        if not is_printed_vector(first):
            return Kind.TEXT
        has_fractions = any(re.search(r"\.|\de", str(cell)) for cell in known)
    elif isinstance(first, list | tuple | np.ndarray) and all(
        isinstance(each, Real | np.bool_ | None) for each in first
    ):
        has_fractions = any(
            isinstance(each, float | np.floating)
            for cell in known
            if hasattr(cell, "__len__")
            for each in cell
        )
    else:
        return Kind.OTHER
    return Kind.VECTOR if has_fractions else Kind.WHOLE_VECTOR


def vector_of(cell: Any, place: Callable[[], str]) -> np.ndarray:
    """The numbers of a cell that is not absent. `place()` names it."""
    values = cell
    if isinstance(cell, str):
        inside = _inside(cell)
        if inside and "..." in inside:
            raise InputError(
                f"{place()} was printed with '...' for most of its values: save it with .tolist()"
            )
        values = inside and re.sub("null|None", "nan", inside).replace(",", " ").split()
    try:
        vector = (
            values
            if isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
            else np.array(values, np.float64)
        )
    except (ValueError, TypeError, OverflowError):
        vector = np.zeros(())
    if vector.ndim != 1:
        raise InputError(f"{place()} holds {cell!r:.40}, which is not a list of numbers")
    return vector


def width_of(cells: Sequence[Any], name: str) -> int:
    """The length of the first vector that is there."""
    first = next((cell for cell in cells if not is_absent(cell)), None)
    if first is None:
        raise InputError(f"{name} holds no vector in its first rows")
    return len(vector_of(first, lambda: name))


def fill_vectors(out: np.ndarray, cells: Sequence[Any], keeps_nan: bool, place: Callable[[int], str]) -> None:
    """Write the vectors of some cells to `out` (n, d). `place(at)` names a cell."""
    for at, cell in enumerate(cells):
        if is_absent(cell):
            if not keeps_nan:
                raise InputError(f"{place(at)} has a missing value{SKIP_ADVICE}")
            out[at] = np.nan
        elif len(vector := vector_of(cell, lambda: place(at))) == out.shape[1]:  # noqa: B023
            out[at] = vector
        else:
            raise InputError(f"{place(at)} has width {len(vector)}, not {out.shape[1]}")
