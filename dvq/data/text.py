"""Text as people save it."""

import codecs
import re

import numpy as np

from dvq.data.locations import Location, read_bytes


def read_text(location: Location) -> str:
    """The text of a file."""
    data = read_bytes(location)
    return data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")


def is_id_name(name: str) -> bool:
    """Whether a column's name says that it numbers the rows."""
    return bool(re.fullmatch("id|index", name))


def read_numbers(location: Location) -> np.ndarray:
    """A table of numbers."""
    return np.loadtxt(read_text(location).replace(",", " ").splitlines(), ndmin=2)
