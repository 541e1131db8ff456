"""See what each cell holds."""

from dvq.api.support.arguments import Data, ModelLike
from dvq.api.support.clustered import Clustered
from dvq.api.support.reports import checked_page
from dvq.checked import checked
from dvq.curation.description import Cell, Description, describe_cells
from dvq.curation.ranking import ShownColumns
from dvq.design.options import Positive
from dvq.engine import Run, run_on_cluster
from dvq.engine.arrays import is_in_memory
from dvq.readers.base import VectorSource, what_was_read
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.storage.locations import Location, redact
from dvq.storage.outputs import write_bytes


@checked
def describe(
    data: Data,
    model: ModelLike,
    *,
    show: Names = None,
    examples: Positive = 5,
    report: Location | None = None,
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
) -> Description:
    """Each cell's size, its error, its nearest other cell, and its most central rows.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Columns, variables and features are matched with the model's by name.
    model : Model, location, array of shape (k, d), or fitted estimator
        It must give each row one label.
    show : str or list of str, optional
        Columns of the data to show for those rows, such as their text.
    examples : int
        How many rows of each cell to show.
    report : location, optional
        A folder for ``index.html``, a page with a map of the cells.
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
    Description
        It prints as text. Each of its `cells` has a `label`, `size`, `error`, `nearest`, `nearest_distance`
        and `rows`. `as_dict()` is what ``--json`` prints.

    Examples
    --------
    >>> dvq.describe(np.array([[0], [1], [2], [9]]), np.array([[1], [10]]), examples=1).cells[1]
    Cell(label=1, size=1, error=1.0, nearest=0, nearest_distance=9.0, rows=[{'row': 3, 'distance': 1.0}])
    """
    page = checked_page(report, overwrite)
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    cells = Clustered.of(data, model, reading, "describe")
    shown = ShownColumns.of(cells.source, names(show, "show"), ["label", "distance"])
    centres = cells.label.distortion.forward(cells.label.model.codebook)

    def work(run: Run) -> list[Cell]:
        return describe_cells(cells.ranking(run, "near"), centres, examples, shown)

    found = run_on_cluster("describe", work, scheduler, workers, is_in_memory(cells.source))
    description = Description(found, None if page is None else redact(page))
    if page is not None:
        from dvq.curation.pages.cells import cells_page

        skipped = cells.source.shape[0] - description.vectors if isinstance(cells.source, VectorSource) else 0
        titles = list(shown.titles.values()) if shown else []
        html = cells_page(description, centres, what_was_read(cells.source, skipped), titles)
        write_bytes(page, html, overwrite)
    return description
