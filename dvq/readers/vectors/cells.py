"""Cells that each hold a whole vector: as a list, or as the text that a list was printed to."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from numbers import Real
from typing import NotRequired, TypedDict, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from dvq.errors import InputError
from dvq.limits import MAX_WIDTH
from dvq.readers.base import SKIP_ADVICE
from dvq.readers.vectors.columns import VECTORS, Kind
from dvq.readers.vectors.numerals import is_missing

# As Python, JSON, NumPy, PyTorch, Spark and PostgreSQL print a vector.
_PRINTED = re.compile(
    r"(?s)\s*(?:(?:array|tensor|DenseVector)\()?(?:\[+([^][]*)\]+|\{([^{}]*)\}|\((.*,\s.*)\))(?:(?:,[^][]*)?\))?\s*"
)
_PRINTED_SPARSE = re.compile(
    r"\s*\((\d+), ?(\[[\d, ]*\]), ?(\[[-+.\deE, ]*\])\)\s*"
)  # Spark's: size, indices, values
_AROUND_NUMBERS = re.compile(r"^\s*c\(|[][()'\";|,]")
_LISTS = list | tuple | np.ndarray
_VOTERS = 9  # Odd, and few, since each is parsed whole.
_LEAST_LOOSE = 3  # Two numbers in a cell are more often a place, or one with a decimal comma.
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_NUMERALS = re.compile(
    r"(?i)(?:[\s,]*(?:[-+]?\.?\d[-+.\de]*+|nan|null|none|[-+]?inf|\.\.\.)(?![^\s,]))++[\s,]*"
)


class _SparkVector(TypedDict):
    """Spark ML's record. Where it was printed, the numbers are still text."""

    type: NotRequired[int]  # 0 if it is sparse, 1 if dense
    size: int | str
    indices: Sequence[int | str] | None
    values: Sequence[float] | Sequence[str]


def _inside(text: str) -> str | None:
    if not text.lstrip().startswith(("[", "{", "(", "array(", "tensor(", "DenseVector(")):
        return None
    match = _PRINTED.fullmatch(_SCALAR.sub(r"\1", text) if "np." in text else text)
    return match[match.lastindex or 0] if match else None


def is_printed_vector(text: str) -> bool:
    if (inside := _inside(text)) is not None and _NUMERALS.fullmatch(inside):
        return True
    return text.startswith("(") and bool(_PRINTED_SPARSE.fullmatch(text))


def is_loose_vector(text: str) -> bool:
    """Whether text lists fractions in some other way: with no brackets, in quotes, or nested."""
    if "." not in text or not _NUMERALS.fullmatch(bare := _AROUND_NUMBERS.sub(" ", text)):
        return False
    numerals = bare.split()
    return sum(each.count(".") == 1 for each in numerals) >= _LEAST_LOOSE


def is_spark_vector(cell: object) -> TypeGuard[_SparkVector]:
    """Whether a cell is a record of Spark ML's `size`, `indices` and `values`."""
    return isinstance(cell, dict) and {"size", "indices", "values"} <= cell.keys()


def _dense(record: _SparkVector) -> ArrayLike:
    if record.get("type") == 1 or record["indices"] is None:
        return record["values"]
    size, indices = int(record["size"]), np.asarray(record["indices"], np.int64)
    if (
        not 0 < size <= MAX_WIDTH
        or len(indices) != len(record["values"])
        or ((indices < 0) | (indices >= size)).any()
    ):
        raise ValueError
    vector = np.zeros(size)
    vector[indices] = record["values"]
    return vector


def _is_nested(cell: object) -> TypeGuard[Sequence[ArrayLike]]:
    return isinstance(cell, _LISTS) and len(cell) > 0 and isinstance(cell[0], _LISTS)


def is_absent(cell: object) -> bool:
    """Whether a cell is null, NaN or empty."""
    if isinstance(cell, str):
        return is_missing(cell.strip()) or cell.strip() == "[]"
    if hasattr(cell, "__len__"):
        return not len(cell)
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _kind(cell: object) -> Kind:
    if isinstance(cell, Real | np.bool_):
        return Kind.NUMBER
    if isinstance(cell, str):
        if is_printed_vector(cell):
            return Kind.VECTOR
        return Kind.MAYBE_VECTOR if is_loose_vector(cell) else Kind.TEXT
    if is_spark_vector(cell):
        return Kind.VECTOR
    if _is_nested(cell):
        return Kind.MAYBE_VECTOR if kind_of([cell[0]]) == Kind.VECTOR else Kind.OTHER
    if not isinstance(cell, _LISTS):
        return Kind.OTHER
    if all(isinstance(each, Real | np.bool_ | None) for each in cell):
        return Kind.VECTOR
    is_quoted = all(isinstance(each, str) for each in cell) and is_loose_vector(" ".join(cell))
    return Kind.MAYBE_VECTOR if is_quoted else Kind.OTHER


def _has_fractions(cell: object) -> bool:
    if isinstance(cell, _LISTS):
        return any(isinstance(each, float | np.floating) for each in cell)
    return is_spark_vector(cell) or (isinstance(cell, str) and bool(re.search(r"\.|\de", cell)))


def kind_of(cells: Sequence[object]) -> Kind:
    """What a column holds, from some of its cells. Most decide, so a bad one is refused when read."""
    known = [cell for cell in cells if not is_absent(cell)]
    kinds = Counter(map(_kind, known[:_VOTERS]))
    kind = kinds.most_common(1)[0][0] if known else Kind.OTHER
    return Kind.WHOLE_VECTOR if kind == Kind.VECTOR and not any(map(_has_fractions, known)) else kind


def vector_of(cell: object, place: Callable[[], str]) -> np.ndarray:
    """The numbers of a cell that is not absent. `place()` names it."""
    values: object = cell
    if isinstance(cell, str) and cell.startswith("(") and (sparse := _PRINTED_SPARSE.fullmatch(cell)):
        size, indices, numerals = (each.strip("[]").replace(",", " ").split() for each in sparse.groups())
        values = {"size": size[0], "indices": indices, "values": numerals}
    elif isinstance(cell, str):
        inside = _inside(cell)
        if (inside is None or "'" in inside or '"' in inside or ";" in inside) and is_loose_vector(cell):
            inside = _AROUND_NUMBERS.sub(" ", cell)
        if inside and "..." in inside:
            raise InputError(
                f"{place()} was printed with '...' for most of its values: save it with .tolist()"
            )
        values = inside and re.sub("null|None", "nan", inside).replace(",", " ").split()
    try:
        values = _dense(values) if is_spark_vector(values) else values
        values = np.concatenate(list(values)) if _is_nested(values) else values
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


def width_of(cells: Sequence[object], name: str) -> int:
    """The length of the first vector that is there."""
    known = [cell for cell in cells if not is_absent(cell)]
    first = next((cell for cell in known if _kind(cell) in VECTORS), known[0] if known else None)
    if first is None:
        raise InputError(f"{name} holds no vector in its first rows")
    return len(vector_of(first, lambda: name))


def fill_vectors(
    out: np.ndarray, cells: Sequence[object], keeps_nan: bool, place: Callable[[int], str]
) -> None:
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
