"""Whatever a user gives as data, opened for a verb or for a model."""

from dataclasses import replace

from numpy.typing import NDArray

from dvq.api.support.arguments import Data
from dvq.datasets.training_set import Source, training_set
from dvq.engine import Cluster
from dvq.engine.arrays import open_data
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.readers.base import PictureSource, VectorSource, check_values, missing_rows
from dvq.readers.reading import Components, Reading
from dvq.schemes import codes_vectors
from dvq.storage.model import StoredModel

_MOST_QUERIES = 10_000  # Each is compared with every row.


def open_vectors(data: Data, reading: Reading, verb: str) -> VectorSource:
    """For the verbs that work on rows, and not on pictures."""
    if not isinstance(source := open_data(data, reading=reading), VectorSource):
        raise InputError(f"{verb} works on vectors, such as embeddings, and the data is pictures")
    return source


def source_for(data: Data, model: StoredModel, reading: Reading) -> Source:
    """Data as a model takes it: with its columns, or in grey. Refuses data of another form."""
    reading = replace(reading, like=Components.from_settings(model.settings))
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


def stored_components(source: VectorSource, reading: Reading) -> Components:
    """What a model keeps of its data's components. The name of a file's only array would mean nothing."""
    found = source.components
    is_telling = found.is_cube or reading.variable or len(found.variables) > 1
    return found if is_telling else replace(found, variables={})


def surveyed(
    cluster: Cluster, source: Source, distortion: Distortion, weights: VectorSource | None = None
) -> Distortion:
    """A measure that learns from the data, once it has."""
    if not distortion.needs_survey:
        return distortion
    with training_set(cluster, source, distortion, weights) as training:
        return training.distortion


def read_queries(queries: Data, like: VectorSource, reading: Reading, distortion: Distortion) -> NDArray:
    """The first of a user's queries, in the search space. They are read as the data was, if they can be."""
    try:
        try:
            source = open_data(queries, reading=replace(reading, like=like.components, ids=()))
        except InputError:
            if not (reading.column or reading.variable or reading.features):
                raise
            source = open_data(queries)  # A plain array, for data that came from a table.
        if not isinstance(source, VectorSource):
            raise InputError("they must be vectors, not pictures")
        if source.shape[1] != distortion.width:
            raise InputError(f"they have {source.shape[1]} components, and the data has {distortion.width}")
        rows = source.read(0, min(source.shape[0], _MOST_QUERIES))
        rows = rows[~missing] if source.skips and (missing := missing_rows(rows)) is not None else rows
        check_values(rows, source, 0)
    except InputError as error:
        raise InputError(f"the queries: {error}") from None
    return distortion.vectors(rows).rows
