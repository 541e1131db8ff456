"""Finding the layout of a table in text: its delimiter, its headings, and what each column holds."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from dvq.errors import InputError
from dvq.limits import check_width
from dvq.readers.base import NoRows
from dvq.readers.reading import Reading, few
from dvq.readers.vectors.cells import is_loose_vector, is_printed_vector, kind_of
from dvq.readers.vectors.columns import Kind, TableColumn, is_id_name
from dvq.readers.vectors.formats import content_suffix
from dvq.readers.vectors.lines import Rows
from dvq.readers.vectors.numerals import BOOLEANS, is_missing, is_number
from dvq.storage.place import Place

# Each delimiter is tried on a sample of this size, which bounds the cost of a long or a wide table.
_SAMPLED_LINES, _SAMPLED_COLUMNS = 60, 200
_MANY_VALUES = 16  # more than a line of prose holds
_NUMERIC = (Kind.NUMBER, Kind.VECTOR, Kind.WHOLE_VECTOR)
_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]\s*-?[\d.,]+\)?|[-+]?[\d.,\s]+[%$€£¥]")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t])|//|%|```)")
_TRAILING_COMMENT = re.compile(r"#(?![0-9a-fA-F]{6}(?!\S))")
_MARKED_WORD = re.compile(r"(#+|%|//)([^\s\d#+.-]\S*)?")
_PLAIN_NUMBER = re.compile(r"[-+]?\.?\d[-+.\deE]*")
_SIZES = re.compile(r"\s*(\d+)\s+(\d+)\s*")  # the first line of word2vec's and fastText's files
_TOTALS = re.compile(r"(?i)\W*((grand )?totals?|sum|mean|average)\b")


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell in BOOLEANS or is_printed_vector(cell)


def _split(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end. No delimiter means runs of white space."""
    if delimiter is None:
        # A `#` starts a comment, unless it is in a leading word, or is a colour.
        word = re.match(r"\s*(?![-+.\d]+#)\S*", line)
        comment = _TRAILING_COMMENT.search(line, word.end() if word else 0)
        at = comment.start() if comment else -1
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line if at < 0 else line[:at])]
    elif '"' not in line:
        cells = [cell.strip() for cell in line.split(delimiter)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:  # The module's limit on a cell's length is the whole process's, so it stays.
            cell = rf'(?:^|[{delimiter}]) *(?:"((?:[^"]++|"")*+)"|([^{delimiter}]*))'
            cells = [quoted.replace('""', '"') or plain for quoted, plain in re.findall(cell, line)]
        cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_after_word(line: str, width: int, may_be_empty: bool) -> list[str]:
    """A word may be any text at all: `#`, a quote, a space that does not break, or several words."""
    word, _, rest = line.replace("\t", " ").strip(" ").partition(" ")
    cells = [word, *rest.split()]
    if line.startswith(" ") and len(cells) == width - 1 and may_be_empty and _PLAIN_NUMBER.fullmatch(word):
        return ["", *cells]
    if "#" in cells[width:]:
        cells = cells[: cells.index("#", width)]
    if (extra := len(cells) - width) > 0 and not _PLAIN_NUMBER.fullmatch(cells[extra]):
        cells[: extra + 1] = [" ".join(cells[: extra + 1])]
    if len(cells[0]) > 2 and cells[0][0] == cells[0][-1] == '"':
        cells[0] = cells[0][1:-1]
    return cells


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\u00a0')


def _delimiter(sample: Sequence[str]) -> str | None:
    """Of the delimiters that split most lines, the one that leaves the largest share of numbers."""
    best, best_share = None, 0.0
    for delimiter in "\t;|,":
        rows = [_split(line, delimiter)[:_SAMPLED_COLUMNS] for line in sample]
        if 2 * sum(any(map(is_printed_vector, row)) for row in rows) > len(sample):
            return delimiter  # Any other would cut the vectors up.
        rows = [row for row, line in zip(rows, sample, strict=True) if delimiter in line.strip()]
        if 2 * len(rows) >= len(sample):
            cells = [cell for row in rows for cell in row if not is_missing(cell)]
            if (share := sum(map(_is_value, cells)) / max(1, len(cells))) > best_share:
                best, best_share = delimiter, share
    # White space also parts the words of a label, so it must leave nothing but numbers to win.
    spaced = [[is_number(cell) for cell in _split(line, None)[:_SAMPLED_COLUMNS]] for line in sample]
    wholly = sum(all(row) and len(row) > 1 for row in spaced)
    return None if wholly > best_share * len(sample) else best


@dataclass
class Table:
    name: str
    delimiter: str | None
    kinds: list[Kind]
    booleans: list[int]
    start: int = 1  # the number of the first line of data
    header: Sequence[str] = ()
    header_line: str | None = None
    promised: int | None = None  # how many rows its first line says that it has
    keeps_empty: bool = False  # whether a row of empty cells is one of missing values
    unasked: int = 0  # headed columns after these, which are empty at first and were not chosen
    caveats: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.width = len(self.kinds)
        self.numeric = [at for at, kind in enumerate(self.kinds) if kind in _NUMERIC]
        self.has_words = self.delimiter is None and self.width > 1 and self.numeric == [*range(1, self.width)]

    def split(self, line: str) -> list[str]:
        if self.has_words:
            return _split_after_word(line, self.width, self.promised is not None)
        return _split(line, self.delimiter)

    def cells(self, number: int, line: str) -> list[str]:
        """A row's cells: one for each column at least."""
        cells, least = self.split(line), self.numeric[-1] + 1
        if len(cells) < least and line.count(self.delimiter or "\n") + 1 >= least:
            return cells + [""] * (self.width - len(cells))
        if len(cells) < least or any(map(is_number, cells[self.width + self.unasked :])):
            raise InputError(
                f"{self.name}, line {number}: expected {self.width} values, as on other lines, "
                f"but found {len(cells)}"
            )
        return cells + [""] * (self.width - len(cells))

    def fits(self, line: str) -> bool:
        """Whether a line that starts as a comment does has the table's own shape, and so is data."""
        cells = self.split(line)
        # Under numbers, a word such as `#x` or `####` is a cell, and `# 5` is a row that was commented out.
        is_cell = self.numeric[0] > 0 or bool(self.delimiter and cells and _MARKED_WORD.fullmatch(cells[0]))
        values = [cells[at] for at in self.numeric if 0 < at < len(cells) and not is_missing(cells[at])]
        is_whole = len(cells) > self.numeric[-1] or line.count(self.delimiter or "\n") >= self.width - 1
        if not (is_cell and is_whole and len(cells) <= self.width and values):
            return False
        # A row with a bad cell must be refused, not dropped. Between spaces, prose may hold a few numbers.
        may_be_bad = " " not in cells[0] and (self.delimiter or len(values) >= _MANY_VALUES)
        good = sum(map(_is_value, values))
        return 2 * good >= len(values) if may_be_bad else good == len(values)

    def is_row(self, line: str) -> bool:
        if line[:1].isalnum():
            return line != self.header_line
        if _is_blank(line):
            return self.keeps_empty and bool(line) and line.count(self.delimiter or "\n") == self.width - 1
        return line != self.header_line and (not _COMMENT.match(line) or self.fits(line))

    def rows(self, lines: Sequence[str], first: int) -> Rows:
        """Those lines that are data, of some whose first has the number `first`."""
        skipped = max(self.start - first, 0)
        return [row for row in enumerate(lines[skipped:], first + skipped) if self.is_row(row[1])]

    def title(self, column: int) -> str:
        named = column < len(self.header) and self.header[column]
        return f"column {column + 1}" + (f" ({few([named])})" if named else "")

    def columns(self) -> list[TableColumn]:
        names = [*self.header, *[""] * (self.width - len(self.header))]
        kinds = [*self.kinds, *[Kind.OTHER] * (len(names) - self.width)]
        columns = [
            TableColumn(
                name, kind, bool(self.header) and (at == 0 or bool(name)) and is_id_name(name), self.title(at)
            )
            for at, (name, kind) in enumerate(zip(names, kinds, strict=True))
        ]
        if self.has_words and not self.header:
            columns[0] = columns[0]._replace(name="word", is_id=True)
        return columns

    def check_end(self, number: int, line: str, count: int) -> None:
        """Given the last row, and how many there are."""
        if _TOTALS.match(line) and (self.header or not self.has_words):
            raise InputError(f"{self.name}, line {number}: a row of totals is not a vector; delete it")
        if self.promised not in (None, count):
            self.caveats.append(f"its first line promises {self.promised:,} rows, and it has {count:,}")


def _kind(cells: list[str]) -> Kind:
    known = [cell for cell in cells if not is_missing(cell)]
    if known and 2 * sum(map(is_printed_vector, known)) >= len(known):
        return kind_of([cell for cell in known if is_printed_vector(cell)])
    # A column of amounts with units counts, so that it is refused rather than left out.
    if cells and 2 * sum(
        is_number(c) or c in BOOLEANS or bool(_WITH_UNIT.fullmatch(c)) for c in known
    ) >= len(known):
        return Kind.NUMBER
    if known and 2 * sum(map(is_loose_vector, known)) > len(known):
        return Kind.MAYBE_VECTOR
    return Kind.TEXT if cells else Kind.OTHER


def _shape(content: Sequence[str], declared: str | None, file: Place, has_gaps: bool) -> Table | None:
    """The shape that some lines share, from a sample spread through them; None if they hold no numbers."""
    content = content[:: max(1, len(content) // (20 * _SAMPLED_LINES)) | 1]
    sample = [line for line in content if re.search(r"(?<!\w)\d", line)] or content
    if not (sample := sample[:: -max(1, len(sample) // _SAMPLED_LINES)]):
        return None
    delimiter = declared or _delimiter(sample)
    check_width(len(_split(sample[0], delimiter)) or 1, file.name)
    rows = {line: cells for line in sample if any(map(_is_value, cells := _split(line, delimiter)))}
    if not rows:
        return None
    widths = Counter(len(rows[line]) for line in sample if line in rows)
    width = max(widths, key=lambda count: (widths[count], count))
    if has_gaps and delimiter and len({line.count(delimiter) for line in rows}) == 1:
        width = max(widths)  # The last column may be mostly empty.
    split = [rows[line] for line in sample if line in rows]
    columns = [[row[at] for row in split if at < len(row) and row[at]] for at in range(width)]
    kinds = list(map(_kind, columns))
    if content_suffix(file.name) == ".vec" and delimiter is None and not all(map(is_number, columns[0])):
        kinds[0] = Kind.TEXT
    booleans = [
        at
        for at, cells in enumerate(columns)
        if kinds[at] == Kind.NUMBER and not BOOLEANS.keys().isdisjoint(cells)
    ]
    table = Table(file.name, delimiter, kinds, booleans)
    return table if table.numeric else None


def _marked_shape(
    lines: Sequence[str], plain: Table | None, declared: str | None, file: Place
) -> Table | None:
    """The shape of a table in which every row starts as a comment does, as with colours such as #ff8800."""
    marked = [at for at, line in enumerate(lines) if _COMMENT.match(line)]
    others = [at for at, line in enumerate(lines) if not _is_blank(line) and not _COMMENT.match(line)]
    if not marked or (plain and (len(others) >= len(marked) or others[-1] > marked[0])):
        return None
    table = _shape([lines[at] for at in marked], declared, file, False)
    if table is None or table.kinds[0] != Kind.TEXT or (plain and plain.width == table.width):
        return None
    names = {table.split(lines[at])[0] for at in marked if table.fits(lines[at])}
    return (
        table
        if names
        and not any(is_number(name.lstrip("#%/ ")) and "." in name for name in names)
        and names != {"#"}
        else None
    )


def _is_heading(table: Table, cells: list[str]) -> bool:
    values = [cells[column] for column in table.numeric if column < len(cells)]
    if not any(map(_is_value, values)):
        return not values or not all(map(is_missing, values))
    counts = cells[1:] == [str(column) for column in range(len(cells) - 1)]
    is_word = table.has_words and any("." in cell for cell in values)  # `id` and `no` are words too
    if is_id_name(cells[0]) and not is_word:
        return bool(cells[0]) or counts
    words = sum(not _is_value(cell) and not is_missing(cell) for cell in values)
    return words > 0 and (2 * words > len(values) or (len(cells) != table.width and not is_number(cells[0])))


def _skip_headings(table: Table, lines: Sequence[str], keeps_nan: bool) -> None:
    headings: list[tuple[str | None, list[str]]] = []
    rows = ((number, line, cells) for number, line in table.rows(lines, 1) if (cells := table.split(line)))
    for number, line, cells in rows:
        is_named = any(len(heading) >= table.width for _, heading in headings)
        is_full = line.count(table.delimiter or "\n") >= table.width - 1
        if keeps_nan and is_named and is_full and not any(cells[table.numeric[0] :]):
            break  # a row of missing values
        no_units = headings and set(cells) <= {"", "-"}
        if not no_units and not _is_heading(table, cells):
            break
        headings.append((line, cells))
        table.start = number + 1
    else:
        raise NoRows(f"{table.name} holds no table of numbers")
    if len(cells) > 1 and cells == [str(column) for column in range(len(cells))] and not headings:
        # pandas names columns so. Beside fractions they are no data; beside whole numbers they may be.
        if any(re.search(r"[.,]\d", cell) for cell in next(rows, (0, "", []))[2]):
            table.caveats.append(f"line {number}: 0, 1, ... is read as a header of column numbers")
            table.start = number + 1
            headings.append((line, cells))
        elif len(cells) > 2:
            table.caveats.append(f"line {number}: 0, 1, 2, ... is read as data; delete it if it is a header")
    if not headings:
        table.start = number
        if number > 1 and lines[number - 2].startswith("#"):  # as numpy.savetxt writes
            headings.append((None, _split(lines[number - 2][1:], table.delimiter)))
    full = [heading for heading in headings if len(heading[1]) >= table.width]
    if full:
        table.header_line, table.header = full[0]
    one_name = not full and headings and len(headings[-1][1]) == 1
    pair = (table.delimiter, table.numeric) == (",", [0, 1])
    if one_name and pair and not any("." in line for line in lines[table.start - 1 :]):
        table.caveats.append(
            f"line {number}: the comma is read as parting two columns, not as a decimal mark"
        )


def survey(lines: Sequence[str], file: Place, reading: Reading) -> Table:
    """The layout of a table, from its first lines."""
    sizes = _SIZES.fullmatch(lines[0])
    lengths = {len(re.findall(r"[^ \t]+", line)) for line in lines[1:3]}
    has_words = bool(sizes and int(sizes[2]) > 1 and int(sizes[2]) + 1 in lengths)
    if sizes and not has_words and (lengths != {int(sizes[2])} or int(sizes[2]) <= 2):
        sizes = None
    body = lines[bool(sizes) :]
    declared = match[1] if (match := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])) else None
    content = [line for line in body if not _is_blank(line) and not _COMMENT.match(line)]
    table = _shape(content, declared, file, reading.keeps_nan or bool(reading.column))
    table = _marked_shape(body, table, declared, file) or table
    if table is None and not content:
        raise NoRows(f"{file.name} is empty: it holds no numbers")
    if table is None:
        line = next((line for line in content if re.search(r"(?<!\w)\d", line)), content[0])
        refusal = NoRows if len(content) == 1 else InputError  # A header alone is a table of no rows.
        raise refusal(f"{file.name} holds no table of numbers: line {lines.index(line) + 1} is {line[:60]!r}")
    if sizes:
        table = Table(
            file.name,
            None,
            [Kind.TEXT] * has_words + [Kind.NUMBER] * int(sizes[2]),
            [],
            2,
            promised=int(sizes[1]),
        )
    else:
        _skip_headings(table, lines, reading.keeps_nan)
    if reading.column:
        table.unasked = max(len(table.header) - table.width, 0)
    table.keeps_empty = reading.missing == "skip"
    if not table.rows(lines, 1):
        raise NoRows(f"{file.name} holds no table of numbers")
    return table
