"""A verb's table, which the workers make a partition at a time: into a file, or into one data frame."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import NumberedSource
from dvq.datasets.training_set import Source
from dvq.engine.ordered import each_in_order
from dvq.errors import InputError
from dvq.optional_packages import optional
from dvq.storage import tables
from dvq.storage.locations import Location, redact, suffix
from dvq.storage.outputs import check_output
from dvq.storage.resolve import resolve
from dvq.writers.label_tables import ids_of, write_pieces

if TYPE_CHECKING:
    from pandas import DataFrame

Ids = Callable[[], "DataFrame"]
_T = TypeVar("_T")
# On a worker: a part of the table, and counts that add up.
Make = Callable[[], tuple["DataFrame", NDArray | int]]


def check_table(output: Location | None, overwrite: bool) -> None:
    """Refuse, before any work, an output that is no table or may not be written."""
    if output is None:
        return
    if suffix(output) in tables.PARQUET:
        optional("pyarrow.parquet", "parquet", redact(output))
    elif suffix(output) not in tables.DELIMITERS:
        raise InputError(f"{redact(output)} will be a table: end its name in .parquet, .csv or .tsv")
    check_output(output, overwrite)


def check_not_an_input(output: Location | None, *sources: Source) -> None:
    """Refuse a table that would take the place of the data, even with `overwrite`."""
    if output is None or not (target := resolve(output)).exists():
        return
    target = target.real()
    inputs = (resolve(location).real().address for source in sources for location in source.locations)
    if any(f"{address}/".startswith(f"{target.address}/") for address in inputs):
        raise InputError(f"the output {redact(output)} is also an input, which is never replaced")


def partition_ids(data: NumberedSource, at: int) -> Ids:
    """What gives a worker the ids of one partition's rows."""
    return ids_of(data.source, data.distortion.layout, data.recipes[at].first, data.recipes[at].last)


def first_ids(data: NumberedSource) -> "DataFrame":
    """The ids of the first row, which show the columns and their types."""
    first: DataFrame = ids_of(data.source, data.distortion.layout, 0, 1)()[:1]
    return first


def _finished(make: Make, finish: Callable[["DataFrame"], _T]) -> tuple[_T, NDArray | int]:
    table, counts = make()
    return finish(table), counts


def _as_it_is(table: "DataFrame") -> "DataFrame":
    return table


class Table:
    """`make(at)` makes the rows of each of some `partitions`. Afterwards, `counts` is the sum of theirs.

    `first()` is one row with the columns' types.
    """

    def __init__(
        self, data: NumberedSource, make: Callable[[int], Make], partitions: Sequence[int],
        first: Callable[[], "DataFrame"],
    ) -> None:  # fmt: skip
        self._data, self._make, self._partitions, self._first = data, make, partitions, first
        self.counts: NDArray = np.zeros(1, np.int64)

    def _pieces(self, finish: Callable[[int], Callable[["DataFrame"], _T]]) -> Iterator[_T]:
        def task(number: int) -> tuple[object, ...]:
            return self._make(self._partitions[number]), finish(number)

        for result, counts in each_in_order(self._data.run, "table", _finished, task, len(self._partitions)):
            self.counts = self.counts + counts
            yield result

    def gather(self) -> "DataFrame":
        from pandas import concat

        return concat(list(self._pieces(lambda _: _as_it_is)), ignore_index=True)

    def write(self, rows: int, output: Location, overwrite: bool) -> None:
        write_pieces(self._data.cluster, self._pieces, self._first(), rows, output, overwrite)
