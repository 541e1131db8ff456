"""What `evaluate` does with quantizers of plain vectors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from numpy.typing import NDArray

from dvq.api.support.arguments import Data, MeasureLike
from dvq.api.support.data import read_queries
from dvq.api.support.models import NamedModel, distortion_for
from dvq.engine import Run, connect
from dvq.engine.arrays import is_in_memory, open_data
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.readers.base import VectorSource, say_read
from dvq.readers.reading import Components, Reading
from dvq.report.vectors import VectorEvaluation, measure_vectors
from dvq.storage.locations import Location, redact
from dvq.storage.model import StoredModel
from dvq.storage.outputs import write_bytes

_MAPPED_MODELS = 12  # Each map takes a pass over the cube.


class _Prepared(NamedTuple):
    name: str
    model: StoredModel
    distortion: Distortion
    source: VectorSource
    queries: NDArray | None


def evaluate_vectors(
    data: Data,
    models: Sequence[NamedModel],
    reading: Reading,
    queries: Data | None,
    measure: MeasureLike | None,
    page: Location | None,
    scheduler: str | None,
    workers: int | None,
    overwrite: bool,
) -> VectorEvaluation:
    prepared = []
    for name, model, own in models:
        # Each model picks its own columns, by name.
        source = open_data(data, reading=replace(reading, like=Components.from_settings(model.settings)))
        if not isinstance(source, VectorSource):
            raise InputError(f"{name} was trained on plain vectors, and the data is pictures")
        if source.shape[1] != (width := model.settings["width"]):
            raise InputError(
                f"the vectors have {source.shape[1]} components, and those of {name} have {width}"
            )
        distortion = distortion_for(model, own, measure)
        asked = None if queries is None else read_queries(queries, source, reading, distortion)
        prepared.append(_Prepared(name, model, distortion, source, asked))
    with connect(scheduler, workers, dashboard=False, in_memory=is_in_memory(source)) as cluster:
        measured = [measure_vectors(*each, Run("evaluate", cluster)) for each in prepared]
        cubes = [] if page is None else _cubes(prepared, Run("report", cluster))
    source = prepared[0].source
    say_read(source, source.shape[0] - measured[0].figures["vectors"])
    searched = queries is not None
    if page is not None:
        from dvq.report.page.vectors import render

        text = render(measured, [each.model for each in models], source, cubes, searched)
        write_bytes(page, text, overwrite)
    return VectorEvaluation(
        "vectors", [dict(each.figures) for each in measured], None if page is None else redact(page), searched
    )


def _cubes(prepared: Sequence[_Prepared], run: Run) -> list[dict[str, object]]:
    """The map and the profiles under the first few models, if the data is a cube."""
    if not all(each.source.grid and each.source.components.is_cube for each in prepared):
        return []
    from dvq.report.cubes import cube_cells
    from dvq.report.page.cubes import drawn_cube

    first = prepared[:_MAPPED_MODELS]
    return [drawn_cube(cube_cells(each.model, each.distortion, each.source, run)) for each in first]
