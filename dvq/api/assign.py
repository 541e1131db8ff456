"""Label each vector of a data set."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dvq.api.support.arguments import Data, MeasureLike, ModelLike
from dvq.api.support.codes import check_shape
from dvq.api.support.data import source_for
from dvq.api.support.labeller import Labeller, check_constraints, labeller
from dvq.api.support.models import as_quantizer, distortion_for
from dvq.checked import checked
from dvq.design.options import EffortName, Positive
from dvq.engine import Run, run_on_cluster
from dvq.engine.arrays import DaskRows, is_in_memory
from dvq.engine.lock import sole_writer
from dvq.errors import InputError
from dvq.labelling.labels import Labelled, Labelling, lazy_labels
from dvq.quantizers.base import distortion_of
from dvq.readers.base import VectorSource, say_read
from dvq.readers.reading import Missing, Names, Order, Reading, Width, names
from dvq.schemes import codes_vectors, vector_quantizer
from dvq.storage import schema
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel
from dvq.storage.outputs import check_output
from dvq.writers.label_files import DISTANCE, check_format, write_labels

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

    from dvq.readers.cubes.grid import Grid


@checked
@sole_writer
def assign(
    data: Data,
    model: ModelLike,
    output: Location | None = None,
    *,
    measure: MeasureLike | None = None,
    balance: float | None = None,
    unique: bool = False,
    top: Positive | None = None,
    effort: EffortName = "default",
    distance: bool = False,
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
    """The code of each vector, or of each block of some pictures, row by row.

    Parameters
    ----------
    data : location, list of locations, array, data frame, DataArray or Dataset
        Columns, variables and features are matched with the model's by name.
    model : Model, location, array of shape (k, d), or fitted estimator
        A location is that of a model, or of a file of centres such as ``centres.npy``.
    output : location, optional
        ``.csv``, ``.tsv`` or ``.parquet`` for a table with each row's ids; ``.npy``; ``.nc``; ``.tif`` for
        the map of a raster; any other name for a zarr group.
    measure : str, array, callable or list, optional
        Instead of the model's own.
    balance : float, optional
        Give no codeword more than ``ceil(balance * n / k)`` rows.
    unique : bool
        Give every row a different code.
    top : int, optional
        Give each row its `top` nearest cells, the nearest first. They are exact at any `effort`.
    effort : {"fast", "default", "best"}
        "fast" gives approximate labels from a memoryless model of 1,024 codewords or more: over 99% are the
        nearest. Otherwise labels are exact.
    distance : bool
        Also give each vector's distance from what its code stands for, under the measure.
    id : str or list of str, optional
        The columns that name each row in a table of labels. By default, those named as ids.
    column, variable, features, missing, order, width
        How the data is read; see docs/inputs.md.
    scheduler : str, optional
        The address of a Dask scheduler.
    workers : int, optional
        How many local threads to use.
    overwrite : bool
        Replace an output that exists.

    Returns
    -------
    array of shape (n,), or (n, s) if the scheme has several symbols, or (n, top)
        A row that was skipped has -1. With `distance`, the labels and the distances. xarray's objects give
        a DataArray, or with `distance` a Dataset, which is lazy if they are. With an `output`, None.

    Examples
    --------
    >>> centres = np.array([[0.0, 0], [10, 0]])
    >>> dvq.assign(np.array([[9, 0], [np.nan, 1], [3, 4]]), centres, missing="skip", distance=True)
    (array([ 1, -1,  0], dtype=int32), array([ 1., nan,  5.]))
    """
    stored, own = as_quantizer(model)
    check_constraints(stored, balance, unique, top)
    if distance and not codes_vectors(stored):
        raise InputError(f"a {stored.settings['scheme']} model gives no distance for a block on its own")
    if output is not None:
        check_output(output, overwrite)
    reading = Reading.of(column, variable, features, missing, order, width, ids=names(id, "id"))
    source = source_for(data, stored, reading)
    distortion = distortion_for(stored, own, measure)
    grid = source.grid if isinstance(source, VectorSource) and hasattr(data, "coords") else None
    if output is not None:
        check_format(output, source, distance)
    is_lazy = output is None and balance is None and not unique and scheduler is None

    def work(run: Run) -> object:
        label = labeller(run, source, stored, distortion, balance, unique, effort, top)
        distances = replace(label, settled=None, grouped=None).distances if distance else None
        if grid and is_lazy and isinstance(source, DaskRows):
            say_read(source)
            return _on_grid(grid, lazy_labels(source, distortion, label, distances))
        labelling, found = Labelling(run.cluster, source, distortion, label, distances), None
        if output is None:
            found = labelling.gather()
        else:
            write_labels(labelling, output, overwrite)
        say_read(source, labelling.missing)
        if found is None:
            return None
        return _on_grid(grid, found) if grid else tuple(found) if distance else found.labels

    return run_on_cluster("assign", work, scheduler, workers, is_in_memory(source))


def lazy_codes(array: Data, model: StoredModel) -> object:
    """The codes of a Dask array, which may be masked, or of a Dask frame, as a Dask array."""
    vector_quantizer(model)
    if not hasattr(array, "columns") and not model.settings.get("cube"):
        check_shape(getattr(array, "shape", ()), model.settings["width"], "vectors")
    source = source_for(array, model, Reading())
    assert isinstance(source, DaskRows)
    distortion = distortion_of(model)
    return lazy_labels(source, distortion, Labeller.of(model, distortion)).labels


def _on_grid(grid: "Grid", found: Labelled) -> "DataArray | Dataset":
    """Labels as a DataArray on a cube's grid; with distances, a Dataset."""
    labels = grid.labelled(found.labels, schema.LABELS, *[schema.SYMBOL] * (found.labels.ndim - 1))
    if found.distances is None:
        return labels
    distances = grid.labelled(found.distances, DISTANCE, *[schema.SYMBOL] * (found.distances.ndim - 1))
    return labels.to_dataset().assign({DISTANCE: distances})
