"""Codebooks of several sizes from one reading of the data, each judged on rows that it has not seen."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.dataset import Dataset
from dvq.design.lbg import design_codebook, measured, sample_for
from dvq.design.lloyd import iterate, lloyd
from dvq.design.loop import Fit
from dvq.design.method import Method, Shape, choose
from dvq.design.moves import split
from dvq.design.numbered import Numbered, NumberedSource
from dvq.design.options import Options
from dvq.design.refine import EFFORTS, refined
from dvq.design.sampling import Sample
from dvq.design.starts import padded
from dvq.engine import Run, Threads
from dvq.errors import InputError
from dvq.measures import Batch
from dvq.readers.base import VectorSource, counted, digest
from dvq.report.results import Column, Row, table

_HELD_SHARE, _MOST_HELD = 0.1, 10_000
_SILHOUETTES = 2000  # Their mean has a standard error of under 0.01.
_NEIGHBOURS_A_CELL, _FEWEST_NEIGHBOURS, _NEIGHBOUR_VALUES = 16, 4096, 1 << 24
_DISTANCES_AT_ONCE = 1 << 21

COLUMNS = (
    Column("error", "error", "held out", ".5g", "The mean squared distance of rows that no design has seen."),
    Column("training_error", "error", "training", ".5g", "The same of the other rows. Lower is better."),
    Column("silhouette", "silhouette", "", ".3f", "From −1 to 1. It is higher where cells lie apart."),
    Column("smallest", "smallest", "cell", ",", ""),
    Column("median", "median", "cell", ",", ""),
    Column("largest", "largest", "cell", ",", ""),
)


@dataclass(frozen=True)
class Size:
    """The figures of one codebook."""

    k: int
    error: float
    training_error: float
    silhouette: float | None
    sizes: list[int]  # of its cells, by label, among all rows
    model: str | None = None  # where it was written

    def as_dict(self) -> Row:
        ordered = sorted(self.sizes)
        return asdict(self) | {"smallest": ordered[0], "median": ordered[self.k // 2], "largest": ordered[-1]}


@dataclass(frozen=True, repr=False)
class Sweep:
    """`results` are in the order of k."""

    results: list[Size]
    held_out: int
    report: str | None = None

    @property
    def clearest(self) -> Size | None:
        """The one with the highest silhouette."""
        known = [each for each in self.results if each.silhouette is not None]
        return max(known, key=lambda each: each.silhouette or 0, default=None)

    def as_dict(self) -> Row:
        """What `--json` prints."""
        results = [each.as_dict() for each in self.results]
        return {"held_out": self.held_out, "results": results, "report": self.report}

    def __repr__(self) -> str:
        lines = [f"{counted(sum(self.results[0].sizes), 'row')}, of which {self.held_out:,} were held out"]
        lines += table("k", [(str(each.k), each.as_dict()) for each in self.results], COLUMNS)
        lines += [f"model: {each.model}" for each in self.results if each.model]
        return "\n".join(lines + [f"report: {self.report}"] * (self.report is not None))


class HeldOut(VectorSource):
    """Weights for n rows: 0 at some `numbers`, and else 1."""

    def __init__(self, n: int, numbers: NDArray) -> None:
        self.shape, self.dtype, self.numbers = (n, 1), np.dtype(np.uint8), numbers

    @classmethod
    def at_random(cls, n: int, seed: int) -> "HeldOut":
        count = min(math.ceil(_HELD_SHARE * n), _MOST_HELD)
        return cls(n, np.sort(np.random.default_rng(seed).choice(n, count, replace=False)))

    def part(self, start: int, stop: int) -> "HeldOut":
        return HeldOut(self.shape[0], self.numbers[slice(*self.numbers.searchsorted([start, stop]))])

    def read(self, start: int, stop: int) -> NDArray:
        weights = np.ones((stop - start, 1), self.dtype)
        weights[self.part(start, stop).numbers - start] = 0
        return weights

    @property
    def fingerprint(self) -> str:
        return digest(self.numbers.tolist())


class Judges(NamedTuple):
    """The rows that were held out, in random order, and others from which their silhouettes are taken."""

    held: Batch
    neighbours: Batch


def _draw(numbers: NDArray, rate: float, seed: int, part: Numbered) -> tuple[list[None], Judges]:
    is_held, weights = np.isin(part.numbers, numbers), part.batch.weights
    counts = True if weights is None else weights > 0
    picks = is_held & counts, ~is_held & counts & (part.random(seed, 3) < rate)
    return [], Judges(*(part.batch.take(np.flatnonzero(each)) for each in picks))


def draw_judges(data: NumberedSource, held: HeldOut, k: int, seed: int) -> Judges:
    wanted = max(min(_NEIGHBOURS_A_CELL * k, _NEIGHBOUR_VALUES // data.distortion.width), _FEWEST_NEIGHBOURS)
    draw = partial(_draw, held.numbers, wanted / data.count, seed)
    found = [each.summary for each in data.produce("hold out", lambda _: draw)]
    rows, neighbours = map(Batch.join, zip(*found, strict=True))
    if not len(rows.rows) or not len(neighbours.rows):
        raise InputError("there are too few usable vectors to hold some out")
    return Judges(rows.take(np.random.default_rng(seed).permutation(len(rows.rows))), neighbours)


def _grown(sample: Sample, codebook: NDArray, k: int, growth: float) -> NDArray:
    while (size := len(codebook)) < k:
        more = split(sample, codebook, min(k, math.ceil(size * growth)) - size)
        codebook = iterate(sample, more if len(more) > size else padded(more, k), 1)
    return codebook


def designs(data: Dataset, ks: Sequence[int], options: Options, run: Run) -> Iterator[Fit]:
    """For rising k. Small codebooks share one sample, and each grows from the one before."""
    width, effort = data.distortion.width, EFFORTS[options.effort]
    small = [
        k
        for k in ks
        if choose(Shape(data.count, width, k, data.is_euclidean), options).method is Method.EXACT
    ]
    with closing(Threads(data.local_threads)) as threads:
        sample = sample_for(data, max(small), options, run, threads) if small else None

        def design(k: int, before: NDArray | None) -> Fit:
            if sample is None or k not in small:
                fit = design_codebook(data, k, options, run)
                return measured(data, fit)[0] if fit.get("estimated") else fit
            start = iterate(sample, sample.rows[:1].astype(np.float64), 1) if before is None else before
            start = refined(sample, _grown(sample, start, k, effort.growth), effort, options.seed, run)
            return lloyd(data, start, options.max_iter, options.tol, run)

        codebook = None
        for k in ks:
            yield (fit := run.stage(f"k{k}", partial(design, k, codebook)))
            codebook = fit["design"]["codebook"]


def _silhouettes(judges: Judges, owns: list[NDArray], codebooks: list[NDArray]) -> list[float | None]:
    """Rousseeuw's, with each mean distance taken over the neighbours. The codebooks share the distances."""
    from scipy.sparse import csr_array

    origin = judges.neighbours.rows.mean(axis=0, dtype=np.float64)
    held, others = judges.held.rows[:_SILHOUETTES] - origin, judges.neighbours.rows - origin
    vectors, squares, means = judges.neighbours.vectors(prune=False), np.square(others).sum(axis=1), []
    for codebook in codebooks:
        labels, shape = vectors.labels(codebook), (len(codebook), len(others))
        means.append(csr_array((1 / np.bincount(labels)[labels], (labels, np.arange(len(others)))), shape))
    totals, step = np.zeros(len(codebooks)), max(_DISTANCES_AT_ONCE // len(others), 16)
    for start in range(0, len(held), step):
        some = held[start : start + step]
        distances = np.sqrt((squares[:, None] + np.square(some).sum(axis=1) - 2 * (others @ some.T)).clip(0))
        for at, mean in enumerate(means):
            to_cells = np.where(np.diff(mean.indptr)[:, None], mean @ distances, np.inf)
            own = owns[at][start : start + len(some)], np.arange(len(some))
            inside, to_cells[own] = to_cells[own], np.inf
            with np.errstate(invalid="ignore"):  # A row that is alone in its cell counts as 0.
                totals[at] += np.nansum(
                    ((nearest := to_cells.min(axis=0)) - inside) / np.maximum(nearest, inside)
                )
    is_defined = [np.count_nonzero(np.diff(mean.indptr)) > 1 for mean in means]
    return [
        total / len(held) if known else None for total, known in zip(totals.tolist(), is_defined, strict=True)
    ]


def judged(fits: list[Fit], judges: Judges) -> list[Size]:
    codebooks, vectors = [fit["design"]["codebook"] for fit in fits], judges.held.vectors(prune=False)
    labels, errors = zip(*map(vectors.nearest, codebooks), strict=True)
    figures = zip(fits, codebooks, labels, errors, _silhouettes(judges, list(labels), codebooks), strict=True)
    return [
        Size(
            len(codebook),
            float(np.average(error, weights=judges.held.weights)),
            float(fit["distortion"] * codebook.shape[1]),
            silhouette,
            (fit["counts"] + np.bincount(own, minlength=len(codebook))).astype(int).tolist(),
        )
        for fit, codebook, own, error, silhouette in figures
    ]
