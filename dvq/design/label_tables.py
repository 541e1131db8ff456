"""Labels as a table that joins with the data: CSV or Parquet, with each row's ids."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from dvq.design.labels import Labelled, Labelling
from dvq.design.partition import PartitionRecipe
from dvq.errors import DvqWarning
from dvq.readers.base import PictureSource, VectorSource, counted
from dvq.storage import tables
from dvq.storage.locations import Location, exists, is_folder, redact, suffix
from dvq.storage.outputs import new_file

# With more rows than this, Parquet is a folder of parts: one writer would hold the workers back.
_LARGE = 1 << 21


def _row_ids(source: VectorSource, start: int, stop: int) -> Any:
    if source.is_identified:
        return source.ids(start, stop)
    places = source.places(start, stop)
    if not source.id_columns:
        return places
    ids = source.ids(start, stop)
    return places.join(ids.rename(columns={name: f"input_{name}" for name in places}))


def _block_ids(names: list[str], grids: list[tuple[int, int]]) -> Any:
    from pandas import DataFrame

    rows, columns = np.hstack([np.indices(grid).reshape(2, -1) for grid in grids])
    files = np.repeat([name.encode(errors="replace").decode() for name in names], np.prod(grids, axis=1))
    return DataFrame({"file": files, "row": rows, "column": columns})


def _ids_of(labelling: Labelling, first: int, last: int) -> Callable[[], Any]:
    """What gives a worker the ids of some rows or pictures. It reads them itself from files."""
    source, layout = labelling.source, labelling.distortion.layout
    if isinstance(source, PictureSource):
        assert layout is not None
        grids = [layout.grid(tuple(shape)) for shape in source.shapes[first:last].tolist()]
        return partial(_block_ids, list(source.names[first:last]), grids)
    if source.locations and source.grid is None:
        return partial(_row_ids, source.part(first, last), first, last)
    return _row_ids(source, first, last).copy


def _table(ids: Any, found: Labelled) -> Any:
    labels = found.labels
    columns = (
        {"label": labels} if labels.ndim == 1 else {f"code_{at}": each for at, each in enumerate(labels.T)}
    )
    if found.distances is not None:
        columns["distance"] = found.distances
    return ids.rename(columns={name: f"input_{name}" for name in columns}).assign(**columns)


@dataclass(frozen=True)
class _Piece:
    """What a worker does with one partition's labels: `finish(table)`."""

    ids: Callable[[], Any]
    finish: Callable[[Any], Any]

    def __call__(self, _: int, found: Labelled) -> Any:
        return self.finish(_table(self.ids(), found))


def _write_part(draft: str, number: int, like: Any, table: Any) -> None:
    tables.write_part(draft, number, tables.arrow_table(table, like))


def write_table(labelling: Labelling, output: Location, overwrite: bool) -> None:
    """Label a source into CSV or Parquet, in the order of its rows."""

    def pieces(finish: Callable[[int], Callable[[Any], Any]]) -> Any:
        def piece(recipe: PartitionRecipe) -> _Piece:
            return _Piece(_ids_of(labelling, recipe.first, recipe.last), finish(next(numbers)))

        numbers = count()
        return labelling.each(piece)

    ids = _ids_of(labelling, 0, 1)()[:1]
    first = _table(
        ids,
        Labelled(
            np.zeros((1, *labelling.label.tail), labelling.dtype), np.zeros(1) if labelling.distance else None
        ),
    )
    if delimiter := tables.DELIMITERS.get(suffix(output)):
        marked = 0
        with new_file(output, overwrite) as file:
            file.write(tables.csv_header(list(first.columns), delimiter))
            for text, changed in pieces(lambda _: partial(tables.csv_rows, delimiter=delimiter)):
                file.write(text)
                marked += changed
        if marked:
            message = (
                f"{redact(output)}: an apostrophe stands before {counted(marked, 'id')} that a spreadsheet "
                "would take for a formula; a .parquet output keeps ids exactly"
            )
            warnings.warn(message, DvqWarning, stacklevel=2)
        return
    from pyarrow.parquet import ParquetWriter

    like = tables.arrow_table(first).schema
    # An output that is replaced keeps its form: no file can take a folder's place in one step.
    if is_folder(output) or (labelling.count > _LARGE and not exists(output)):
        with tables.new_parts(output, overwrite) as draft:
            labelling.cluster.require([draft])
            list(pieces(lambda number: partial(_write_part, draft, number, like)))
        return
    with new_file(output, overwrite) as file, ParquetWriter(file, like) as writer:
        for table in pieces(lambda _: partial(tables.arrow_table, like=like)):
            writer.write_table(table)
