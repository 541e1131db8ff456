"""Label each vector of a data set."""

from dataclasses import replace
from typing import Any

from dvq.api.codes import Labeller, check_constraints, labeller
from dvq.api.given import as_quantizer
from dvq.checked import checked
from dvq.datasets.training_set import Source
from dvq.design.options import EffortName, Positive
from dvq.engine import Run, connect
from dvq.engine.arrays import DaskRows, is_in_memory, open_data
from dvq.engine.lock import sole_writer
from dvq.errors import InputError
from dvq.labelling.labels import Labelled, Labelling, lazy_labels
from dvq.quantizers.base import distortion_of
from dvq.readers.base import PictureSource, VectorSource, say_read
from dvq.readers.reading import Components, Missing, Names, Order, Reading, Width, names
from dvq.schemes import codes_vectors
from dvq.storage import schema
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel
from dvq.storage.outputs import check_output
from dvq.writers.label_files import DISTANCE, check_format, write_labels


@checked
@sole_writer
def assign(
    data: Any,
    model: Any,
    output: Location | None = None,
    *,
    measure: Any = None,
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
    like = Components.from_settings(stored.settings)
    reading = Reading.of(column, variable, features, missing, order, width, like=like, ids=names(id, "id"))
    source = source_for(data, stored, reading)
    distortion = own if own and measure is None else distortion_of(stored, measure)
    is_labelled = isinstance(source, VectorSource) and source.grid and hasattr(data, "coords")
    if output is not None:
        check_format(output, source, distance)
    is_lazy = is_labelled and output is None and balance is None and not unique and scheduler is None

    def work(run: Run) -> Any:
        label = labeller(run, source, stored, distortion, balance, unique, effort, top)
        far = replace(label, settled=None, grouped=None).distances if distance else None
        if is_lazy and isinstance(source, DaskRows):
            say_read(source)
            return on_grid(source, lazy_labels(source, distortion, label, far))
        labelling, found = Labelling(cluster, source, distortion, label, far), None
        if output is None:
            found = labelling.gather()
        else:
            write_labels(labelling, output, overwrite)
        say_read(source, labelling.missing)
        if found is None:
            return None
        return on_grid(source, found) if is_labelled else tuple(found) if distance else found.labels

    with connect(scheduler, workers, dashboard=False, in_memory=is_in_memory(source)) as cluster:
        run = Run("assign", cluster)
        return run.retry_on_loss(lambda: work(run))


def lazy_codes(array: Any, model: StoredModel) -> Any:
    """The codes of a Dask array, which may be masked, or of a Dask frame, as a Dask array."""
    source = source_for(array, model, Reading(like=Components.from_settings(model.settings)))
    assert isinstance(source, DaskRows)
    distortion = distortion_of(model)
    return lazy_labels(source, distortion, Labeller.of(model, distortion)).labels


def on_grid(source: Any, found: Labelled) -> Any:
    """Labels as a DataArray on the source's grid; with distances, a Dataset."""
    labels = source.grid.labelled(found.labels, schema.LABELS, *[schema.SYMBOL] * (found.labels.ndim - 1))
    if found.distances is None:
        return labels
    distances = source.grid.labelled(found.distances, DISTANCE, *[schema.SYMBOL] * (found.distances.ndim - 1))
    return labels.to_dataset().assign({DISTANCE: distances})


def source_for(data: Any, model: StoredModel, reading: Reading) -> Source:
    source, layout, width = open_data(data, reading=reading), model.layout, model.settings["width"]
    if not isinstance(source, PictureSource):
        if not codes_vectors(model):
            raise InputError(f"a {model.settings['scheme']} model codes pictures, and the data is vectors")
        if source.shape[1] != width:
            origin = f"; they were read from {source.components}" if str(source.components) else ""
            advice = f"; --width {width} reads 1-D data as rows" if source.shape[1] == 1 else origin
            raise InputError(
                f"the vectors have {source.shape[1]} components, and the model's have {width}{advice}"
            )
        return source
    if layout is None:
        raise InputError("the model was trained on plain vectors, and the data is pictures")
    if source.dtype != layout.dtype:
        bits = 8 * source.dtype.itemsize, layout.peak.bit_length()
        raise InputError("the pictures have {} bits a sample, and the model has {}".format(*bits))
    return open_data(data, True, reading=reading) if source.shapes[:, 2].max() > layout.channels else source
