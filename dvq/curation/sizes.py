"""Codebooks of several sizes from one reading of the data, each measured on rows that it has not seen."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.numbered import Numbered, NumberedSource
from dvq.datasets.sampling import Sample
from dvq.design.batched import measured
from dvq.design.exact import design_locally, sample_for
from dvq.design.lbg import design_codebook
from dvq.design.lloyd import lloyd
from dvq.design.loop import Design, Fit
from dvq.design.method import LARGE_CODEWORDS
from dvq.design.options import Options
from dvq.design.refine import EFFORTS, refined
from dvq.engine import Run, Threads
from dvq.errors import InputError
from dvq.measures import Batch
from dvq.readers.base import VectorSource, counted, digest
from dvq.report.results import Column, table

_HELD_SHARE, _MOST_HELD = 0.1, 10_000  # So many know their mean error to about 1%, and the driver holds them.
_SILHOUETTES = 2000  # Their mean has a standard error of under 0.01.
_NEIGHBOURS_A_CELL, _FEWEST_NEIGHBOURS = 16, 4096  # A silhouette needs a row's mean distance to each cell.
_NEIGHBOUR_VALUES = 1 << 24  # 128 MB in the driver.
_DISTANCES_AT_ONCE = 1 << 21  # 16 MB

COLUMNS = (
    Column("error", "error", "held out", ".5g", "The mean squared distance of rows that no design has seen."),
    Column("training_error", "error", "training", ".5g", "The same of the other rows. Lower is better."),
    Column("silhouette", "silhouette", "", ".3f", "From −1 to 1. It is higher where cells lie apart."),
    Column("smallest", "smallest", "cell", ",", "The rows in the smallest cell."),
    Column("median", "median", "cell", ",", "The rows in the median cell."),
    Column("largest", "largest", "cell", ",", "The rows in the largest cell."),
)


@dataclass(frozen=True)
class SweepResult:
    """The figures of one codebook."""

    k: int
    error: float
    training_error: float
    silhouette: float | None
    sizes: list[int]  # of its cells, by label, among all rows
    model: str | None = None  # where it was written

    def as_dict(self) -> dict[str, Any]:
        ordered = sorted(self.sizes)
        return asdict(self) | {"smallest": ordered[0], "median": ordered[self.k // 2], "largest": ordered[-1]}


@dataclass(frozen=True, repr=False)
class Sweep:
    """`results` are in the order of k."""

    results: list[SweepResult]
    held_out: int
    report: str | None = None

    @property
    def clearest(self) -> SweepResult | None:
        """The one with the highest silhouette."""
        known = [each for each in self.results if each.silhouette is not None]
        return max(known, key=lambda each: each.silhouette or 0, default=None)

    def as_dict(self) -> dict[str, Any]:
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


class Validation(NamedTuple):
    """The rows that were held out, and a sample of all rows, in random order, for the silhouettes."""

    held: Batch
    neighbours: Batch


def _draw(numbers: NDArray, rate: float, seed: int, part: Numbered) -> tuple[list[None], Validation]:
    is_held, weights = np.isin(part.numbers, numbers), part.batch.weights
    counts = True if weights is None else weights > 0
    picks = is_held & counts, counts & (part.random(seed, 3) < rate)
    return [], Validation(*(part.batch.take(np.flatnonzero(each)) for each in picks))


def draw_validation(data: NumberedSource, held: HeldOut, k: int, seed: int) -> Validation:
    count = max(min(_NEIGHBOURS_A_CELL * k, _NEIGHBOUR_VALUES // data.distortion.width), _FEWEST_NEIGHBOURS)
    draw = partial(_draw, held.numbers, count / data.count, seed)
    found = [each.summary for each in data.produce("hold out", lambda _: draw)]
    rows, neighbours = map(Batch.join, zip(*found, strict=True))
    if not len(rows.rows) or not len(neighbours.rows):
        raise InputError("there are too few usable vectors to hold some out")
    return Validation(rows, neighbours.take(np.random.default_rng(seed).permutation(len(neighbours.rows))))


def designs(data: Dataset, ks: Sequence[int], options: Options, run: Run) -> list[Fit[Design]]:
    """For rising k. The largest is designed in full, as is any so large that exact iterations are slow.

    The others share its work: each starts from a design on its codewords, weighted by their cells.
    """
    small, effort = [k for k in ks[:-1] if k < LARGE_CODEWORDS], EFFORTS[options.effort]

    def in_full(k: int) -> Fit[Design]:
        fit = design_codebook(data, k, options, run)
        return measured(data, fit)[0] if fit.get("estimated") else fit

    def staged(k: int, design: Callable[[int], Fit[Design]]) -> Fit[Design]:
        fit = run.stage(f"k{k}", partial(design, k))
        logging.getLogger("dvq").info("Designed %s", counted(k, "codeword"))
        return fit

    fits = {k: staged(k, in_full) for k in ks if k not in small}
    if small:
        with closing(Threads(data.local_threads)) as threads:
            finest, sample = fits[ks[-1]], sample_for(data, small[-1], options, run, threads)
            used = np.flatnonzero(finest["counts"])
            words = Batch(
                finest["design"]["codebook"][used].astype(np.result_type(sample.rows, "f4")),
                finest["counts"][used].astype(float),
            )
            coarse = Sample.distinct(words, threads, data.distortion)

            def from_codewords(k: int) -> Fit[Design]:
                start = design_locally(coarse, k, options, Run())
                start = refined(sample, start, effort._replace(patience=0), options.seed, run)
                return lloyd(data, start, options.max_iter, options.tol, run)

            fits |= {k: staged(k, from_codewords) for k in reversed(small)}
    return [fits[k] for k in ks]


def _silhouettes(sample: Batch, codebooks: list[NDArray]) -> list[float | None]:
    """Rousseeuw's, of a sample's first rows among all of it. The codebooks share the distances."""
    from scipy.sparse import csr_array

    rows, vectors = sample.rows - sample.rows.mean(axis=0, dtype=np.float64), sample.vectors(prune=False)
    n, squares = len(rows), np.square(rows).sum(axis=1)
    owns = [np.unique(vectors.labels(codebook), return_inverse=True)[1] for codebook in codebooks]
    members = [csr_array((np.ones(n), (labels, np.arange(n)))) for labels in owns]
    totals, count = np.zeros(len(codebooks)), min(n, _SILHOUETTES)
    for some in np.array_split(np.arange(count), min(math.ceil(count * n / _DISTANCES_AT_ONCE), count)):
        distances = np.sqrt((squares[:, None] + squares[some] - 2 * (rows @ rows[some].T)).clip(0))
        for at, labels in enumerate(owns):
            sizes, own = np.bincount(labels), (labels[some], np.arange(len(some)))
            sums = members[at] @ distances
            inside, sums[own] = sums[own] / (sizes[own[0]] - 1).clip(1), np.inf
            nearest = (sums / sizes[:, None]).min(axis=0)
            with np.errstate(invalid="ignore"):  # A row that is alone in its cell counts as 0.
                totals[at] += np.nansum(((nearest - inside) / np.maximum(nearest, inside))[sizes[own[0]] > 1])
    return [
        total / count if labels.any() else None for total, labels in zip(totals.tolist(), owns, strict=True)
    ]


def scored(fits: list[Fit[Design]], validation: Validation) -> list[SweepResult]:
    codebooks, vectors = [fit["design"]["codebook"] for fit in fits], validation.held.vectors(prune=False)
    labels, errors = zip(*map(vectors.nearest, codebooks), strict=True)
    figures = zip(
        fits, codebooks, labels, errors, _silhouettes(validation.neighbours, codebooks), strict=True
    )
    return [
        SweepResult(
            len(codebook),
            float(np.average(error, weights=validation.held.weights)),
            float(fit["distortion"] * codebook.shape[1]),
            silhouette,
            (fit["counts"] + np.bincount(own, minlength=len(codebook))).astype(int).tolist(),
        )
        for fit, codebook, own, error, silhouette in figures
    ]
