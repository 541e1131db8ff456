"""Data for the verbs that work on rows, and not on pictures."""

from typing import Any

from dvq.engine.arrays import open_data
from dvq.errors import InputError
from dvq.readers.base import VectorSource
from dvq.readers.reading import Reading


def open_vectors(data: Any, reading: Reading, verb: str) -> VectorSource:
    if not isinstance(source := open_data(data, reading=reading), VectorSource):
        raise InputError(f"{verb} works on vectors, such as embeddings, and the data is pictures")
    return source
