"""Copying pictures or vectors into a store, in parallel."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dvq.checked import checked
from dvq.engine.arrays import open_data
from dvq.engine.backends.connect import connect
from dvq.engine.run import Run
from dvq.readers.base import counted
from dvq.readers.store import write_store
from dvq.storage.locations import redact
from dvq.storage.outputs import check_output, new_group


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
def ingest(
    sources: Any,
    output: str | Path,
    *,
    grey: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Ingested:
    """Gather pictures or vectors into a zarr store, which training then reads without decoding.

    `sources` is a path or URL of a file, a folder or a zarr array, a list of those, or a 2-D NumPy, zarr,
    Dask or xarray array. `grey` keeps only the luma of pictures.
    """
    check_output(output, overwrite)
    source = open_data(sources, grey)
    # The cluster is inside the draft, so that local tasks have ended before a failed draft is removed.
    with new_group(output, overwrite) as draft, connect(scheduler, workers, dashboard=False) as cluster:
        cluster.require([*source.locations, draft])
        write_store(source, draft, partial(Run("ingest", cluster).map, "copying"))
    return Ingested(redact(output), str(source), source.skipped)
