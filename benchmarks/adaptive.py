"""The error of each start, of an update, and of `partial_fit` beside scikit-learn's. About two minutes.

usage: python benchmarks/adaptive.py [--timed] [starts] [update] [stream]; `--timed` adds the seconds.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from embed import definitions
from numpy.typing import NDArray
from sklearn.cluster import MiniBatchKMeans
from tables import machine, table
from timing import best_of

import dvq
from dvq.design.options import STARTS

TIMED = "--timed" in sys.argv
ROWS, UNSEEN, BATCH = 40_000, 10_000, 1024
WORDNET = Path("/usr/share/wordnet")
# The numbers of WordNet's lexicographer files.
TOPICS = {"animals and plants": (5, 20), "people": (18,), "food, substances and the body": (8, 13, 27)}


def topics() -> NDArray:
    """The lexicographer file of each sentence."""
    lines = (line for file in sorted(WORDNET.glob("data.*")) for line in file.read_text().splitlines())
    of = {line.split(" | ")[1].split(";")[0].strip(): int(line.split()[1]) for line in lines if " | " in line}
    return np.array([of[text] for text in definitions(WORDNET)])


def parts(name: str) -> tuple[NDArray, NDArray]:
    """Rows to train on, and unseen ones."""
    rows = workloads.fit_set(name)[: ROWS + UNSEEN].astype(np.float32)
    return rows[:ROWS], rows[ROWS:]


def cell(design: Callable[[], NDArray], unseen: NDArray, reference: float) -> str:
    seconds, codebook = best_of(design, 2 if TIMED else 1)
    return f"{workloads.distortion(unseen, codebook) / reference - 1:+z.1%}" + f", {seconds:.2f} s" * TIMED


def show(header: list[str], lines: list[list[str]]) -> None:
    print(table(header, lines) + f"\n\nOn {machine()}." * TIMED)


def trained(rows: NDArray, k: int, **settings: Any) -> NDArray:
    return dvq.train(rows, k=k, **settings).codebook


def starts() -> None:
    birch = np.random.default_rng(0).permutation(np.loadtxt(workloads.DATA / "vectors" / "birch1.txt"))
    sets = {
        "sentences, 256": (*parts("sentences"), 256),
        "SIFT, 256": (*parts("sift"), 256),
        "8×8 blocks, 256": (*parts("blocks"), 256),
        "Birch's grid, 100": (birch[:ROWS], birch[ROWS : ROWS + UNSEEN], 100),
    }
    columns = []
    for rows, unseen, k in sets.values():
        reference = workloads.distortion(unseen, trained(rows, k))
        designs = (partial(trained, rows, k, init=init, effort="fast") for init in STARTS)
        columns.append([cell(design, unseen, reference) for design in designs])
    names = [f"`{init}`".replace("|", "\\|") for init in STARTS]
    show(["`init`", *sets], [list(line) for line in zip(names, *columns, strict=True)])


def updated(name: str, topic: NDArray, before: int, after: int) -> list[str]:
    """The old rows lack some topics. As many new rows are of all."""
    rows, is_new = workloads.fit_set("sentences")[: ROWS + UNSEEN], np.isin(topic, TOPICS.get(name, ()))
    half = len(rows) // 2
    old_rows, rows, is_new = rows[:half][~is_new[:half]], rows[half:], is_new[half : 2 * half]
    old = dvq.train(old_rows, k=before)
    with warnings.catch_warnings(action="ignore", category=dvq.DvqWarning):
        new = dvq.train(rows, update=old, k=after)
    kept, is_added = np.mean(old.encode(old_rows) == new.encode(old_rows)), new.encode(rows) >= before
    shares = (f"{is_added[which].mean():.0%}" if which.any() else "" for which in (is_new, ~is_new))
    gain = new.settings["distortion"] / workloads.distortion(rows, old.codebook) - 1
    return [name, f"{before} to {after}", f"{kept:.1%}", *shares, f"{gain:+.1%}"]


def update() -> None:
    topic, first = topics(), next(iter(TOPICS))
    cases = [(name, 50, 54) for name in TOPICS] + [(first, 256, 280), ("none", 50, 50), ("none", 50, 60)]
    header = ["new topics", "cells", "old rows that keep their labels", "new topics' rows in new cells"]
    header += ["other rows in new cells", "error on the new data"]
    show(header, [updated(name, topic, *sizes) for name, *sizes in cases])


def streamed(make: Callable[[], Any], rows: NDArray) -> NDArray:
    means = make()
    for at in range(0, len(rows), BATCH):
        means.partial_fit(rows[at : at + BATCH])
    return means.cluster_centers_


def stream() -> None:
    (sentences, unseen), (blocks, other_blocks) = parts("sentences"), parts("blocks")
    cases = [
        ("sentences", 64, sentences, unseen),
        ("sentences, sorted by topic", 64, sentences[np.argsort(topics()[:ROWS], kind="stable")], unseen),
        ("SIFT", 256, *parts("sift")),
        ("8×8 blocks", 256, blocks, other_blocks),
        ("8×8 blocks, from dark to light", 256, blocks[np.argsort(blocks.sum(axis=1))], other_blocks),
    ]
    lines = []
    for name, k, rows, unseen in cases:
        reference = workloads.distortion(unseen, trained(rows, k))
        makers = partial(dvq.LBG, k), partial(MiniBatchKMeans, k, random_state=0)
        lines.append([name, str(k), *(cell(partial(streamed, x, rows), unseen, reference) for x in makers)])
    show(["stream", "codewords", "`LBG`", "`MiniBatchKMeans`"], lines)


if __name__ == "__main__":
    for part in [word for word in sys.argv[1:] if word != "--timed"] or ["starts", "update", "stream"]:
        {"starts": starts, "update": update, "stream": stream}[part]()
