"""The vectors that a search is measured with."""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from dvq.engine.arrays import open_data
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.readers.base import VectorSource, check_values, missing_rows
from dvq.readers.reading import Reading

_MOST = 10_000  # Each is compared with every row.


def read_queries(queries: Any, like: VectorSource, reading: Reading, distortion: Distortion) -> NDArray:
    """The first of a user's queries, in the search space. They are read as the data was, if they can be."""
    try:
        try:
            source = open_data(queries, reading=replace(reading, like=like.components, ids=()))
        except InputError:
            if not (reading.column or reading.variable or reading.features):
                raise
            source = open_data(queries)  # A plain array, for data that came from a table.
        if not isinstance(source, VectorSource):
            raise InputError("they must be vectors, not pictures")
        if source.shape[1] != distortion.width:
            raise InputError(f"they have {source.shape[1]} components, and the data has {distortion.width}")
        rows = source.read(0, min(source.shape[0], _MOST))
        rows = rows[~missing] if source.skips and (missing := missing_rows(rows)) is not None else rows
        check_values(rows, source, 0)
    except InputError as error:
        raise InputError(f"the queries: {error}") from None
    return distortion.vectors(rows).rows
