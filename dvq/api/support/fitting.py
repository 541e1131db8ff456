"""The work behind `LBG`'s methods, on sources that the estimator has opened."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.partition import Partition, PartitionRecipe, row_spans
from dvq.datasets.training_set import TrainingSet, training_set
from dvq.design.batched import measured
from dvq.design.lbg import design_codebook, warn_of_unused
from dvq.design.loop import Design, Fit
from dvq.design.options import Options
from dvq.design.stream import Stream
from dvq.engine import Cluster, connect, open_run
from dvq.engine.arrays import is_in_memory
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.measures.batch import for_one_search
from dvq.readers.base import VectorSource, say_read, unusable


class Weighted(NamedTuple):
    """An estimator's `X` and `sample_weight`."""

    source: VectorSource
    weights: VectorSource | None

    @property
    def has_gaps(self) -> bool:
        """Whether a row may go without a label. One of no weight is never refused."""
        return self.source.skips or self.weights is not None

    def with_gaps(self, labels: NDArray) -> NDArray:
        """The labels of all rows, with -1 for those that were left out or had neither weight nor use."""
        if not self.has_gaps:
            return labels
        source = self.source
        found, at = np.full(source.shape[0], -1, np.int32), 0
        for start, stop in row_spans(*source.shape):
            rows, out = source.read(start, stop), found[start:stop]
            kept = ~np.isnan(rows).any(axis=1) if source.skips else np.ones(len(rows), bool)
            out[kept] = labels[at : (at := at + kept.sum())]
            out[unusable(rows)] = -1
        return found


class BestFit(NamedTuple):
    fit: Fit[Design]
    distortion: Distortion  # With what it has learned from the data.
    mass: NDArray  # (k,) the weight in each cell, as if its rows had the mean weight
    labels: NDArray | None  # Only of data in memory.


def check_count(k: int, count: int) -> None:
    if k > count:
        raise InputError(f"there are more codewords (n_clusters={k}) than vectors (n_samples={count})")


def best_fit(data: Weighted, distortion: Distortion, k: int, options: Options, tries: int) -> BestFit:
    """The best of so many designs, from successive seeds."""
    source, in_memory = data.source, is_in_memory(data.source)
    with (
        connect(in_memory=in_memory) as cluster,
        training_set(cluster, source, distortion, data.weights) as training,
    ):
        say_read(source, source.shape[0] - training.count)
        check_count(k, training.count)
        options = options.surveyed(distortion, training.distortion)
        designs = (
            _design(cluster, training, k, replace(options, seed=options.seed + at), in_memory)
            for at in range(tries)
        )
        fit, labels = min(designs, key=lambda design: design[0]["error"])
        mass = fit["counts"] * (training.census[1] / training.census[0])
    warn_of_unused(fit)
    return BestFit(fit, training.distortion, mass, None if labels is None else data.with_gaps(labels))


def _design(
    cluster: Cluster, training: TrainingSet, k: int, options: Options, labelled: bool
) -> tuple[Fit[Design], NDArray | None]:
    """One design and, if asked for, the labels of the rows that it saw."""
    with open_run("LBG", cluster, None, dict) as run:
        fit, labels = design_codebook(training, k, options, run), None
        if fit.get("estimated"):
            fit, labels = measured(training, fit, labelled)
        elif labelled:
            labels = training.partitions.map(Partition.labels, fit["design"]["codebook"])
    return fit, np.concatenate(labels) if labelled and labels else None


class FedStream(NamedTuple):
    """A stream after one more batch, and how it codes that batch."""

    stream: Stream
    labels: NDArray
    error: float


def feed(stream: Stream, data: Weighted, distortion: Distortion, options: Options, threads: int) -> FedStream:
    recipes = [
        PartitionRecipe(data.source, data.weights, distortion, start, stop, start, 0, data.source.skips)
        for start, stop in row_spans(*data.source.shape)
    ]
    for recipe in recipes:
        stream = stream.fed(recipe.read(), distortion, options, threads)
    if not stream.weight:
        raise InputError("every vector of the first batch is missing, or has zero weight")
    labels, errors = zip(*(_coded(recipe, stream.codebook) for recipe in recipes), strict=True)
    return FedStream(stream, data.with_gaps(np.concatenate(labels)), sum(errors))


def _coded(recipe: PartitionRecipe, codebook: NDArray) -> tuple[NDArray, float]:
    """A partition's labels, and its weighted error."""
    labels, errors = for_one_search(batch := recipe.read(), len(codebook)).nearest(codebook)
    return labels, float(np.sum(errors if batch.weights is None else errors * batch.weights))


def distances(
    distortion: Distortion, codebook: NDArray, skips: bool, rows: NDArray, start: int = 0
) -> NDArray:
    """Of each row from each codeword, (n, k). A row that is skipped has NaN."""
    from scipy.spatial.distance import cdist

    recipe = PartitionRecipe(None, None, distortion, start, start + len(rows), start, 0, skips)
    batch, kept = recipe.read_kept(rows)
    if batch.pixel_weights is None and batch.matrices is None:
        squares = cdist(batch.rows, codebook, "sqeuclidean")
    else:
        vectors = for_one_search(batch, 1)
        squares = np.column_stack([vectors.nearest(word[None])[1] for word in codebook])
    found = np.full((len(rows), len(codebook)), np.nan)
    found[slice(None) if kept is None else kept] = np.sqrt(
        squares if batch.weights is None else squares * batch.weights[:, None]
    )
    return found
