"""An evaluation on vectors as one HTML page."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from numpy.typing import NDArray

from dvq.engine.blas import one_blas_thread
from dvq.engine.dashboard.figures import mosaic, spread
from dvq.readers.base import VectorSource, what_was_read
from dvq.report.page import charts
from dvq.report.page.charts import chart_axes, chart_url, colour
from dvq.report.page.templates import Shown, rendered
from dvq.report.results import short_names
from dvq.report.vectors import SHORTLISTS, Measured, VectorFigures, are_clusterings, vector_columns
from dvq.storage.model import StoredModel

_DESCRIBED_MODELS, _DRAWN_SYMBOLS, _DRAWN_CELLS = 12, 16, 512
_DRAWN_CENTRES, _PICTURE_SIDES = 100, range(6, 65)
_MOST_ROUGHNESS = 1.0  # The squared step from one row of pixels to the next, in variances. Noise has 2.


def render(
    measured: Sequence[Measured],
    models: Sequence[StoredModel],
    source: VectorSource,
    cubes: Sequence[Shown],
    searched: bool,
) -> bytes:
    rows = [each.figures for each in measured]
    designs = {
        at + 1: {
            "sizes": _cell_sizes(rows[at], at),
            "map": len(measured[at].rows) > 0 and _cell_map(measured[at]),
            "centres": rows[at]["clusters"] and _centres(models[at].codebook),
            "history": len(models[at].history) > 1 and charts.convergence(models[at].history, at),
        }
        for at in spread(list(range(len(rows))), _DESCRIBED_MODELS)
    }
    columns, clusterings = vector_columns(rows, searched), are_clusterings(rows)
    # Errors under two measures have different units, and their true neighbours differ.
    by_measure = defaultdict[str, dict[int, VectorFigures]](dict)
    for at, row in enumerate(rows):
        by_measure[row["measure"]][at] = row
    recalled = (searched or not clusterings) and any(row["recall"] is not None for row in rows)
    return rendered(
        "vectors.html.jinja",
        models=rows,
        names=short_names([row["model"] for row in rows]),
        columns=columns,
        clusterings=clusterings,
        colours=[colour(at) for at in range(len(rows))],
        source=what_was_read(source, source.shape[0] - rows[0]["vectors"]),
        errors={name: _errors(some, clusterings) for name, some in by_measure.items() if len(some) > 1},
        recalls={name: _recalls(some) for name, some in by_measure.items() if recalled},
        designs=designs,
        cubes=cubes,
    )


def _errors(rows: Mapping[int, VectorFigures], clusterings: bool) -> str:
    with chart_axes(5.4, 3.7) as axes:
        places = {
            at: (row["clusters"] or 0 if clusterings else row["bytes_per_vector"], row["error"])
            for at, row in rows.items()
        }
        axes.plot(*zip(*places.values(), strict=True), ".", color="white")
        axes.set(xlabel="clusters" if clusterings else "bytes a vector", ylabel="mean squared distance")
        axes.margins(0.1)
        axes.set_ylim(bottom=0)
        charts.number_points(axes, [(charts.Point(at + 1, at, {}), place) for at, place in places.items()])
        return chart_url(axes)


def _recalls(rows: Mapping[int, VectorFigures]) -> str:
    with chart_axes(5.4, 3.7) as axes:
        ends = []
        for at, row in rows.items():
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


def _centres(codebook: NDArray) -> Shown | None:
    """A mosaic of centres that fold into pictures, as those of scanned digits do. Embeddings do not."""
    side = math.isqrt(codebook.shape[-1])
    if codebook.ndim != 2 or side**2 != codebook.shape[1] or side not in _PICTURE_SIDES:
        return None
    shown = np.array(spread(codebook, _DRAWN_CENTRES), np.float64)
    tiles = ((shown - shown.min()) / (np.ptp(shown) or 1)).reshape(-1, side, side, 1)
    if not np.square(np.diff(tiles, axis=1)).mean() < _MOST_ROUGHNESS * tiles.var():
        return None
    return {"url": mosaic(shown, lambda _: tiles, sort=False), "side": side, "shown": len(shown)}


def _cell_sizes(row: VectorFigures, family: int) -> str:
    with chart_axes(4.6, 3.1) as axes:
        for at, sizes in enumerate(row["cell_sizes"][:_DRAWN_SYMBOLS]):
            ranks = np.unique(np.linspace(0, len(sizes) - 1, _DRAWN_CELLS).round().astype(int))
            axes.stairs(
                np.sort(sizes)[::-1][ranks],
                [*ranks, len(sizes)],
                baseline=None,
                color=colour(family),
                linewidth=0.8 if at else 2,
                alpha=0.45 if at else None,
            )
        axes.axhline(float(np.mean(row["cell_sizes"][0])), color="black", linewidth=0.8, linestyle="--")
        axes.set(xlabel=f"{'clusters' if row['clusters'] else 'cells'}, largest first", ylabel="vectors")
        axes.set_ylim(bottom=0)
        return chart_url(axes)


@one_blas_thread()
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
    colours = matplotlib.colormaps["tab20"]((np.arange(len(counts)) * 7) % 20)
    with chart_axes(4.6, 3.1) as axes:
        axes.scatter(rows[:, 0], rows[:, 1], s=5, c=colours[cells], linewidths=0, alpha=0.7, rasterized=True)
        areas = counts / counts.mean() * min(40, 2500 / len(counts))
        axes.scatter(
            centres[:, 0],
            centres[:, 1],
            s=areas,
            c=colours,
            edgecolors="black",
            linewidths=0.5,
            rasterized=True,
        )
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.grid(False)
        return chart_url(axes, dpi=200)
