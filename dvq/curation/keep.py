"""Which rows to keep: the column `keep` of the table that `dedup` made of the same data."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.engine.arrays import open_data
from dvq.errors import InputError
from dvq.readers.base import VectorSource, counted
from dvq.readers.reading import Reading, few
from dvq.readers.whole_rows import Columns
from dvq.writers.label_tables import free_name

if TYPE_CHECKING:
    from pyarrow import Table

_KEEP = "keep"
_RESULTS = _KEEP, "duplicate_of", "similarity"


def _booleans(read: Callable[[], "Table"]) -> NDArray:
    import pyarrow as pa

    try:
        keep = read().column(0).cast(pa.bool_())
    except pa.ArrowException:
        keep = None
    if keep is None or keep.null_count:
        raise InputError("keep: the column keep must hold only true and false")
    return np.asarray(keep.to_numpy())


class KeepColumn(NamedTuple):
    source: VectorSource
    column: Columns

    @classmethod
    def of(cls, table: object, data: VectorSource) -> "KeepColumn":
        """Refuses the table of other data, as far as its length and its first and last ids show."""
        try:
            source = open_data(table, reading=Reading(column=(_KEEP,)))
            assert isinstance(source, VectorSource)
            column = Columns(source, [_KEEP])
        except InputError as error:
            raise type(error)(f"keep must be a table that dedup made: {error}") from None
        if source.shape[0] != (count := data.shape[0]):
            raise InputError(
                f"keep: the table has {counted(source.shape[0], 'row')}, and the data has {count:,}"
            )
        # In the table, an id that has the name of one of dedup's own columns has another.
        titles = {name: free_name(name, _RESULTS) for name in data.id_columns}
        shared = [name for name, title in titles.items() if title in Columns(source).schema.names]
        for row in (0, count - 1) if shared else ():
            found = Columns(source, [titles[name] for name in shared]).reader(row, row + 1)()
            theirs = found.rename_columns(shared).to_pylist()[0]
            for name, ours in data.ids(row, row + 1)[shared].to_dict("records")[0].items():
                # In CSV, text may have gained an apostrophe, and a number is text.
                if isinstance(ours, int | str) and str(theirs[name]) not in (str(ours), f"'{ours}"):
                    raise InputError(
                        f"keep: the table is not of these rows in this order: row {row} has the {name} "
                        f"{few([str(theirs[name])])} there, and {few([str(ours)])} in the data"
                    )
        return cls(source, column)

    def reader(self, start: int, stop: int) -> Callable[[], NDArray]:
        """What gives a worker the column, for some rows."""
        return partial(_booleans, self.column.reader(start, stop))
