"""Numbers as they are spelt in tables: decimal commas, grouped thousands, typographic signs."""

import re
from collections.abc import Iterable

from dvq.errors import InputError

_TIDY = str.maketrans("−–\u00a0\u202f\u2009’'Dd", "--     ee")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", ".", "inf", "infinity", "<na>"}
BOOLEANS = dict.fromkeys(("true", "True", "TRUE"), 1.0) | dict.fromkeys(("false", "False", "FALSE"), 0.0)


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


class Marks:
    """What the cells of a table show of its decimal mark. Each mark has the (line, cell) that first did."""

    def __init__(self, name: str, semicolons: bool) -> None:
        self._name, self._semicolons = name, semicolons
        self.proof: dict[str, tuple[int, str]] = {}
        self._doubt: dict[str, tuple[int, str]] = {}

    def note(self, line: int, cells: Iterable[str]) -> None:
        for cell in cells:
            if "," in cell or "." in cell:
                text = tidy(cell)
                fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
                if len(fits) == 1:
                    self.proof.setdefault(fits[0], (line, cell))
                elif fits:
                    self._doubt.setdefault("," if "," in cell else ".", (line, cell))

    def _mixed(self, places: Iterable[tuple[int, str]]) -> InputError:
        shown = " and ".join(f"line {line} has {cell!r}" for line, cell in sorted(places))
        return InputError(f"{self._name} mixes decimal marks: {shown}")

    def settled(self) -> str:
        """The mark, once all that could prove it has been noted."""
        if len(found := self.proof or self._doubt) == 2:
            raise self._mixed(found.values())
        mark, (line, cell) = next(iter(found.items()), (".", (0, "")))
        # Semicolons go with decimal commas, and other delimiters with decimal points.
        if found and not self.proof and self._semicolons != (mark == ","):
            raise InputError(
                f"{self._name}, line {line}: the '{mark}' in {cell!r} may mark decimals or thousands. "
                "Save the file with commas between the values, decimal points and no thousands separators"
            )
        return mark

    def check(self, line: int, cell: str, mark: str) -> None:
        """Refuse a number that is spelt with the other mark."""
        if not _NUMBER[mark].fullmatch(tidy(cell)):
            raise self._mixed([*(self.proof or self._doubt).values(), (line, cell)])


def to_float(cell: str, mark: str) -> float:
    """The value of a number that is spelt with this decimal mark."""
    return float(tidy(cell).replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
