"""Draw the README's picture from two tables of docs/performance.md, after wait.py or regions.py has run."""

import numpy as np
from matplotlib.figure import Figure
from tables import DOCS

OURS, FIRST_RUN, THEIRS = "#2563c9", "#a9c3f0", "#8d99ae"


def published(name: str) -> list[list[str]]:
    """The rows of a table, below its header."""
    block = (DOCS / "performance.md").read_text(encoding="utf-8").split(f"<!-- {name} -->")[1]
    lines = [line for line in block.partition("<!--")[0].splitlines() if line.startswith("|")]
    return [line.strip("| ").split(" | ") for line in lines[2:]]


def main() -> None:
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    wait, scaling = figure.subplots(1, 2)

    rows = published("wait")
    bars = {"dvq train": (2, OURS), "its first run, which compiles": (3, FIRST_RUN), "e-means": (1, THEIRS)}
    for at, (label, (column, colour)) in enumerate(bars.items()):
        seconds = [float(row[column].partition(",")[0]) for row in rows]
        drawn = wait.barh(np.arange(len(rows)) + 0.28 * (at - 1), seconds, 0.26, color=colour, label=label)
        wait.bar_label(drawn, fmt="%.1f s", padding=3)
    wait.set(title="The whole wait", yticks=range(len(rows)), yticklabels=[row[0] for row in rows], xticks=[])
    wait.set(xlim=(0, 1.1 * wait.get_xlim()[1]), ylim=(len(rows) - 0.5, -0.5))
    wait.spines[["top", "right", "bottom"]].set_visible(False)
    wait.legend(frameon=False, loc="upper right", fontsize=9)

    counts, paths = zip(
        *((int(n), float(x)) for n, x, *_ in published("regions") if n.isdigit()), strict=True
    )
    scaling.plot(counts, paths, "o-", color=OURS)
    for count, path in zip(counts, paths, strict=True):
        scaling.annotate(f"{path:.0f} s", (count, path), (5, 5), textcoords="offset points")
    scaling.set(title="65,536 codewords from 4 million vectors", xlabel="workers", ylabel="critical path")
    scaling.set(xticks=counts, yticks=[], xlim=(0.6, counts[-1] + 0.8), ylim=(0, 1.2 * paths[0]))
    scaling.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images/headline.png", dpi=100)


if __name__ == "__main__":
    main()
