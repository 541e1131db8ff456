"""From matches to the table of every row: its ids, `keep`, `duplicate_of` and `similarity`."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dvq.curation.duplicates.cells import RADII
from dvq.curation.duplicates.compare import Threshold
from dvq.curation.duplicates.search import COPIES, Copies, Matches
from dvq.curation.tables import Ids, Make, Table, first_ids, partition_ids
from dvq.datasets.numbered import NumberedSource
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import Rows, fetched, joined, pieces_by_number, pieces_of
from dvq.engine.ordered import produce_in_order
from dvq.readers.base import VectorSource
from dvq.writers.label_tables import with_columns

if TYPE_CHECKING:
    from pandas import DataFrame
    from pandas.api.extensions import ExtensionDtype

_DUPLICATE_OF = "duplicate_of"
_LEAST_RECALL = 0.01  # So that a pair found where no trial pair met does not stand for endless others.


def _nullable(dtype: "np.dtype | ExtensionDtype") -> object:
    """A type of column that holds the values of another exactly, and also none."""
    if dtype.name == "category":
        return object
    return {"i": "Int64", "u": "UInt64", "b": "boolean"}.get(dtype.kind, dtype)


@dataclass(frozen=True)
class _Naming:
    """How the table names an earlier row: by its one id, or else by its number and any ids that it has."""

    threshold: Threshold
    ids: "DataFrame"  # One row of the ids that are looked up.
    name: str | None  # The one id column, if there is one beside the keys of partitions.
    is_within: bool  # Whether the earlier rows are the data's own.

    @classmethod
    def of(cls, earlier: NumberedSource, threshold: Threshold, is_within: bool) -> "_Naming":
        ids, source = first_ids(earlier), earlier.source
        assert isinstance(source, VectorSource)
        own = [str(name) for name in ids if name not in source.key_columns]
        name = own[0] if source.is_identified and len(own) == 1 else None
        number_is_enough = not source.id_columns and (source.file or ids.shape[1] == 1)
        return cls(threshold, ids[[]] if number_is_enough else ids, name, is_within)

    def values(self, ids: "DataFrame", places: NDArray) -> list[NDArray]:
        return [ids[name].iloc[places].to_numpy(object) for name in self.ids]

    def table(
        self, ids: "DataFrame", earlier: NDArray, similarity: NDArray, names: list[NDArray]
    ) -> "DataFrame":
        """`earlier` is -1 for a row that is kept."""
        import pandas as pd

        named = {}
        for (name, like), values in zip(self.ids.items(), names, strict=True):
            key = _DUPLICATE_OF if name == self.name else f"{_DUPLICATE_OF}_{name}"
            named[key] = pd.array(values, _nullable(like.dtype))
        numbers = pd.arrays.IntegerArray(earlier, earlier < 0)
        return with_columns(
            ids, {"keep": earlier < 0, _DUPLICATE_OF: numbers, "similarity": similarity} | named
        )


def _named(
    pieces: list[ScratchPart[Rows]], naming: _Naming, ids: Ids | None, start: int, starts: NDArray
) -> tuple[list[Rows], None]:
    """The matches of one partition of earlier rows, with their ids, for the partitions of the later ones."""
    _, earlier, (numbers, similarity) = joined(pieces)
    names = [] if ids is None else naming.values(ids() if len(earlier) else naming.ids, earlier - start)
    return pieces_by_number(numbers, (earlier, similarity, *names), starts), None


def _by_earlier(rows: Rows) -> NDArray:
    return rows.columns[0]


def _rows(
    pieces: list[ScratchPart[Rows]], copies: ScratchPart[Copies], naming: _Naming, get_ids: Ids, start: int
) -> tuple["DataFrame", NDArray]:
    """One partition of the table, and how many of its duplicates lie within each of RADII."""
    ids, (_, numbers, matches) = get_ids(), joined(pieces, _by_earlier)
    blanks = -1, np.nan, *[None] * naming.ids.shape[1]
    columns = [np.full(len(ids), blank, each.dtype) for blank, each in zip(blanks, matches, strict=True)]
    places, firsts = np.unique(numbers - start, return_index=True)
    places_of_copies, originals = (each - start for each in fetched([copies])[0])
    for column, values in zip(columns, matches, strict=True):
        column[places] = values[firsts]
        column[places_of_copies] = column[originals]
    earlier, similarity, *names = columns
    if naming.is_within:
        is_left = earlier[places_of_copies] < 0
        left, originals = places_of_copies[is_left], originals[is_left]
        earlier[left], similarity[left] = start + originals, float(naming.threshold.is_cosine)
        for column, values in zip(names, naming.values(ids, originals), strict=True):
            column[left] = values
    distances = naming.threshold.distance(similarity[earlier >= 0])
    shells = (RADII[:-1] * naming.threshold.radius).searchsorted(distances)
    return naming.table(ids, earlier, similarity, names), np.bincount(shells, minlength=len(RADII))


def duplicates_table(sources: list[NumberedSource], matches: Matches) -> Table:
    """The table of the last source."""
    earlier, data = sources[0], sources[-1]
    naming = _Naming.of(earlier, matches.plan.cells.threshold, len(sources) == 1)

    def task(at: int) -> tuple[object, ...]:
        ids = partition_ids(earlier, at) if naming.ids.shape[1] else None
        return pieces_of(matches.parts, at), naming, ids, earlier.starts[at], data.starts

    named = [each.kept for each in produce_in_order(data.run, "ids", _named, task, len(earlier.starts))]

    def make(at: int) -> Make:
        copies = matches.surveys[-1].parts[at].part(COPIES)
        return partial(_rows, pieces_of(named, at), copies, naming, partition_ids(data, at), data.starts[at])

    def first() -> "DataFrame":
        place = np.zeros(1, np.int64)
        return naming.table(first_ids(data), place, np.ones(1), naming.values(naming.ids, place))

    return Table(data, make, range(len(data.starts)), first)


def estimated_recall(found: NDArray, recalls: NDArray) -> float:
    """Each duplicate that was found stands for as many as the inverse of its chance to be."""
    return float(found.sum() / (found / recalls.clip(_LEAST_RECALL)).sum() if found.any() else recalls[-1])
