"""Finding the numbers in a text table: its delimiter, its headings, and its columns of ids or labels."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.limits import check_width
from dvq.readers.vectors.numerals import decimal_mark, is_missing, is_number, to_float

_SAMPLED_LINES = 60
_SAMPLED_CELLS = 2000
# Fewer rows than this could count upward by chance.
_COUNTED_ROWS = 10
_ID = re.compile(r"(?i:|#|id|idx|index|row|row_?name|no\.?|nr\.?|key|uid|unnamed: 0|.*[ _.-]id)|.*[a-z]I[dD]")
_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]\s*-?[\d.,]+\)?|[-+]?[\d.,\s]+[%$€£¥]")


def is_id_name(name: str) -> bool:
    """Whether a column's name says that it identifies rows."""
    return bool(_ID.fullmatch(name.strip()))


def _warn(message: str) -> None:
    warnings.warn(message, DvqWarning, stacklevel=3)


def _split(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end. No delimiter means runs of white space."""
    if delimiter is None:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line.partition("#")[0])]
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:  # a cell too long for the csv module is no number either
            cells = [line]
        cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_content(line: str) -> bool:
    text = line.strip(' \t,;|"\u00a0')
    return bool(text) and not re.match(r"(#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t])|//|%|```)", line.lstrip())


def _delimiter(sample: Sequence[str]) -> str | None:
    """Of the delimiters that split most lines, the one that leaves the largest share of numbers."""
    best, best_share = None, 0.0
    for delimiter in "\t;|,":
        rows = [_split(line, delimiter)[:200] for line in sample if delimiter in line.strip()]
        if 2 * len(rows) >= len(sample):
            cells = [cell for row in rows for cell in row if not is_missing(cell)]
            if (share := sum(map(is_number, cells)) / max(1, len(cells))) > best_share:
                best, best_share = delimiter, share
    # White space also parts the words of a label, so it must leave nothing but numbers to win.
    spaced = [[is_number(cell) for cell in _split(line, None)[:200]] for line in sample]
    wholly = sum(all(row) and len(row) > 1 for row in spaced)
    return None if wholly > best_share * len(sample) else best


@dataclass
class _Table:
    name: str
    lines: list[str]
    delimiter: str | None
    width: int
    numeric: list[int]  # the columns that hold numbers
    start: int = 0  # the index of the first line of data
    header: Sequence[str] = ()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row from `start` on."""
        for number, line in enumerate(self.lines[self.start :], self.start + 1):
            if _is_content(line) and (cells := _split(line, self.delimiter)):
                yield number, cells

    def title(self, column: int) -> str:
        named = column < len(self.header) and self.header[column]
        return f"column {column + 1}" + (f" ({named})" if named else "")


def _survey(lines: list[str], name: str) -> _Table:
    """The shape of a table, from lines spread through it."""
    content = [
        line for line in lines[:: max(1, len(lines) // (20 * _SAMPLED_LINES)) | 1] if _is_content(line)
    ]
    content = content or [line for line in lines if _is_content(line)]
    if not content:
        raise InputError(f"{name} is empty: it holds no numbers")
    sample = [line for line in content if re.search(r"(?<!\w)\d", line)] or content
    sample = sample[:: -max(1, len(sample) // _SAMPLED_LINES)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    delimiter = declared[1] if declared else _delimiter(sample)
    check_width(len(_split(sample[0], delimiter)) or 1, name)
    rows = [cells for line in sample if any(map(is_number, cells := _split(line, delimiter)))]
    if not rows:
        at = lines.index(sample[-1])
        raise InputError(f"{name} holds no table of numbers: line {at + 1} is {sample[-1][:60]!r}")
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda count: (widths[count], count))
    numeric = []
    for column in range(width):
        cells = [row[column] for row in rows if column < len(row) and row[column]]
        known = [cell for cell in cells if not is_missing(cell)]
        # A column of amounts with units counts, so that it is refused rather than left out.
        if cells and 2 * sum(is_number(c) or bool(_WITH_UNIT.fullmatch(c)) for c in known) >= len(known):
            numeric.append(column)
    return _Table(name, lines, delimiter, width, numeric)


def _is_heading(table: _Table, cells: list[str]) -> bool:
    values = [cells[column] for column in table.numeric if column < len(cells)]
    if not any(map(is_number, values)):
        return not values or not all(map(is_missing, values))
    if is_id_name(cells[0]):
        return bool(cells[0]) or cells[1:] == [str(column) for column in range(len(cells) - 1)]
    words = sum(not is_number(cell) and not is_missing(cell) for cell in values)
    return words > 0 and (2 * words > len(values) or (len(cells) != table.width and not is_number(cells[0])))


def _skip_headings(table: _Table) -> None:
    headings: list[list[str]] = []
    rows = table.rows()
    for number, cells in rows:
        table.start = number - 1
        no_units = headings and set(cells) <= {"", "-"}
        if not no_units and not _is_heading(table, cells):
            break
        headings.append(cells)
    else:
        raise InputError(f"{table.name} holds no table of numbers")
    if len(cells) > 1 and cells == [str(column) for column in range(len(cells))] and not headings:
        # pandas names columns so. Beside fractions they are no data; beside whole numbers they may be.
        following = next(rows, (0, []))[1]
        if any(re.search(r"[.,]\d", cell) for cell in following):
            _warn(f"{table.name}, line {number}: 0, 1, ... is read as a header of column numbers")
            table.start = number
            headings.append(cells)
        elif len(cells) > 2:
            _warn(f"{table.name}, line {number}: 0, 1, 2, ... is read as data; delete it if it is a header")
    if not headings and table.start and table.lines[table.start - 1].startswith("#"):
        headings.append(_split(table.lines[table.start - 1][1:], table.delimiter))  # as numpy.savetxt writes
    full = [cells for cells in headings if len(cells) >= table.width]
    if full:
        table.header = full[0]
    one_name = not full and headings and len(headings[-1]) == 1
    pair = (table.delimiter, table.numeric) == (",", [0, 1])
    if one_name and pair and not any("." in line for line in table.lines[table.start :]):
        _warn(f"{table.name}, line {number}: the comma is read as parting two columns, not as a decimal mark")


def _sampled_mark(table: _Table) -> str | None:
    """The decimal mark that the first rows show, unless they leave it in doubt."""
    rows = islice(_checked_rows(table), max(2, _SAMPLED_CELLS // table.width))
    cells = [(number, cell) for number, row in rows for cell in row if "," in cell or "." in cell]
    try:
        return decimal_mark(cells, table.name, table.delimiter == ";") if cells else None
    except InputError:
        return None


def _parse_quickly(table: _Table) -> np.ndarray | None:
    """The numbers of a regular table, by NumPy's parser; None if any line needs a closer look."""
    ends = f" {table.delimiter or ''}"
    lines = [line.rstrip(ends) for line in table.lines[table.start :] if _is_content(line)]
    if table.delimiter != ",":
        mark, points = _sampled_mark(table), any("." in line for line in lines)
        if mark == "," and not points:
            lines = [line.replace(",", ".") for line in lines]
        elif points and mark != "." and (mark or table.delimiter == ";"):
            return None  # each point may mark thousands
    labels: Any = {column: len for column in range(table.width) if column not in table.numeric}
    try:
        values = np.loadtxt(
            lines, delimiter=table.delimiter, comments=None, quotechar='"', converters=labels, ndmin=2
        )
    except (ValueError, TypeError):
        return None
    if values.shape[1] != table.width or not np.isfinite(values).all():
        return None
    return values[:, table.numeric] if labels else values


def _checked_rows(table: _Table) -> Iterator[tuple[int, list[str]]]:
    for number, cells in table.rows():
        if cells == table.header:  # files joined end to end
            continue
        place = f"{table.name}, line {number}"
        if len(cells) <= table.numeric[-1] or any(map(is_number, cells[table.width :])):
            raise InputError(
                f"{place}: expected {table.width} values, as on other lines, but found {len(cells)}"
            )
        for column in table.numeric:
            if not is_number(cell := cells[column]):
                what = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
                raise InputError(f"{place}, {table.title(column)}: {what}")
        yield number, [cells[column] for column in table.numeric]


def _parse_carefully(table: _Table) -> np.ndarray:
    cells = ((number, cell) for number, row in _checked_rows(table) for cell in row)
    mark = decimal_mark(cells, table.name, table.delimiter == ";")
    rows = []
    for number, row in _checked_rows(table):
        rows.append(values := np.array([to_float(cell, mark) for cell in row]))
        if not np.isfinite(values).all():
            raise InputError(f"{table.name}, line {number}: a number is too large for 64 bits")
    return np.array(rows)


def _refuse_totals(table: _Table) -> None:
    last = next(index for index in reversed(range(len(table.lines))) if _is_content(table.lines[index]))
    if re.match(r"(?i)\W*((grand )?totals?|sum|mean|average)\b", table.lines[last]):
        raise InputError(f"{table.name}, line {last + 1}: a row of totals is not a vector; delete it")


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) >= _COUNTED_ROWS and values.shape[1] > 1 and bool((np.diff(values[:, 0]) == 1).all())


def parse_table(lines: list[str], name: str) -> tuple[np.ndarray, list[str]]:
    """The (rows, columns) float64 numbers of a table, and any names of those columns.

    Columns that are left out are named in a warning.
    """
    table = _survey(lines, name)
    _skip_headings(table)
    if table.header:
        ids = [column for column in table.numeric if is_id_name(table.header[column])]
        ids = [column for column in ids if table.header[column] or column == 0]
        table.numeric = [column for column in table.numeric if column not in ids]
    if not table.numeric:
        raise InputError(f"{name} has no column of numbers, other than ids")
    _refuse_totals(table)
    values = _parse_quickly(table)
    if values is None:
        values = _parse_carefully(table)
    columns = range(max(table.width, len(table.header)))
    if left := [table.title(column) for column in columns if column not in table.numeric]:
        _warn(f"{name}: left out as ids, text or empty: {', '.join(left)}")
    if table.numeric[0] == 0 and _counts_rows(values):
        if table.header or values[0, 0] not in (0, 1):
            _warn(f"{name}: {table.title(0)} counts the rows, and is kept; name it 'id' to leave it out")
        else:
            _warn(f"{name}: column 1 counts the rows, and is left out; to keep it, name it in a header row")
            values = values[:, 1:]
    return np.ascontiguousarray(values), [table.header[column] for column in table.numeric if table.header]
