"""Write the data as Parquet, with a folder for each cell."""

from dataclasses import dataclass

import numpy as np

from dvq.api.support.arguments import Data, ModelLike
from dvq.api.support.clustered import Clustered
from dvq.api.support.data import open_vectors
from dvq.checked import checked
from dvq.curation.folders import write_cells, write_kept
from dvq.curation.keep import KeepColumn
from dvq.datasets.numbered import NumberedSource
from dvq.engine import Run, run_on_cluster
from dvq.engine.arrays import is_in_memory
from dvq.engine.lock import sole_writer
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.optional_packages import optional
from dvq.readers.base import VectorSource, counted, say_read
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location, redact
from dvq.storage.outputs import check_output
from dvq.storage.resolve import resolve
from dvq.storage.tables import new_parts


@dataclass(frozen=True)
class Split:
    """What `split` wrote."""

    rows: int
    folders: int
    output: str

    def __str__(self) -> str:
        folders = f" in {counted(self.folders, 'folder')}" * bool(self.folders)
        return f"{counted(self.rows, 'row')}{folders}: {self.output}"


@checked
@sole_writer
def split(
    data: Data,
    model: ModelLike | None = None,
    output: Location | None = None,
    *,
    keep: Data | None = None,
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
) -> Split:
    """Write all the columns of `data` as ``output/label=7/part-000000.parquet`` and so on.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Columns, variables and features are matched with the model's by name.
    model : Model, location, array of shape (k, d), or fitted estimator
        It must give each row one label.
        With none, the rows to `keep` are written in their order, into one folder.
    output : location
        The folder. Data that is no table gets its ids and the column `vector`.
    keep : location or data frame, optional
        The table that `dedup` made of this data. Only the rows that it keeps are written.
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
    Split
        A summary to print, with the numbers of `rows` and `folders`.

    Examples
    --------
    >>> print(dvq.split(np.array([[0], [1], [9]]), np.array([[1], [10]]), "cells"))
    3 rows in 2 folders: cells
    """
    check_split(model, output, keep)
    assert output is not None
    optional("pyarrow.parquet", "parquet", redact(output))
    check_output(output, overwrite)
    if (target := resolve(output)).exists() and not target.is_folder():
        raise InputError(f"cannot write the folder {redact(output)}: it is a file")
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    cells = None if model is None else Clustered.of(data, model, reading, "split")
    source = cells.source if cells else open_vectors(data, reading, "split")
    if not isinstance(source, VectorSource):
        raise InputError("split works on vectors, such as embeddings, and the data is pictures")
    keeping = None if keep is None else KeepColumn.of(keep, source)
    distortion = cells.label.distortion if cells else Distortion.parse(None, source.shape[1])

    def work(run: Run) -> Split:
        numbered = NumberedSource(run, source, distortion)
        with new_parts(output, overwrite) as draft:
            run.cluster.require([draft.address, *(keeping.source.locations if keeping else ())])
            if cells:
                sizes, skipped = write_cells(numbered, cells.label, cells.k, keeping, draft)
                rows, folders = int(sizes.sum()), int(np.count_nonzero(sizes))
            else:
                assert keeping is not None
                rows, folders, skipped = write_kept(numbered, keeping, draft), 0, 0
            say_read(source, skipped)
        return Split(rows, folders, redact(output))

    return run_on_cluster("split", work, scheduler, workers, is_in_memory(source))


def check_split(model: object, output: Location | None, keep: object, **_: object) -> None:
    """The refusals that need no data."""
    if model is None and keep is None:
        raise InputError("split needs a model, or a table of the rows to keep, or both")
    if output is None:
        raise InputError("split needs an output")
