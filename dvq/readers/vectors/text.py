"""Vectors from tables in text: CSV, its relatives, and word vectors."""

import warnings
from collections.abc import Callable
from itertools import chain, islice
from math import isfinite, nan
from typing import TYPE_CHECKING

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.readers.account import LeftOut
from dvq.readers.base import SKIP_ADVICE, VectorSource
from dvq.readers.membership import NO_MEMBERSHIP, Membership
from dvq.readers.reading import AS_IT_LIES, Reading
from dvq.readers.vectors import cells
from dvq.readers.vectors.columns import VECTORS, ColumnChoice, Kind, choose, key_columns
from dvq.readers.vectors.formats import content_suffix
from dvq.readers.vectors.lines import LineBlock, LineVectors, Rows, Text
from dvq.readers.vectors.numerals import BOOLEANS, Marks, is_missing, is_number, to_float
from dvq.readers.vectors.text_layout import survey
from dvq.storage.locations import Location
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyarrow import Schema

    from dvq.readers.vectors.schemas import Column

_SAMPLED_CELLS = 2000  # looked at one by one, which takes some milliseconds
# Fewer rows than this could count upward by chance.
_COUNTED_ROWS = 10


class TextTable(LineVectors):
    """The first block shows the layout. One pass then counts the rows, and settles the decimal mark."""

    def __init__(self, file: Place, reading: Reading, membership: Membership) -> None:
        text = Text(file, has_quotes=content_suffix(file.name) != ".vec")
        rest = text.blocks()
        first = next(rest)
        self._table = table = survey(first[1], file, reading)
        self._keeps_nan, self._marks = reading.keeps_nan, Marks(file.name, table.delimiter == ";")
        head = table.rows(first[1], 1)
        self._keys = {name: value for name, value in membership.keys if name not in table.header}
        self._pick(choose(table.columns() + key_columns(self._keys), file.name, reading), head)
        blocks, counts, last, others = list[LineBlock](), [], head[-1], 0
        for block, lines in chain([first], rest):
            rows = table.rows(lines, block.line)
            self._note_marks(rows, is_first=not blocks)
            blocks.append(block)
            counts.append(len(rows))
            last = rows[-1] if rows else last
            others += sum(map(bool, lines[max(table.start - block.line, 0) :])) - len(rows)
        self._mark = self._marks.settled()
        table.check_end(*last, sum(counts))
        if not reading.column and not set(reading.like.columns) & set(table.header):
            self._mind_counter(head, last, sum(counts), reading)
        self.caveats = tuple(table.caveats)
        self.left_out = LeftOut.unnamed("line", "of comments, headings or empty cells", others)
        self._choice.describe(self)
        self.is_flat = table.kinds == [Kind.NUMBER] and not table.header
        super().__init__(
            text, blocks, counts, sum(width or 1 for width in self._widths.values()), reading.is_alone
        )

    def _pick(self, choice: ColumnChoice, head: Rows) -> None:
        table, self._choice = self._table, choice
        self._widths: dict[int, int | None] = dict.fromkeys(choice.picked)
        for at in choice.picked:
            if table.kinds[at] in VECTORS:
                found = (table.cells(*row)[at] for row in head)
                present = list(islice((cell for cell in found if not cells.is_absent(cell)), 1))
                self._widths[at] = cells.width_of(present, f"{table.name}, {table.title(at)}")
        self._scalars = [at for at, width in self._widths.items() if width is None]

    def _note_marks(self, rows: Rows, is_first: bool) -> None:
        """Look for proof of the decimal mark: in the first rows, and then wherever there may be doubt."""
        table, marks = self._table, self._marks

        def note(some: Rows) -> None:
            for number, line in some:
                row = table.cells(number, line)
                marks.note(number, [row[at] for at in self._scalars])

        step = max(2, _SAMPLED_CELLS // table.width)
        if is_first:
            note(rows[:step])
        signs = '"' if table.delimiter == "," else ",." if table.delimiter == ";" else ","
        if self._scalars and not marks.proof and any(sign in line for _, line in rows for sign in signs):
            for at in range(0, len(rows), step):
                if not marks.proof:
                    note(rows[at : at + step])

    def _mind_counter(self, head: Rows, last: tuple[int, str], count: int, reading: Reading) -> None:
        """Leave out, or warn of, a first column that counts the rows."""
        table = self._table
        if count < _COUNTED_ROWS or len(self._scalars) < 2 or self._scalars[0] != 0:
            return
        start = self._number(head[0][0], 0, table.cells(*head[0])[0])
        for at, row in chain([(count - 1, last)], enumerate(head[:_SAMPLED_CELLS])):
            if self._number(row[0], 0, table.cells(*row)[0]) != start + at:
                return
        if table.header or start not in (0, 1):
            table.caveats.append(
                f"{table.title(0)} counts the rows, and is kept; name it 'id' to leave it out"
            )
            return
        table.caveats.append("column 1 counts the rows, and is left out; to keep it, name it in a header row")
        first, *others = table.columns() + key_columns(self._keys)
        choice = choose([first._replace(is_id=True), *others], table.name, reading)
        self._pick(choice._replace(caveats=self._choice.caveats), head)

    def _rows(self, lines: list[str], first: int) -> Rows:
        return self._table.rows(lines, first)

    def _ids(self, rows: Rows) -> "DataFrame":
        from pandas import DataFrame

        ids, found = {name: at for name, at in self._choice.ids.items() if name not in self._keys}, []
        delimiter, last = self._table.delimiter, max(ids.values(), default=0)
        for number, line in rows:
            # Ids mostly come first, so the numbers after them need not be cut apart.
            head = line.split(delimiter, last + 1)[: last + 1] if delimiter else ['"']
            is_plain = not any('"' in cell for cell in head)
            split = [cell.strip() for cell in head] if is_plain else self._table.cells(number, line)
            found.append([split[at] if at < len(split) else "" for at in ids.values()])
        return DataFrame(found, columns=list(ids), dtype="str")

    def _names(self) -> list[str]:
        """A distinct name for each column: its id's, its heading, or else its number from 1."""
        ids, names = {at: name for name, at in self._choice.ids.items()}, dict[str, None]()
        for at, column in enumerate(self._table.columns()):
            name = ids.get(at) or column.name or str(at + 1)
            names[f"{name}_{at + 1}" if name in names else name] = None
        return list(names)

    def _fields(self) -> "Schema":
        """Only the components are parsed. Any other cell stays the text that it is, as "007" must."""
        import pyarrow as pa

        kinds = {at: pa.list_(pa.float64()) if width else pa.float64() for at, width in self._widths.items()}
        return pa.schema([(name, kinds.get(at, pa.string())) for at, name in enumerate(self._names())])

    def _columns(self, rows: Rows, schema: "Schema") -> "dict[str, Column]":
        import pyarrow as pa

        from dvq.readers.vectors.schemas import as_lists

        wanted = {at: name for at, name in enumerate(self._names()) if name in schema.names}
        found: dict[str, Column] = {}
        if wanted.keys() & self._widths.keys():
            values, place = self._parse(rows), 0
            for at, width in self._widths.items():
                some = values[:, place : (place := place + (width or 1))]
                if at in wanted:
                    found[wanted.pop(at)] = (
                        as_lists(some) if width else pa.array(some[:, 0], from_pandas=True)
                    )
        split = [self._table.cells(*row) for row in rows] if wanted else []
        for at, name in wanted.items():
            found[name] = pa.array([cells[at] if at < len(cells) else "" for cells in split], pa.string())
        return found

    def _parse(self, rows: Rows) -> np.ndarray:
        if len(self._scalars) == len(self._widths) and (values := self._parse_quickly(rows)) is not None:
            return values
        table, values = self._table, np.empty((len(rows), self.shape[1]))
        split = [table.cells(*row) for row in rows]
        places = np.cumsum([0, *(width or 1 for width in self._widths.values())])
        scalars = [
            place for place, width in zip(places, self._widths.values(), strict=False) if width is None
        ]
        if scalars:
            values[:, scalars] = [
                [self._number(row[0], at, found[at]) for at in self._scalars]
                for row, found in zip(rows, split, strict=True)
            ]
        for place, (at, width) in zip(places, self._widths.items(), strict=False):
            if width is not None:
                cells.fill_vectors(
                    values[:, place : place + width],
                    [found[at] for found in split],
                    self._keeps_nan,
                    lambda row: f"{table.name}, line {rows[row][0]}, {table.title(at)}",  # noqa: B023
                )
        return values

    def _parse_quickly(self, rows: Rows) -> np.ndarray | None:
        """The numbers of regular lines, by NumPy's parser; None if any needs a closer look."""
        table, ends = self._table, f" {self._table.delimiter or ''}"
        lines = [line.rstrip(ends) for _, line in rows]
        if table.has_words:
            lines = ["0 " + line.split(None, 1)[-1] for line in lines if line.strip()]
        if self._mark == ",":
            if table.delimiter == "," or any("." in line for line in lines):
                return None  # each point may mark thousands
            lines = [line.replace(",", ".") for line in lines]
        others: dict[int | str, Callable[[str], float]] = dict.fromkeys(
            set(range(table.has_words, table.width)) - set(self._scalars), len
        )
        others |= {at: BOOLEANS.__getitem__ for at in table.booleans if at in self._widths}
        if not all(lines):
            return None
        try:
            values = np.loadtxt(
                lines, delimiter=table.delimiter, comments=None, quotechar='"', converters=others, ndmin=2
            )
        except (ValueError, TypeError):
            return None
        if values.shape != (len(rows), table.width):
            return None
        values = values if self._scalars == list(range(table.width)) else values[:, self._scalars]
        return (
            None if (np.isinf(values).any() if self._keeps_nan else not np.isfinite(values).all()) else values
        )

    def _number(self, number: int, column: int, cell: str) -> float:
        if self._mark == "." and "_" not in cell:
            try:
                if isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        place = f"{self._table.name}, line {number}, {self._table.title(column)}"
        if cell in BOOLEANS and column in self._table.booleans:
            return BOOLEANS[cell]
        if is_number(cell):
            self._marks.check(number, cell, self._mark)
            if isfinite(value := to_float(cell, self._mark)):
                return value
            raise InputError(f"{place}: a number is too large for 64 bits")
        is_absent = is_missing(cell) and "inf" not in cell.lower()
        if is_absent and self._keeps_nan:
            return nan
        what = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
        raise InputError(f"{place}: {what}{SKIP_ADVICE * is_absent}")


def read_numbers(location: Location) -> np.ndarray:
    """All the finite numbers of a table in text, as (rows, columns) float64."""
    source: VectorSource = TextTable(resolve(location), AS_IT_LIES, NO_MEMBERSHIP)
    for caveat in source.caveats:
        warnings.warn(f"{source.file}: {caveat}", DvqWarning, stacklevel=2)
    return source.read(0, source.shape[0])
