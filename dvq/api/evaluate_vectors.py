"""What `evaluate` does with quantizers of plain vectors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dvq.api.queries import read_queries
from dvq.engine import Run, connect
from dvq.engine.arrays import is_in_memory, open_data
from dvq.errors import InputError
from dvq.quantizers.base import distortion_of
from dvq.readers.base import VectorSource, say_read
from dvq.readers.reading import Components, Reading
from dvq.report.vectors import VectorEvaluation, measure_vectors
from dvq.storage.locations import Location, redact
from dvq.storage.model import StoredModel
from dvq.storage.outputs import write_bytes

_MAPPED_MODELS = 12


def evaluate_vectors(
    data: Any,
    models: Sequence[tuple[str, StoredModel]],
    reading: Reading,
    queries: Any,
    measure: Any,
    page: Location | None,
    scheduler: str | None,
    workers: int | None,
    overwrite: bool,
) -> VectorEvaluation:
    prepared = []
    for name, model in models:
        # Each model picks its own columns, by name.
        source = open_data(data, reading=replace(reading, like=Components.from_settings(model.settings)))
        if not isinstance(source, VectorSource):
            raise InputError(f"{name} was trained on plain vectors, and the data is pictures")
        if source.shape[1] != (width := model.settings["width"]):
            raise InputError(
                f"the vectors have {source.shape[1]} components, and those of {name} have {width}"
            )
        distortion = distortion_of(model, measure)
        asked = None if queries is None else read_queries(queries, source, reading, distortion)
        prepared.append((name, model, distortion, source, asked))
    with connect(scheduler, workers, dashboard=False, in_memory=is_in_memory(source)) as cluster:
        measured = [measure_vectors(*each, Run("evaluate", cluster)) for each in prepared]
        cubes = [] if page is None else _cubes(prepared, Run("report", cluster))
    source = prepared[0][3]
    say_read(source, source.shape[0] - measured[0].figures["vectors"])
    searched = queries is not None
    if page is not None:
        from dvq.report.page.vectors import render

        text = render(measured, [model for _, model in models], source, cubes, searched)
        write_bytes(page, text.encode(), overwrite)
    return VectorEvaluation(
        "vectors", [each.figures for each in measured], None if page is None else redact(page), searched
    )


def _cubes(prepared: Sequence[Any], run: Run) -> list[Any]:
    """The map and the profiles under the first few models, if the data is a cube."""
    if not all(source.grid and source.components.is_cube for _, _, _, source, _ in prepared):
        return []
    from dvq.report.cubes import cube_cells
    from dvq.report.page.cubes import drawn_cube

    first = prepared[:_MAPPED_MODELS]
    return [drawn_cube(cube_cells(model, measure, source, run)) for _, model, measure, source, _ in first]
