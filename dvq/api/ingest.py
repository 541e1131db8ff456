"""Copying pictures or vectors into a store, in parallel."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dvq.api.support.arguments import Data
from dvq.checked import checked
from dvq.engine.arrays import is_in_memory, open_data
from dvq.engine.backends.connect import connect
from dvq.engine.lock import sole_writer
from dvq.engine.run import Run
from dvq.readers.base import say_read
from dvq.readers.reading import Missing, Names, Order, Reading, Width, counted, names
from dvq.storage.locations import redact
from dvq.storage.outputs import check_output, new_group
from dvq.writers.ingestion import write_store


@dataclass(frozen=True)
class Ingested:
    """What `ingest` wrote."""

    output: str
    contents: str  # in words
    skipped: int  # other files in the folders given

    def __str__(self) -> str:
        note = f"; skipped {counted(self.skipped, 'other file')}" if self.skipped else ""
        return f"{self.output}: {self.contents}{note}"


@checked
@sole_writer
def ingest(
    sources: Data,
    output: str | Path,
    *,
    grey: bool = False,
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
) -> Ingested:
    """Gather pictures or vectors into a zarr store, which training then reads without decoding.

    Parameters
    ----------
    sources : location, list of locations, array, data frame, DataArray or Dataset
        Files, folders, patterns or zarr hierarchies; docs/inputs.md lists the formats.
    output : location
        Where to write the store.
    grey : bool
        Keep only the luma of pictures.
    id : str or list of str, optional
        The columns that name each row, which the store keeps. By default, those named as ids.
    column, variable, features, missing, order, width
        How vectors are read. A row that is skipped keeps its place in the store, masked.
    scheduler : str, optional
        The address of a Dask scheduler.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    Ingested
        With `output`, `contents` in words, and the number of other files `skipped`.

    Examples
    --------
    >>> print(dvq.ingest(np.arange(12.0), "rows.zarr", width=3))
    rows.zarr: 4 vectors of 3 components, float64
    """
    check_output(output, overwrite)
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    source = open_data(sources, grey, reading=reading)
    # The cluster is inside the draft, so that local tasks have ended before a failed draft is removed.
    with (
        new_group(output, overwrite) as draft,
        connect(scheduler, workers, dashboard=False, in_memory=is_in_memory(source)) as cluster,
    ):
        cluster.require([*source.locations, draft.address])
        masked = write_store(source, draft, partial(Run("ingest", cluster).map, "copying"))
    say_read(source, masked)
    return Ingested(redact(output), str(source), source.skipped)
