"""Numbers as they are spelt in tables: decimal commas, grouped thousands, typographic signs."""

import re
from collections.abc import Iterable

from dvq.errors import InputError

_TIDY = str.maketrans("−–\u00a0\u202f\u2009’'Dd", "--     ee")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", ".", "inf", "infinity"}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)"
    end = r"\d*" if mark == "." else r"\d+"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]{end})?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidy(cell: str) -> str:
    """A number's text in ASCII, without the apostrophe or formula that keeps it as text in a spreadsheet."""
    text = cell.strip("'=\" ").translate(_TIDY)
    if text.startswith("(") and text.endswith(")"):  # how accountants write a negative number
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    cell = tidy(cell)
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_missing(cell: str) -> bool:
    """Whether a cell stands where a finite number should."""
    return cell.lower() in _MISSING or cell.lower().lstrip("+-") in _MISSING


def decimal_mark(cells: Iterable[tuple[int, str]], name: str, semicolons: bool) -> str:
    """The decimal mark of a table, from all its (line, number) pairs."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "," in cell or "." in cell:
            text = tidy(cell)
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                proof.setdefault(fits[0], (line, cell))
            else:
                doubt.setdefault("," if "," in cell else ".", (line, cell))
    if len(proof) == 2 or (len(doubt) == 2 and not proof):
        (line, cell), (other, second) = sorted((proof or doubt).values())
        raise InputError(
            f"{name} mixes decimal marks: line {line} has {cell!r} and line {other} has {second!r}"
        )
    if proof:
        return proof.popitem()[0]
    if not doubt:
        return "."
    mark, (line, cell) = doubt.popitem()
    # Semicolons go with decimal commas, and other delimiters with decimal points.
    if semicolons != (mark == ","):
        raise InputError(
            f"{name}, line {line}: the '{mark}' in {cell!r} may mark decimals or thousands. "
            "Save the file with commas between the values, decimal points and no thousands separators"
        )
    return mark


def to_float(cell: str, mark: str) -> float:
    """The value of a number that is spelt with this decimal mark."""
    return float(tidy(cell).replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
