"""An evaluation on vectors as one HTML page."""

from collections.abc import Sequence

import matplotlib
import numpy as np

import dvq
from dvq.engine.dashboard.figures import spread
from dvq.readers.base import VectorSource, what_was_read
from dvq.report.page import charts
from dvq.report.page.charts import chart_axes, chart_url, colour
from dvq.report.page.templates import template
from dvq.report.results import Row
from dvq.report.vectors import COLUMNS, SHORTLISTS, Measured
from dvq.storage.model import StoredModel

_DESCRIBED_MODELS, _DRAWN_SYMBOLS, _DRAWN_CELLS = 12, 16, 512


def render(
    measured: Sequence[Measured],
    models: Sequence[StoredModel],
    source: VectorSource,
    cubes: Sequence[Row] = (),
) -> str:
    rows = [each.figures for each in measured]
    designs = {
        at + 1: {
            "sizes": _cell_sizes(rows[at], at),
            "map": len(measured[at].rows) > 0 and _cell_map(measured[at]),
            "history": len(models[at].history) > 1 and charts.convergence(models[at].history, at),
        }
        for at in spread(list(range(len(rows))), _DESCRIBED_MODELS)
    }
    return template("vectors.html.jinja").render(
        version=dvq.__version__,
        models=rows,
        columns=COLUMNS,
        colours=[colour(at) for at in range(len(rows))],
        source=what_was_read(source, source.shape[0] - rows[0]["vectors"]),
        errors=len(rows) > 1 and _errors(rows),
        recalls=any(row["recall"] is not None for row in rows) and _recalls(rows),
        designs=designs,
        cubes=cubes,
    )


def _errors(rows: Sequence[Row]) -> str:
    with chart_axes(5.4, 3.7) as axes:
        places = [(row["bytes_per_vector"], row["error"]) for row in rows]
        axes.plot(*zip(*places, strict=True), ".", color="white")
        axes.set(xlabel="bytes a vector", ylabel="mean squared distance")
        axes.margins(0.1)
        axes.set_ylim(bottom=0)
        charts.number_points(axes, [(charts.Point(at + 1, at, {}), place) for at, place in enumerate(places)])
        return chart_url(axes)


def _recalls(rows: Sequence[Row]) -> str:
    with chart_axes(5.4, 3.7) as axes:
        ends = []
        for at, row in enumerate(rows):
            if shares := list(row["recall_by_shortlist"].values()):
                axes.plot(SHORTLISTS, shares, "o-", color=colour(at), markersize=4, clip_on=False)
                ends.append((charts.Point(at + 1, at, {}), (SHORTLISTS[0], shares[0])))
        axes.set(
            xlabel="rows in the shortlist",
            ylabel="share of the 10 true neighbours",
            ylim=(0, 1),
            xticks=SHORTLISTS,
        )
        charts.number_points(axes, ends)
        return chart_url(axes)


def _cell_sizes(row: Row, family: int) -> str:
    with chart_axes(4.6, 3.1) as axes:
        for at, sizes in enumerate(row["cell_sizes"][:_DRAWN_SYMBOLS]):
            ranks = np.unique(np.linspace(0, len(sizes) - 1, _DRAWN_CELLS).round().astype(int))
            style = {"linewidth": 0.8, "alpha": 0.45} if at else {"linewidth": 2}
            axes.stairs(
                np.sort(sizes)[::-1][ranks],
                [*ranks, len(sizes)],
                baseline=None,
                color=colour(family),
                **style,
            )
        axes.axhline(np.mean(row["cell_sizes"][0]), color="black", linewidth=0.8, linestyle="--")
        axes.set(xlabel="cells, largest first", ylabel="vectors")
        axes.set_ylim(bottom=0)
        return chart_url(axes)


def _cell_map(measured: Measured) -> str:
    """A sample by its cells, on the two axes along which the cells' centres differ most."""
    rows = measured.rows.astype(np.float64)
    _, cells, counts = np.unique(measured.cells, return_inverse=True, return_counts=True)
    np.add.at(centres := np.zeros((len(counts), rows.shape[1])), cells, rows)
    centres, labels = centres / counts[:, None], ("component 1", "component 2")
    if rows.shape[1] == 1:
        rows, centres = np.column_stack([rows, cells]), np.column_stack([centres, np.arange(len(counts))])
        labels = "value", "cell"
    elif rows.shape[1] > 2:
        from sklearn.utils.extmath import randomized_svd

        mean = rows.mean(axis=0)
        apart = (
            (centres - mean) * np.sqrt(counts)[:, None] if len(counts) > 2 else np.tile(rows - mean, (2, 1))
        )
        plane = randomized_svd(apart, 2, random_state=0)[2].T
        rows, centres, labels = (rows - mean) @ plane, (centres - mean) @ plane, ("first axis", "second axis")
    inks = matplotlib.colormaps["tab20"]((np.arange(len(counts)) * 7) % 20)
    with chart_axes(4.6, 3.1) as axes:
        axes.scatter(*rows.T, s=5, c=inks[cells], linewidths=0, alpha=0.7, rasterized=True)
        areas = counts / counts.mean() * min(40, 2500 / len(counts))
        axes.scatter(*centres.T, s=areas, c=inks, edgecolors="black", linewidths=0.5, rasterized=True)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.grid(False)
        return chart_url(axes, dpi=200)
