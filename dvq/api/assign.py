"""Label each vector of a data set."""

from typing import Any

from numpy.typing import NDArray

from dvq.api.codes import check_constraints, labeller
from dvq.api.model import Model
from dvq.checked import checked
from dvq.design.labels import gather_labels, write_labels
from dvq.design.training_set import Source
from dvq.engine import connect
from dvq.engine.arrays import open_data
from dvq.errors import InputError
from dvq.pictures.schemes import codes_vectors
from dvq.quantizers.base import distortion_of
from dvq.readers.base import PictureSource
from dvq.storage.locations import Location, suffix
from dvq.storage.model import StoredModel, as_model
from dvq.storage.outputs import check_output, write_npy


@checked
def assign(
    data: Any,
    model: Model | Location,
    output: Location | None = None,
    *,
    measure: Any = None,
    balance: float | None = None,
    unique: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> NDArray | None:
    """The index of each vector's codeword, or of each block's, picture by picture and row by row.

    The labels are returned, or else written to `output`: a .npy file or, for any other name, a zarr group.
    They have a column for each symbol if the model's scheme has several.
    """
    stored = as_model(model, "quantizer")
    check_constraints(stored, balance, unique)
    if output is not None:
        check_output(output, overwrite)
    source, distortion = _source(data, stored), distortion_of(stored, measure)
    with connect(scheduler, workers, dashboard=False) as cluster:
        label = labeller(cluster, source, stored, distortion, balance, unique)
        if output is not None and suffix(output) != ".npy":
            write_labels(cluster, source, distortion, label, output, overwrite)
            return None
        labels = gather_labels(cluster, source, distortion, label)
    if output is None:
        return labels
    write_npy(output, labels, overwrite)
    return None


def _source(data: Any, model: StoredModel) -> Source:
    source, layout, width = open_data(data), model.layout, model.settings["width"]
    if not isinstance(source, PictureSource):
        if not codes_vectors(model):
            raise InputError(f"a {model.settings['scheme']} model codes pictures, and the data is vectors")
        if source.shape[1] != width:
            raise InputError(f"the vectors have {source.shape[1]} components, and the model's have {width}")
        return source
    if layout is None:
        raise InputError("the model was trained on plain vectors, and the data is pictures")
    if source.dtype != layout.dtype:
        bits = 8 * source.dtype.itemsize, layout.peak.bit_length()
        raise InputError("the pictures have {} bits a sample, and the model has {}".format(*bits))
    return open_data(data, grey=True) if source.shapes[:, 2].max() > layout.channels else source
