"""The page of `sweep`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.axes import Axes

from dvq.curation.sizes import COLUMNS, Sweep
from dvq.report.page.charts import chart_axes, chart_url, colour
from dvq.report.page.templates import rendered

_MOST_TICKS = 8  # More would overlap.


@contextmanager
def _against_k(ks: list[int], title: str) -> Iterator[Axes]:
    with chart_axes(3.9, 3) as axes:
        # The sizes grow by factors, and not by steps.
        if ks[-1] >= 8 * ks[0] and ks[len(ks) // 2] < ks[-1] / 2.5:
            axes.set_xscale("log")
        ticks = ks[:: -(-len(ks) // _MOST_TICKS)]
        axes.set_xticks(ticks, [f"{k:,}" for k in ticks])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="k", ylabel=title)
        yield axes


def sizes_page(sweep: Sweep, source: str) -> bytes:
    rows, charts = [each.as_dict() for each in sweep.results], {}
    ks = [row["k"] for row in rows]

    def of(key: str) -> list[float]:
        return [float("nan") if row[key] is None else row[key] for row in rows]

    with _against_k(ks, "mean squared distance") as axes:
        axes.plot(ks, of("error"), "o-", label="held out", markersize=4, color=colour(0))
        axes.plot(ks, of("training_error"), "--", label="training", color=colour(1))
        axes.legend()
        charts["error"] = chart_url(axes)
    with _against_k(ks, "silhouette") as axes:
        axes.plot(ks, of("silhouette"), "o-", markersize=4, color=colour(0))
        axes.axhline(0, color="black", linewidth=0.8)
        charts["silhouette"] = chart_url(axes)
    with _against_k(ks, "rows in a cell") as axes:
        axes.vlines(ks, [max(size, 1) for size in of("smallest")], of("largest"), colour(0), alpha=0.3, lw=5)
        axes.plot(ks, of("median"), "o-", markersize=4, color=colour(0))
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.set_minor_formatter("")
        axes.set_ylim(
            0.9 * 10 ** int(math.log10(max(min(of("smallest")), 1))),
            10 ** math.ceil(math.log10(max(of("largest")) + 1)),
        )
        charts["sizes"] = chart_url(axes)
    return rendered(
        "sizes.html.jinja", __package__, sweep=sweep, source=source, rows=rows, columns=COLUMNS, charts=charts
    )
