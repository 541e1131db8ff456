"""What each cell holds, as text and as JSON."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dvq.curation.ranking import Ranking, ShownColumns
from dvq.measures import Batch
from dvq.readers.base import counted
from dvq.report.results import Row, number, printable
from dvq.types import Json

_LONGEST_TEXT = 100  # characters of one value on a terminal


@dataclass(frozen=True)
class Cell:
    label: int
    size: int
    error: float | None  # The mean squared distance of its rows from its centre.
    nearest: int | None  # The label of the nearest other centre.
    nearest_distance: float | None
    rows: list[dict[str, Any]]  # The most central first: its ids, the shown columns and its `distance`.


def cut_short(value: object, longest: int) -> str:
    """A value as one line, in which nothing can steer a terminal."""
    text = "-" if value is None else str(value)
    return printable(text[:longest]) + "…" * (len(text) > longest)


@dataclass(frozen=True, repr=False)
class Description:
    """`cells` are in the order of their labels."""

    cells: list[Cell]
    report: str | None = None

    @property
    def vectors(self) -> int:
        return sum(cell.size for cell in self.cells)

    @property
    def error(self) -> float:
        return math.fsum(cell.size * (cell.error or 0) for cell in self.cells) / self.vectors

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        cells = [asdict(cell) for cell in self.cells]
        return {"vectors": self.vectors, "error": self.error, "cells": cells, "report": self.report}

    def __repr__(self) -> str:
        count = self.vectors
        lines = [f"{counted(count, 'row')} in {counted(len(self.cells), 'cell')}, error {self.error:.4g}"]
        for cell in self.cells:
            figures = [f"{counted(cell.size, 'row')} ({cell.size / count:.1%})"]
            figures += [] if cell.error is None else [f"error {cell.error:.4g}"]
            figures += [] if cell.nearest is None else [f"nearest cell {cell.nearest}"]
            lines += ["", f"cell {cell.label}: {', '.join(figures)}", *_lines(cell.rows)]
        return "\n".join(lines + ["", f"report: {self.report}"] * (self.report is not None))


def _lines(rows: Sequence[Row]) -> list[str]:
    if not rows:
        return []
    names = ["distance", *(name for name in rows[0] if name != "distance")]
    distances = [number(row, "distance") for row in rows]
    rows = [{**row, "distance": x and float(f"{x:.4g}")} for row, x in zip(rows, distances, strict=True)]
    lines = [
        [cut_short(x, _LONGEST_TEXT) for x in line] for line in [names, *(map(r.get, names) for r in rows)]
    ]
    widths = [max(map(len, texts)) for texts in zip(*lines, strict=True)]
    return ["  ".join(["", *map(str.ljust, line, widths)]).rstrip() for line in lines]


def _as_json(value: object) -> Json:
    """As JSON can hold it."""
    from pandas import isna

    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_as_json(item) for item in value]
    if isinstance(value, np.number | np.bool):
        value = value.item()
    if isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    if isinstance(value, str | int | float):
        return value
    return value.hex() if isinstance(value, bytes) else str(value)


def _nearest_others(centres: NDArray) -> list[tuple[int | None, float | None]]:
    if len(centres) == 1:
        return [(None, None)]
    labels, squares = Batch(centres).vectors(prune=False).nearest_few(centres, 2)
    # Of equal centres, the first is the nearest to all.
    others = np.where(labels[:, 0] == np.arange(len(centres)), labels[:, 1], labels[:, 0])
    return list(zip(others.tolist(), np.sqrt(squares[:, 1]).tolist(), strict=True))


def describe_cells(
    ranking: Ranking, centres: NDArray, examples: int, shown: ShownColumns | None
) -> list[Cell]:
    """`ranking` has the nearest rows first, and `centres` are in the search space."""
    quotas = np.minimum(ranking.sizes, min(examples, int(ranking.sizes.max())))
    table, squares = ranking.choose(quotas, shown, has_keys=True)
    rows: list[list[dict[str, Json]]] = [[] for _ in centres]
    for row in table.gather().sort_values("distance", kind="stable").to_dict("records"):
        label = row.pop("label")
        rows[label].append({str(key): _as_json(value) for key, value in row.items()})
    figures = zip(ranking.sizes.tolist(), squares.tolist(), _nearest_others(centres), strict=True)
    return [
        Cell(label, size, error / size if size else None, *nearest, rows[label])
        for label, (size, error, nearest) in enumerate(figures)
    ]
