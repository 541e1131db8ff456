"""Text in the encodings that people save it in, cut into blocks of whole lines that any worker can read."""

import codecs
import copy
import re
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.readers.base import ArraySource, VectorSource, file_fingerprint
from dvq.readers.vectors.binary import FileVectors
from dvq.readers.vectors.compressed import Bytes, Read
from dvq.storage.locations import Location, redact
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyarrow import Scalar, Schema, Table

    from dvq.readers.vectors.schemas import Column

Rows: TypeAlias = Sequence[tuple[int, str]]  # each line of data, after its number from 1

# Parsing takes some ten times a block's size in memory, and the first block must show a table's layout.
BLOCK_BYTES = 1 << 21
_SNIFFED_BYTES = 4096  # Some lines of most tables, which show their encoding.
_LONGEST_CELL = 1 << 23  # bytes, after which a quote that is still open is taken for a stray one

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = {
    b"PK\3\4": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"{\\rtf": "rich text",
}
_OPENS_QUOTE = re.compile(r'(?:^|[,;\t|] ?)"(?:[^"]++|"")*+$')
_CLOSES_QUOTE = re.compile(r'(?:[^"]++|"")*+"(?:[,;\t|]|\s*$)')
_QUOTE_IN_WORD = re.compile(r"[^\s\[]+(?:\s[-+]?\d*\.\d[-+\deE]*){2}")


def _encoding(start: bytes, name: str) -> str:
    for signature, what in _BINARY.items():
        if start.startswith(signature):
            raise InputError(f"{name} is {what}, not plain text")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = start[:_SNIFFED_BYTES:2].count(0), start[1:_SNIFFED_BYTES:2].count(0)
    if 4 * abs(even - odd) > min(len(start), _SNIFFED_BYTES):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode(data: bytes, encoding: str, name: str, offset: int = 0, line: int = 1) -> tuple[str, int | None]:
    """The text with line feeds, and the first line whose reading rests on a guess of the code page."""
    guessed = None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"{name} is not text, or is damaged {encoding}, at byte {offset + error.start}"
            ) from None
        guessed = len(data[: error.start + 1].splitlines())
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Files joined end to end keep their marks, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        line += text.count("\n", 0, at)
        raise InputError(
            f"{name}, line {line} holds a NUL character (a zero byte), so it is not a text file, "
            "or is damaged there. If the NUL is only in a cell of text, delete it"
        )
    return text, guessed


def read_text(location: Location) -> str:
    """A file's text, from UTF-8, UTF-16, UTF-32 or else Windows-1252, with lines that end in a line feed."""
    file = resolve(location)
    data, name = file.read_bytes(), file.name
    text, guessed = _decode(data, _encoding(data, name), name)
    if guessed:
        line = text.split("\n")[guessed - 1].strip()
        message = f"{name} is not UTF-8, so is read as Windows-1252: line {guessed} is {line!r}"
        warnings.warn(redact(message), DvqWarning, stacklevel=2)
    return text


def _join_quoted(lines: list[str]) -> bool:
    """Move each quoted cell that spans lines to its first, leaving the others empty. Is one left open?"""
    odd = iter([at for at, line in enumerate(lines) if line.count('"') % 2])
    first = None
    for at in odd:
        if first is not None and _CLOSES_QUOTE.match(lines[at]):
            lines[first : at + 1] = ["\n".join(lines[first : at + 1]), *[""] * (at - first)]
            first = None
        else:
            first = at if _OPENS_QUOTE.search(lines[at]) and not _QUOTE_IN_WORD.match(lines[at]) else None
    return first is not None


def _whole_lines(data: bytes, encoding: str) -> int:
    """How many bytes the finished lines take."""
    for mark in "\n\r":
        unit = mark.encode(encoding)
        end = len(data) - 2 * len(unit) * (mark == "\r")  # A line feed may follow.
        while (at := data.rfind(unit, 0, max(end, 0))) >= 0:
            if at % len(unit) == 0:
                return at + len(unit)
            end = at + len(unit) - 1
    return 0


class LineBlock(NamedTuple):
    offset: int
    size: int
    line: int  # the number of its first, from 1


class Text:
    """A text file. If it `has_quotes`, a quoted cell may span lines, and is never cut."""

    def __init__(self, file: Place, has_quotes: bool) -> None:
        self.file, self._has_quotes, self._bytes = file, has_quotes, Bytes(file)
        with self._bytes.reading(0) as read:
            self._encoding = _encoding(read(0, _SNIFFED_BYTES), file.name)

    def _lines(self, data: bytes, offset: int, line: int) -> tuple[list[str], bool]:
        text = _decode(data, self._encoding, self.file.name, offset, line)[0]
        lines = text.removesuffix("\n").split("\n")
        return lines, self._has_quotes and '"' in text and _join_quoted(lines)

    def _next(self, read: Read, offset: int, line: int) -> tuple[int, list[str], bool]:
        """A block's size and lines, and whether it is the last."""
        wanted = BLOCK_BYTES
        while True:
            data = read(offset, wanted)
            is_last = len(data) < wanted
            if is_last or (size := _whole_lines(data, self._encoding)):
                size = len(data) if is_last else size
                lines, is_open = self._lines(data[:size], offset, line)
                if is_last or not is_open or size > _LONGEST_CELL:
                    return size, lines, is_last
            wanted *= 2

    def blocks(self) -> Iterator[tuple[LineBlock, list[str]]]:
        """Each block, with its lines. There is at least one."""
        with self._bytes.reading(0) as read:
            offset, line, is_last = 0, 1, False
            while not is_last:
                size, lines, is_last = self._next(read, offset, line)
                if size or not offset:
                    yield LineBlock(offset, size, line), lines
                offset, line = offset + size, line + len(lines)

    def lines(self, blocks: Sequence[LineBlock]) -> Iterator[list[str]]:
        """The lines of each of some blocks that follow one another."""
        with self._bytes.reading(blocks[0].offset if blocks else 0) as read:
            for offset, size, line in blocks:
                yield self._lines(read(offset, size), offset, line)[0]


class LineVectors(FileVectors):
    """A vector on each of some lines. They are counted once, and parsed when they are read."""

    _held: ArraySource | None = None
    _keys: "dict[str, Scalar]"  # those of the file's keys that are none of its own columns

    def __init__(
        self, text: Text, blocks: list[LineBlock], counts: list[int], width: int, is_alone: bool
    ) -> None:
        super().__init__(text.file, (sum(counts), width), np.dtype(np.float64))
        self._text, self._blocks, self._starts = text, blocks, np.cumsum([0, *counts])
        if len(blocks) == 1 and is_alone:  # A small file is parsed once, and no worker need see it.
            self._held, self.locations = ArraySource(self.read(0, self.shape[0])), []

    @abstractmethod
    def _rows(self, lines: list[str], first: int) -> Rows:
        """Those of a block's lines that are data. The first has the number `first`."""

    @abstractmethod
    def _parse(self, rows: Rows) -> np.ndarray:
        """The vectors (n, d) of some rows."""

    @abstractmethod
    def _ids(self, rows: Rows) -> "DataFrame":
        """The file's own id columns of some rows, as a data frame."""

    @abstractmethod
    def _fields(self) -> "Schema":
        """The file's own columns."""

    @abstractmethod
    def _columns(self, rows: Rows, schema: "Schema") -> "dict[str, Column]":
        """Those columns of a schema that some rows have, as Arrow arrays or as lists."""

    def _span(self, start: int, stop: int) -> range:
        first = int(np.searchsorted(self._starts, start, "right")) - 1
        return range(first, min(int(np.searchsorted(self._starts, stop)), len(self._blocks)))

    def _pieces(self, start: int, stop: int) -> Iterator[Rows]:
        span = self._span(start, stop)
        for at, lines in zip(span, self._text.lines(self._blocks[span.start : span.stop]), strict=True):
            block, first, last = self._blocks[at], int(self._starts[at]), int(self._starts[at + 1])
            if len(rows := self._rows(lines, block.line)) != last - first:
                raise InputError(f"{self.file} has changed since its rows were counted")
            if piece := rows[max(start - first, 0) : stop - first]:
                yield piece

    def read(self, start: int, stop: int) -> np.ndarray:
        if self._held:
            return self._held.read(start, stop)
        values, at = np.empty((max(0, min(stop, self.shape[0]) - start), self.shape[1])), 0
        for rows in self._pieces(start, stop):
            values[at : at + len(rows)], at = self._parse(rows), at + len(rows)
        return values

    def ids(self, start: int, stop: int) -> "DataFrame":
        from pandas import ArrowDtype, Series, concat

        found = concat(map(self._ids, self._pieces(start, stop)), ignore_index=True)
        for name, value in self._keys.items():
            if name in self.id_columns:
                found[name] = Series([value.as_py()] * len(found), dtype=ArrowDtype(value.type))
        return found[list(self.id_columns)]

    def table_schema(self) -> "Schema":
        from pyarrow import schema

        return schema([*self._fields(), *((name, value.type) for name, value in self._keys.items())])

    def table(self, start: int, stop: int, schema: "Schema") -> "Table":
        from pyarrow import concat_tables, repeat

        from dvq.readers.vectors.schemas import conformed

        tables = []
        for rows in self._pieces(start, stop):
            keys = {name: repeat(value, len(rows)) for name, value in self._keys.items()}
            tables.append(conformed(self._columns(rows, schema) | keys, len(rows), schema, self.place.name))
        return concat_tables(tables or [schema.empty_table()])

    def part(self, start: int, stop: int) -> VectorSource:
        part, span = copy.copy(self), self._span(start, stop)
        part._blocks, part._starts = (
            self._blocks[span.start : span.stop],
            self._starts[span.start : span.stop + 1],
        )
        part._held = self._held and ArraySource(self._held.read(start, stop), start, self.shape[0])
        return part

    @cached_property
    def fingerprint(self) -> str:
        return self._held.fingerprint if self._held else file_fingerprint(self.place)
