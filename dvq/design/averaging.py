"""Small codebooks, many at a time: moving averages over the shuffled batches of a sample.

This is the rule of e-means (arXiv 2611.09501). A few epochs of it beat dozens of Lloyd's iterations.
`minibatch/averages.py` has the rule for a large codebook, whose rates by cell, axes and moves would cost
more than the whole search does here.
"""

from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.sampling import Sample, draw_up_to
from dvq.design.lloyd import update_codebook
from dvq.design.starts import DOUBLING, by_splitting
from dvq.engine import Run, Threads
from dvq.engine.backends.cluster import CHECK
from dvq.errors import InputError
from dvq.measures import Batch

_SAMPLE_VALUES = 1 << 26  # 256 MB of float32, in the driver.
_ROWS_A_CODEWORD, _LEAST_ROWS = 24, 4096  # In one batch. With fewer rows, a step is mostly overhead.
_FIRST_RATE = 0.9  # Nearly a step of Lloyd's iteration on the batch, to forget the start.
_LEAST_STEPS = 12  # A sample of few batches gets more epochs.


def sample_size(data: Dataset, size: int) -> int:
    return min(size, _SAMPLE_VALUES // data.distortion.width)


def shuffled_sample(data: Dataset, size: int, seed: int) -> Batch:
    """About `size` vectors, or as many as the driver should hold, shuffled. Equal weights are dropped."""
    size = sample_size(data, size)
    if not data.census[0]:
        raise InputError("every vector has zero weight")
    batch = draw_up_to(data, size, seed, 0)
    batch.require_diagonal()
    assert batch.weights is not None
    if np.ptp(batch.weights) == 0:
        batch = batch._replace(weights=None)
    return batch.take(np.random.default_rng(seed).permutation(len(batch.rows)))


def batches_of(sample: Batch, size: int) -> list[Batch]:
    """A sample in equal runs of at least `size` rows."""
    n, count = len(sample.rows), max(len(sample.rows) // size, 1)
    return [sample.take(slice(n * at // count, n * (at + 1) // count)) for at in range(count)]


def averaged_codebook(sample: Batch, k: int, epochs: int) -> NDArray:
    """k codewords for a shuffled sample."""
    batches = batches_of(sample, max(_ROWS_A_CODEWORD * k, _LEAST_ROWS))
    with closing(Threads(1)) as threads:
        start = by_splitting(Sample.distinct(batches[0], threads), k, Run(), DOUBLING)
    ready = [batch.vectors(prune=False) for batch in batches]
    codebook, mass, steps = start, np.zeros((k, 1)), max(epochs * len(ready), _LEAST_STEPS)
    for step in range(steps):
        CHECK.get()()
        cells = ready[step % len(ready)].cells(codebook)
        if len(ready) == 1:
            codebook = update_codebook(codebook, cells)
            continue
        rate = _FIRST_RATE * (float(1 + np.cos(np.pi * step / steps)) / 2)
        mass = (1 - rate) * mass + rate * cells.mass
        codebook = codebook + rate * cells.residual_sums / np.where(mass > 0, mass, 1)
    return codebook
