"""Text and tables of numbers, in the encodings that people save them in."""

import codecs
import warnings

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.readers.vectors.tables import parse_table
from dvq.storage.locations import Location, read_bytes, redact

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = {
    b"PK\3\4": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
}


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if 4 * abs(even - odd) > min(len(data), 4096):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(location: Location) -> tuple[str, int | None]:
    """A file's text, and the first line whose reading rests on a guess of the code page."""
    data, name = read_bytes(location), redact(location)
    for signature, what in _BINARY.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {what}, not plain text")
    encoding, guessed = _marked_encoding(data), None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise InputError(f"{name} is not text, or is damaged {encoding}, at byte {error.start}") from None
        guessed = len(data[: error.start + 1].splitlines())
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Files joined end to end keep their marks, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\r\n", "\n")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def read_text(location: Location) -> str:
    """A file's text, from UTF-8, UTF-16, UTF-32 or else Windows-1252, with lines that end in a line feed."""
    text, guessed = _decode(location)
    if guessed:
        line = text.split("\n")[guessed - 1].strip()
        message = f"{redact(location)} is not UTF-8, so is read as Windows-1252: line {guessed} is {line!r}"
        warnings.warn(redact(message), DvqWarning, stacklevel=2)
    return text


def read_table(location: Location) -> tuple[np.ndarray, list[str]]:
    """The finite numbers of a CSV or text table, as (rows, columns) float64, and any names of its columns."""
    return parse_table(_decode(location)[0].split("\n"), redact(location))


def read_numbers(location: Location) -> np.ndarray:
    """The numbers of `read_table` alone."""
    return read_table(location)[0]
