"""First codebooks: by splitting, by merging, at random, or by k-means||."""

import math

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.sampling import Sample, SamplingWeights, draw
from dvq.design.lloyd import iterate
from dvq.design.loop import mean_error
from dvq.design.moves import split
from dvq.design.pairwise import merged
from dvq.engine import Run, Threads
from dvq.engine.run import Progress
from dvq.measures import Batch

_PARALLEL_ROUNDS = 5  # Of k-means||. Bahmani et al. found that more gain little.
DOUBLING = 2  # The quickest growth, for a codebook that is only a guide or a start.


def padded(codebook: NDArray, k: int) -> NDArray:
    """Copies fill a codebook for which the sample had too few distinct vectors."""
    return np.resize(codebook, (k, codebook.shape[1]))


def report(run: Run, stage: str, done: int, total: int, sample: Sample, codebook: NDArray) -> None:
    """Tell of a step on a sample."""
    cells = sample.cells(codebook)
    run.report(Progress(stage, done, total, mean_error(cells), len(sample.rows), cells.count, codebook))


def by_splitting(sample: Sample, k: int, run: Run, growth: float = 1.5) -> NDArray:
    """Grow from the centroid. Only the cells that gain most are split, so codewords go where the error is."""

    def step(codebook: NDArray) -> tuple[NDArray, bool]:
        size = len(codebook)
        grown = split(sample, codebook, min(k, math.ceil(size * growth)) - size) if size < k else codebook
        grown = iterate(sample, grown if len(grown) > size else padded(grown, k), 1)
        report(run, "split", len(grown), k, sample, grown)
        return grown, len(grown) == k

    return run.loop("split", iterate(sample, sample.rows[:1].astype(np.float64), 1), step)


def by_merging(sample: Sample, k: int, run: Run) -> NDArray:
    """The pairwise nearest neighbour start: each vector is a cluster at first."""
    codebook = sample.constrain(padded(merged(sample.rows, sample.weights, k, sample.threads, run), k))
    report(run, "merge", 1, 1, sample, codebook)
    return codebook


def at_random(sample: Sample, k: int, seed: int) -> NDArray:
    """Distinct vectors, drawn by weight."""
    waits = np.random.default_rng(seed).standard_exponential(len(sample.rows)) / sample.weights
    return padded(sample.rows[np.argsort(waits)[:k]].astype(np.float64), k)


def named(name: str, data: Dataset, sample: Sample, k: int, seed: int, run: Run) -> NDArray:
    """One of the starts that do not grow by splitting."""
    if name == "pairwise":
        return by_merging(sample, k, run)
    codebook = at_random(sample, k, seed)
    return in_parallel(data, codebook[:1], k, seed, sample.threads) if name == "k-means||" else codebook


def in_parallel(data: Dataset, first: NDArray, k: int, seed: int, threads: Threads) -> NDArray:
    """k-means||: workers draw candidates by their error, and the candidates are clustered by their cells."""
    candidates, cells = first, data.cells(first)
    for turn in range(_PARALLEL_ROUNDS):
        if (error := cells.error.sum()) > 0:
            drawn = draw(data, SamplingWeights(0, 0, 2 * k / error, candidates), seed, 2, turn)
            candidates = np.concatenate([candidates, drawn.rows])
            cells = data.cells(candidates)
    used = cells.count > 0
    batch = Batch(candidates[used], cells.mass.mean(axis=1)[used])
    return by_splitting(Sample.distinct(batch, threads, data.distortion), k, Run())
