"""Find the rows that duplicate earlier ones."""

import logging
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

from dvq.api.support.arguments import Data
from dvq.api.support.data import open_vectors
from dvq.checked import checked
from dvq.curation.duplicates.compare import MeasureName, Threshold
from dvq.curation.duplicates.search import find_matches
from dvq.curation.duplicates.table import duplicates_table, estimated_recall
from dvq.curation.tables import check_not_an_input, check_table
from dvq.datasets.numbered import NumberedSource
from dvq.design.options import Seed
from dvq.engine import Run, run_on_cluster
from dvq.engine.arrays import is_in_memory
from dvq.engine.lock import sole_writer
from dvq.errors import DvqWarning, InputError
from dvq.measures import Distortion
from dvq.readers.base import VectorSource, counted, say_read
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location, redact

_PROMISED_RECALL = 0.99  # Below what the manual promises, the user is warned.


@dataclass(frozen=True)
class Duplicates:
    """What `dedup` found."""

    rows: int
    dropped: int
    recall: float  # An estimate of the share of the true duplicates that were found.
    threshold: str
    output: str | None

    def __str__(self) -> str:
        found = f"{self.dropped:,} of {counted(self.rows, 'row')} dropped, at {self.threshold}"
        recall = f"estimated recall: {math.floor(1000 * self.recall) / 10:g}%"
        return "\n".join([found, recall, *[f"table: {self.output}"] * bool(self.output)])


@checked
@sole_writer
def dedup(
    data: Data,
    output: Location | None = None,
    *,
    threshold: float | None = None,
    against: Data | None = None,
    measure: MeasureName = "cosine",
    seed: Seed = 0,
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
    """Mark each row that an earlier row, kept or not, is at least as similar to as the threshold.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Vectors.
    output : location, optional
        A ``.parquet``, ``.csv`` or ``.tsv`` table.
    threshold : float, optional
        The least cosine of two duplicates, 0.95 by default. Under "l2", their greatest distance.
    against : as `data`, optional
        Take these as the earlier rows, and compare no two rows of `data`.
    measure : {"cosine", "l2"}
        How similar two rows are.
    seed : int
        For the cells in which rows are compared. Another seed misses other duplicates.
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
        Every row, in order: its ids, `keep`, `duplicate_of` and `similarity`. ``attrs["recall"]`` estimates
        the share of the duplicates that were found. With an `output`, only `rows`, `dropped` and `recall`.

    Examples
    --------
    >>> dvq.dedup(np.array([[3, 4], [4, -3], [8, 6]]), threshold=0.95).round(2)
       row   keep  duplicate_of  similarity
    0    0   True          <NA>         NaN
    1    1   True          <NA>         NaN
    2    2  False             0        0.96
    """
    limit = Threshold.of(measure, threshold)
    check_table(output, overwrite)
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    sources = [open_vectors(data, reading, "dedup")]
    if against is not None:
        sources.insert(0, _other(against, reading, sources[0]))
    check_not_an_input(output, *sources)

    def work(run: Run) -> object:
        plain = Distortion.parse(None, sources[0].shape[1])
        numbered = [NumberedSource(run, source, plain) for source in sources]
        matches = find_matches(numbered, limit, seed)
        for source, survey in reversed(list(zip(sources, matches.surveys, strict=True))):
            say_read(source, survey.missing)
        table, count, frame = duplicates_table(numbered, matches), numbered[-1].count, None
        if output is None:
            frame = table.gather()
        else:
            table.write(count, output, overwrite)
        recall = estimated_recall(table.counts, matches.plan.recalls)
        _warn(recall, matches.surveys[-1].zeros)
        result = Duplicates(
            count, int(table.counts.sum()), recall, str(limit), redact(output) if output else None
        )
        if frame is None:
            return result
        logging.getLogger("dvq").info("%s", result)
        frame.attrs["recall"] = recall
        return frame

    return run_on_cluster("dedup", work, scheduler, workers, is_in_memory(sources[-1]))


def check_dedup(measure: MeasureName, threshold: float | None, **_: object) -> None:
    """The refusals that need no data."""
    Threshold.of(measure, threshold)


def _other(against: Data, reading: Reading, source: VectorSource) -> VectorSource:
    """Its columns are matched with the data's by name, as a model's are."""
    try:
        # A lone column of whole vectors may have any name.
        like = Components() if len(source.components.columns) == 1 else source.components
        like = replace(like, width=source.shape[1])
        other = open_vectors(against, replace(reading, like=like), "dedup")
    except InputError as error:
        raise type(error)(f"against: {error}") from None
    if other.shape[1] != source.shape[1]:
        raise InputError(
            f"the vectors have {source.shape[1]} components, and those of against have {other.shape[1]}"
        )
    return other


def _warn(recall: float, zeros: int) -> None:
    if zeros:
        message = f"kept {counted(zeros, 'row')} of zeros: those have no cosine with any other"
        warnings.warn(message, DvqWarning, stacklevel=2)
    if recall < _PROMISED_RECALL:
        message = (
            f"only about {recall:.0%} of the duplicates were found: at this threshold, they lie nearly as "
            "far apart as other rows do. A stricter one misses fewer, and another seed misses others"
        )
        warnings.warn(message, DvqWarning, stacklevel=2)
