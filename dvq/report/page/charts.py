"""The charts of a report, as SVG. They name models by their numbers, so no text of the user's is in them."""

import base64
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from dvq.report.results import Row, number

# Dark enough for white numerals, and distinct under the common kinds of colour blindness.
COLOURS = ("#1565c0", "#c75000", "#00796b", "#a1379b", "#7a5c00", "#455a64", "#b71c3c", "#4a3fb5")
_GREY = "#7d8590"
_OTHER_STYLES = (".-", "--", ":", "-.")  # Colours are for the models.
_BADGE = 14  # points across
_RATE_REACH = (
    2.5  # times the models' highest rate. Other codecs' higher ones would squeeze them into a corner.
)
_AXES_SHARE = 0.85  # of a figure's width and height, roughly
_MOST_SIZE_LABELS = 16  # More would overlap.
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8eaed",
    "xtick.color": "#4b535d",
    "ytick.color": "#4b535d",
    "legend.frameon": False,
    "text.usetex": False,
    "svg.fonttype": "path",
    "svg.hashsalt": "dvq",
}


Figures: TypeAlias = Mapping[str, float | None]


class Point(NamedTuple):
    """A model on a chart. Points of one colour and family are joined."""

    number: int
    family: int
    figures: Figures


def colour(family: int) -> str:
    return COLOURS[family % len(COLOURS)]


@contextmanager
def chart_axes(width: float, height: float) -> Iterator[Axes]:
    with matplotlib.rc_context(_STYLE):
        yield Figure((width, height), layout="constrained").subplots()


def _figure(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def chart_url(axes: Axes, dpi: int = 100) -> str:
    _figure(axes).savefig(
        svg := io.BytesIO(), format="svg", dpi=dpi, metadata=dict.fromkeys(["Date", "Creator"])
    )
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _log_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers on a logarithmic axis, about as many whatever its range."""
    span = high / low
    axis.set_major_locator(MaxNLocator(6) if span < 6 else LogLocator(subs=(1, 2, 5) if span < 1e3 else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def rate_distortion(
    key: str, title: str, points: Sequence[Point], others: Mapping[str, Sequence[Figures]]
) -> str:
    """The figure `key` against the rate, of the models and of other codecs."""

    def places(rows: Sequence[Figures], key: str = key) -> list[tuple[float, float]]:
        pairs = [(row["bpp"], row[key]) for row in rows]
        return sorted((x, y) for x, y in pairs if x and y is not None and math.isfinite(y))

    ours = places([point.figures for point in points])
    reach = _RATE_REACH * max((rate for rate, _ in ours), default=math.inf)
    with chart_axes(5.4, 3.7) as axes:
        for (name, rows), style in zip(others.items(), _OTHER_STYLES, strict=False):
            theirs = places(rows)
            if theirs := theirs[: max(len(rows) // 2, sum(rate <= reach for rate, _ in theirs))]:
                axes.plot(*zip(*theirs, strict=True), style, color=_GREY, linewidth=1.2, label=name)
        if f"plain_{key}" in points[0].figures:
            plain = places([point.figures for point in points], f"plain_{key}")
            axes.plot(
                *np.reshape(plain, (-1, 2)).T, "x", color="black", label="the same files, decoded plainly"
            )
        if axes.lines:
            axes.legend(loc="lower right")
        for family in {point.family for point in points}:
            if line := places([point.figures for point in points if point.family == family]):
                axes.plot(*zip(*line, strict=True), "o-", color=colour(family), markersize=4)
        axes.set(xlabel="bits a pixel", ylabel=title, xscale="log")
        axes.margins(0.07)
        _log_ticks(axes.xaxis, *axes.get_xlim())
        number_points(axes, [(point, place) for point in points for place in places([point.figures])])
        return chart_url(axes)


def number_points(axes: Axes, points: Sequence[tuple[Point, tuple[float, float]]]) -> None:
    """Put each model's number on its point or, where another is there already, to the right of that."""
    axes.get_ylim()  # Settles the limits.
    size, taken = _AXES_SHARE * 72 * _figure(axes).get_size_inches(), list[tuple[float, float]]()
    for point, place in points:
        (x, y), shift = (axes.transScale + axes.transLimits).transform(place) * size, 0
        while any(math.dist((x + shift, y), other) < _BADGE for other in taken):
            shift += _BADGE // 2
        taken.append((x + shift, y))
        ink = colour(point.family)
        axes.annotate(
            str(point.number),
            place,
            (shift, 0),
            textcoords="offset points",
            color="white",
            size=8,
            ha="center",
            va="center",
            bbox={"boxstyle": "circle,pad=0.25", "color": ink},
            arrowprops={"arrowstyle": "-", "color": ink, "linewidth": 0.6} if shift else None,
            zorder=4 - shift / 1000,
        )


def _distortions(history: Iterable[Row]) -> list[float]:
    return [number(record, "distortion") or 0.0 for record in history]


def convergence(history: Sequence[Row], family: int) -> str:
    """The distortion after each step of a design, with the steps at which the codebook grew."""
    values = _distortions(history)
    with chart_axes(4.6, 3.1) as axes:
        axes.plot(range(1, len(values) + 1), values, ".-", color=colour(family), markersize=4)
        step, labelled = len(values) + 1, math.inf
        # From the end, so that the final size always has its label.
        for size, group in groupby(reversed(history), lambda record: record.get("codewords")):
            step -= len(list(group))
            if size is not None and labelled - step >= len(values) / _MOST_SIZE_LABELS:
                place, labelled = (step, values[step - 1]), step
                axes.annotate(f"{size:,}", place, (3, 4), textcoords="offset points", size=8, color="#4b535d")
        axes.set(xlabel="step", ylabel="distortion")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.margins(0.05, 0.1)
        if min(values) > 0:
            axes.set_yscale("log")
            _log_ticks(axes.yaxis, *axes.get_ylim())
        return chart_url(axes)


def stages(history: Sequence[Row], family: int) -> str:
    """What each stage of a decoder gained on its training set, over the plain decode of the same plane."""
    with chart_axes(4.6, 3.1) as axes:
        planes = groupby(history, lambda record: str(record["stage"]).split()[0])
        for (plane, records), style in zip(planes, ("o-", "s--"), strict=False):
            errors = [max(each, 1e-12) for each in _distortions(records)]
            gains = [10 * math.log10(errors[0] / error) for error in errors]
            axes.plot(gains, style, color=colour(family), markersize=4, label=plane)
        axes.set(xlabel="stage or cycle", ylabel="gain in training (dB)")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.legend(loc="lower right")
        return chart_url(axes)
