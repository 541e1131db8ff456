"""Quantization tables in text files: cjpeg's format, arrays from source code or JSON, and spreadsheets."""

import re
import warnings

import numpy as np

from dvq.errors import DvqWarning, InputError
from dvq.readers.vectors.lines import read_text
from dvq.readers.vectors.text import read_numbers
from dvq.storage.locations import Location, redact

_COMMENT = re.compile(r"/\*.*?\*/|(#|//)[^\n]*", re.DOTALL)
_NAME = re.compile(r"^[^\n=]*=(?=\s*[\[{(])|\"\w+\"\s*:", re.MULTILINE)
# A comma between digits may be a decimal mark, unless nothing else parts the line.
_WHOLE_NUMBERS = re.compile(r"([\s\d;\[\]{}()]|,(?!\d))*|\s*[\d,\[\]{}()]*;?\s*")


def read_steps(location: Location) -> np.ndarray:
    """The numbers of a file, one table after the other. The caller checks how many there are."""
    with warnings.catch_warnings():
        # These say what was left out or guessed. A wrong guess cannot leave 64 steps.
        warnings.simplefilter("ignore", DvqWarning)
        rows = _loose_rows(read_text(location)) or _without_labels(read_numbers(location)).tolist()
    if [len(row) for row in rows] == [16] * 8:
        raise InputError(
            f"{redact(location)} has 8 rows of 16 steps, which may be two tables side by side: "
            "write 8 steps a row, with chroma's table under luma's"
        )
    in_columns = [len(row) for row in rows] == [2] * 64
    return np.transpose(rows).ravel() if in_columns else np.concatenate(rows)


def _loose_rows(text: str) -> list[list[float]] | None:
    """Whole numbers in rows of any length, among titles and brackets, if they make one table or two."""
    text = _NAME.sub("", _COMMENT.sub("", text))
    lines = [line for line in text.split("\n") if re.search(r"\d", line) and not re.search(r"[^\W\d]", line)]
    if not all(map(_WHOLE_NUMBERS.fullmatch, lines)):
        return None
    rows = [[float(number) for number in re.findall(r"\d+", line)] for line in lines]
    steps = [step for row in rows for step in row]
    # A column of 1 to 64 numbers the rows, and is no table.
    return rows if len(steps) in (64, 128) and all(steps) and not _counts(steps[::2]) else None


def _without_labels(rows: np.ndarray) -> np.ndarray:
    if len(rows) in (9, 17) and _counts(rows[0, -8:].tolist()):
        rows = rows[1:]
    return rows[:, 1:] if rows.shape[1] == 9 and _counts(rows[:8, 0].tolist()) else rows


def _counts(labels: list[float]) -> bool:
    """Whether a row or a column only numbers the others."""
    return labels in (list(range(len(labels))), list(range(1, len(labels) + 1)))
