"""The pictures of a cube's cells. Names from the data go in captions, where they stay text."""

import math
import warnings

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator, ScalarFormatter
from numpy.typing import NDArray

from dvq.report.cubes import CubeCells
from dvq.report.page.charts import chart_axes, chart_url
from dvq.report.page.templates import Shown
from dvq.report.results import printable

_LISTED_CELLS, _DRAWN_CELLS, _DRAWN_VARIABLES = 40, 256, 12
_MOST_VECTOR_POINTS = 20_000  # Beyond this, pixels make a smaller chart than lines do.
_LONGEST_TICK = 12  # characters
_EAST = ("x", "lon", "longitude")


def _colours(k: int) -> NDArray:
    """A colour for each cell, and last white for the label -1."""
    strong_first = matplotlib.colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    # Steps of the golden ratio keep the colours of near labels apart.
    colours = strong_first[:k] if k <= 20 else matplotlib.colormaps["turbo"](np.arange(k) * 0.618034 % 1)
    return np.vstack([colours, np.ones(4)])


def drawn_cube(cells: CubeCells) -> Shown:
    """What cube.html.jinja shows."""
    colours, total = _colours(len(cells.counts)), cells.counts.sum()
    largest = np.argsort(-cells.counts, kind="stable")[: np.count_nonzero(cells.counts)]
    axes = [at for at, size in enumerate(cells.labels.shape) if size > 1] or [cells.labels.ndim - 1]
    if cells.grid.dims[axes[0]].lower() in _EAST:
        axes.reverse()
    with warnings.catch_warnings(), matplotlib.rc_context({"text.parse_math": False}):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from the name of a band
        return {
            "map": _map(cells, axes, colours),
            "dims": [cells.grid.dims[at] for at in axes],
            "firsts": [
                dim for at, (dim, size) in enumerate(cells.grid.sizes.items()) if at not in axes and size > 1
            ],
            "thinned": any(cells.steps[at] > 1 for at in axes),
            "profiles": _profiles(cells, np.sort(largest[:_DRAWN_CELLS]), colours),
            "legend": [
                (at, to_hex(colours[at]), cells.counts[at] / total) for at in sorted(largest[:_LISTED_CELLS])
            ],
            "used": len(largest),
            "drawn": min(len(largest), _DRAWN_CELLS),
        }


def _name_ticks(axis: Axis, values: NDArray) -> None:
    """Mark an axis that counts from 0 with these values."""

    def name(at: float, _: object) -> str:
        if not 0 <= at < len(values) or at % 1:
            return ""
        value = values[int(at)]
        text = np.datetime_as_string(value, "auto") if values.dtype.kind == "M" else value
        return f"{value:.4g}" if values.dtype.kind == "f" else printable(str(text))[:_LONGEST_TICK]

    axis.set_major_locator(MaxNLocator(5, integer=True))
    axis.set_major_formatter(FuncFormatter(name))


def _edges(values: NDArray) -> tuple[float, float] | None:
    """The outer edges of points that are evenly spaced numbers."""
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return None
    first, last = float(values[0]), float(values[-1])
    step = (last - first) / (len(values) - 1)
    is_even = step != 0 and np.allclose(np.diff(values.astype(float)), step, rtol=0.05, atol=0)
    return (first - step / 2, last + step / 2) if is_even else None


def _map(cells: CubeCells, drawn: list[int], colours: NDArray) -> str:
    """`drawn` is the dimensions that go down and across the page, or only across."""
    grid, others = cells.grid, [at for at in range(cells.labels.ndim) if at not in drawn]
    labels = cells.labels.transpose(*others, *drawn).reshape(-1, cells.labels.shape[drawn[-1]])
    known = {dim: np.arange(size) for dim, size in grid.sizes.items()} | dict(grid.coords.coords)
    values = [np.asarray(known[grid.dims[at]])[:: cells.steps[at]] for at in drawn]
    edges = [_edges(each) or (-0.5, len(each) - 0.5) for each in values]
    down, across = edges if len(drawn) == 2 else ((0, 1), edges[0])
    (left, right), (bottom, top) = across, down
    slope = grid.shape[drawn[0]] / grid.shape[drawn[1]] if len(drawn) == 2 else 0.1
    slope = min(max(slope, 0.1), 1.5)
    with chart_axes(5.4, min(4.8 * slope + 0.5, 5)) as axes:
        axes.imshow(
            colours[labels],
            extent=(left, right, bottom, top),
            origin="lower",
            aspect="auto",
            interpolation="none",
        )
        axes.set_box_aspect(slope)
        axes.grid(False)
        for axis, each in zip((axes.xaxis, axes.yaxis), values[::-1], strict=False):
            if _edges(each) is None:
                _name_ticks(axis, each)
            else:
                axis.set_major_locator(MaxNLocator(5))
                axis.set_major_formatter(formatter := ScalarFormatter())
                formatter.set_scientific(False)
        if len(drawn) == 1:
            axes.set_yticks([])
        else:  # North is up. Rows that have no coordinate go down, as a picture's do.
            is_placed, numbers = grid.dims[drawn[0]] in grid.coords.coords, values[0]
            falls = numbers.dtype.kind in "iuf" and numbers[0] > numbers[-1]
            axes.set_ylim(down[::-1] if falls or not is_placed else down)
        return chart_url(axes)


def _profiles(cells: CubeCells, drawn: NDArray, colours: NDArray) -> list[Shown]:
    """A chart for each variable, since their units differ."""
    features, at, charts = {axis.name: axis for axis in cells.components.features}, 0, list[Shown]()
    for name, dims in list((cells.components.variables or {"": tuple(features)}).items())[:_DRAWN_VARIABLES]:
        size = math.prod(features[dim].size for dim in dims)
        means, at = cells.means[drawn, at : at + size], at + size
        with chart_axes(5.4, 3.1) as axes:
            if size == 1:
                axes.scatter(drawn, means[:, 0], c=colours[drawn])
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            else:
                _lines(axes, features[dims[0]].values if len(dims) == 1 else None, means, colours[drawn])
            charts.append({"variable": name, "dims": dims if size > 1 else (), "chart": chart_url(axes)})
    return charts


def _lines(axes: Axes, values: NDArray | None, means: NDArray, colours: NDArray) -> None:
    places = np.arange(means.shape[1])
    if values is not None and values.dtype.kind in "iufM":
        order = np.argsort(values)
        places, means = values[order], means[:, order]
    elif values is not None:
        _name_ticks(axes.xaxis, values)
    axes.set_prop_cycle(color=colours)
    is_few = len(means) <= 20
    axes.plot(
        places,
        means.T,
        ".-" if is_few and len(places) <= 24 else "-",
        linewidth=1.5 if is_few else 0.6,
        rasterized=means.size > _MOST_VECTOR_POINTS,
    )
    if places.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif places.dtype.kind in "iu" and (values is None or values.dtype.kind in "iu"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
