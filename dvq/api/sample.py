"""Draw the same number of rows from each cell."""

from dataclasses import dataclass
from typing import Any

from dvq.api.support.arguments import Data, ModelLike
from dvq.api.support.clustered import Clustered
from dvq.checked import checked
from dvq.curation.ranking import Pick, ShownColumns, even_quotas
from dvq.curation.tables import check_not_an_input, check_table
from dvq.datasets.training_set import vector_starts
from dvq.design.options import Positive, Seed
from dvq.engine import Run, run_on_cluster
from dvq.engine.arrays import is_in_memory
from dvq.engine.lock import sole_writer
from dvq.errors import InputError
from dvq.readers.base import counted
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location, redact


@dataclass(frozen=True)
class Drawn:
    """What `sample` wrote."""

    rows: int
    cells: int
    most: int  # From one cell.
    exhausted: int  # The cells that gave all their rows.
    output: str

    def __str__(self) -> str:
        text = (
            f"{counted(self.rows, 'row')} from {counted(self.cells, 'cell')}, at most {self.most:,} from each"
        )
        return (
            text
            + f"; {counted(self.exhausted, 'cell')} had no more" * bool(self.exhausted)
            + f"\ntable: {self.output}"
        )


@checked
@sole_writer
def sample(
    data: Data,
    model: ModelLike,
    output: Location | None = None,
    *,
    n: Positive,
    pick: Pick = "random",
    seed: Seed = 0,
    show: Names = None,
    id: Names = None,
    column: Names = None,
    variable: Names = None,
    features: Names = None,
    missing: Missing = None,
    order: Order = None,
    width: Width = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Any:
    """Exactly `n` rows. Each cell gives the same number, to within one, or all that it has.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Columns, variables and features are matched with the model's by name.
    model : Model, location, array of shape (k, d), or fitted estimator
        It must give each row one label.
    output : location, optional
        A ``.parquet``, ``.csv`` or ``.tsv`` table.
    n : int
        How many rows to draw.
    pick : {"random", "near", "far"}
        Which rows of a cell: any, the nearest to its centre, or the farthest.
    seed : int
        The same seed gives the same rows.
    show : str or list of str, optional
        Columns of the data to copy into the table.
    id : str or list of str, optional
        The columns that name each row. By default, those named as ids.
    column, variable, features, missing, order, width
        How vectors are read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    DataFrame
        The rows in the data's order, with their ids and `label`. With an `output`, a summary to print.

    Examples
    --------
    >>> dvq.sample(np.array([[0], [1], [2], [3], [9]]), np.array([[1], [10]]), n=2, pick="near")
       row  label
    0    1      0
    1    4      1
    """
    check_table(output, overwrite)
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    cells = Clustered.of(data, model, reading, "sample")
    check_not_an_input(output, cells.source)
    shown = ShownColumns.of(cells.source, names(show, "show"), ["label"])
    _check_count(n, int(vector_starts(cells.source, cells.label.distortion.layout)[-1]), "row")

    def work(run: Run) -> object:
        ranking = cells.ranking(run, pick, seed)
        _check_count(n, int(ranking.sizes.sum()), "complete row")
        table, _ = ranking.choose(quotas := even_quotas(ranking.sizes, n, seed), shown, has_keys=False)
        if output is None:
            return table.gather()
        table.write(n, output, overwrite)
        exhausted = int(((quotas == ranking.sizes) & (quotas > 0)).sum())
        return Drawn(n, int((quotas > 0).sum()), int(quotas.max()), exhausted, redact(output))

    return run_on_cluster("sample", work, scheduler, workers, is_in_memory(cells.source))


def _check_count(n: int, count: int, noun: str) -> None:
    if n > count:
        raise InputError(f"n is {n:,}, and the data has only {counted(count, noun)}")
