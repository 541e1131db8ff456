"""Labels as a table that joins with the data: CSV or Parquet, with each row's ids."""

import warnings
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import IO, TYPE_CHECKING, Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from dvq.blocks import Layout
from dvq.datasets.partition import PartitionRecipe
from dvq.datasets.training_set import Source
from dvq.engine import Cluster
from dvq.errors import DvqWarning
from dvq.labelling.labels import Labelled, Labelling
from dvq.readers.base import PictureSource, VectorSource
from dvq.readers.reading import counted
from dvq.storage import tables
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.outputs import new_file
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    from pandas import DataFrame
    from pyarrow import Schema

# With more rows than this, Parquet is a folder of parts: one writer would hold the workers back.
_MOST_ROWS_IN_ONE_FILE = 1 << 21

_Result = TypeVar("_Result")
# What a worker must do with the table of each number.
Finish: TypeAlias = Callable[[int], Callable[["DataFrame"], _Result]]


class Pieces(Protocol):
    """A table that workers make in pieces."""

    def __call__(self, finish: Finish[_Result], /) -> Iterator[_Result]:
        """The results of finishing each piece, in order."""


def _row_ids(source: VectorSource, start: int, stop: int) -> "DataFrame":
    if source.is_identified:
        return source.ids(start, stop)
    places = source.places(start, stop)
    if not source.id_columns:
        return places
    ids = source.ids(start, stop)
    return places.join(ids.rename(columns={name: f"input_{name}" for name in places}))


def _block_ids(names: list[str], grids: list[tuple[int, int]]) -> "DataFrame":
    from pandas import DataFrame

    rows, columns = np.hstack([np.indices(grid).reshape(2, -1) for grid in grids])
    files = np.repeat([name.encode(errors="replace").decode() for name in names], np.prod(grids, axis=1))
    return DataFrame({"file": files, "row": rows, "column": columns})


def ids_of(source: Source, layout: Layout | None, first: int, last: int) -> Callable[[], "DataFrame"]:
    """What gives a worker the ids of some rows or pictures. It reads them itself from files."""
    if isinstance(source, PictureSource):
        assert layout is not None
        grids = [layout.grid(tuple(shape)) for shape in source.shapes[first:last].tolist()]
        return partial(_block_ids, list(source.names[first:last]), grids)
    if source.locations and source.grid is None:
        return partial(_row_ids, source.part(first, last), first, last)
    return _row_ids(source, first, last).copy


def free_name(name: str, taken: Container[str]) -> str:
    """What a column of the input is called when a column of the result has its name."""
    while name in taken:
        name = f"input_{name}"
    return name


def with_columns(ids: "DataFrame", columns: Mapping[str, object]) -> "DataFrame":
    """A table of ids and more columns. An id that has the name of one of those gives way."""
    from pandas import DataFrame, concat

    ids = ids.rename(columns={name: free_name(name, [*columns, *ids]) for name in columns})
    return concat([ids, DataFrame(columns, ids.index)], axis=1)


def _ranked(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    columns = values.T if values.ndim > 1 else [values]
    return {f"{name}_{at}" if at > 1 else name: each for at, each in enumerate(columns, 1)}


def _table(ids: "DataFrame", found: Labelled, is_ranked: bool) -> "DataFrame":
    if is_ranked or found.labels.ndim == 1:
        columns = _ranked("label", found.labels)
    else:
        columns = {f"code_{at}": each for at, each in enumerate(found.labels.T)}
    if found.distances is not None:
        columns |= _ranked("distance", found.distances)
    return with_columns(ids, columns)


@dataclass(frozen=True)
class _Piece(Generic[_Result]):
    """What a worker does with one partition's labels: `finish(table)`."""

    ids: Callable[[], "DataFrame"]
    is_ranked: bool
    finish: Callable[["DataFrame"], _Result]

    def __call__(self, _: int, found: Labelled) -> _Result:
        return self.finish(_table(self.ids(), found, self.is_ranked))


def _write_part(draft: Place, number: int, like: "Schema", table: "DataFrame") -> None:
    tables.write_part(draft, number, tables.arrow_table(table, like))


def write_table(labelling: Labelling, output: Location, overwrite: bool) -> None:
    """Label a source into CSV or Parquet, in the order of its rows."""
    ids, is_ranked = partial(ids_of, labelling.source, labelling.distortion.layout), labelling.label.is_ranked

    def pieces(finish: Finish[_Result]) -> Iterator[_Result]:
        def piece(recipe: PartitionRecipe) -> _Piece[_Result]:
            return _Piece(ids(recipe.first, recipe.last), is_ranked, finish(next(numbers)))

        numbers = count()
        return labelling.each(piece)

    first = _table(ids(0, 1)()[:1], labelling.zeros(1), is_ranked)
    write_pieces(labelling.cluster, pieces, first, labelling.count, output, overwrite)


def _schema(first: "DataFrame") -> "Schema":
    """pandas reads integers with gaps as floats, and so rounds long ids, unless the file has its note."""
    import pyarrow as pa
    from pandas.arrays import IntegerArray

    like = tables.arrow_table(first).schema
    gapped = first[[name for name, column in first.items() if isinstance(column.array, IntegerArray)]]
    return (
        like.with_metadata(pa.Schema.from_pandas(gapped, preserve_index=False).metadata)
        if gapped.size
        else like
    )


def write_csv_rows(file: IO[bytes], pieces: Iterable[tuple[bytes, int]]) -> str | None:
    """Write results of `tables.csv_rows`. Returns what to tell the user, if any id was changed."""
    marked = 0
    for text, changed in pieces:
        file.write(text)
        marked += changed
    if not marked:
        return None
    return f"an apostrophe stands before {counted(marked, 'id')} that a spreadsheet would take for a formula"


def write_pieces(
    cluster: Cluster, pieces: Pieces, first: "DataFrame", rows: int, output: Location, overwrite: bool
) -> None:
    """Write CSV or Parquet of so many `rows`. `first` is a table of one row, with the columns' types."""
    if delimiter := tables.DELIMITERS.get(suffix(output)):
        with new_file(output, overwrite) as file:
            file.write(tables.csv_header(list(first.columns), delimiter))
            caveat = write_csv_rows(file, pieces(lambda _: partial(tables.csv_rows, delimiter=delimiter)))
        if caveat:
            message = f"{redact(output)}: {caveat}; a .parquet output keeps ids exactly"
            warnings.warn(message, DvqWarning, stacklevel=2)
        return
    from pyarrow.parquet import ParquetWriter

    like = _schema(first)
    # An output that is replaced keeps its form: no file can take a folder's place in one step.
    if (target := resolve(output)).is_folder() or (rows > _MOST_ROWS_IN_ONE_FILE and not target.exists()):
        with tables.new_parts(target, overwrite) as draft:
            cluster.require([draft.address])
            list(pieces(lambda number: partial(_write_part, draft, number, like)))
        return
    with new_file(target, overwrite) as file, ParquetWriter(file, like) as writer:
        for table in pieces(lambda _: partial(tables.arrow_table, like=like)):
            writer.write_table(table)
