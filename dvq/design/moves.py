"""Moves on a sample: split the cells that gain most, merge those that cost least, transfer single vectors.

They try each split on the rows. `minibatch/splits.py` has no rows to try, and goes by moving averages.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.sampling import Sample
from dvq.design.lloyd import iterate
from dvq.design.pairwise import disjoint_pairs
from dvq.kernels.forms import frozen
from dvq.kernels.sums.moves import find_neighbours, sum_halves, transfer

_BISECT_ROUNDS = 3  # Of two-means: enough to rank the splits, which Lloyd's iteration then finishes.
_NEAR = 8  # Neighbouring cells to which a vector may be transferred. A farther one seldom wins.
_LEAST_JITTER = 0.3  # A trial that is to differ from the last scales each cell's gain by from this to 1.
_WORTHWHILE = 0.1  # times the mean gain: a lesser split waits until the greater ones have been split again
_FAR = 16  # times a cell's mean error: a vector beyond that is not of its bulk


def neighbours(codebook: NDArray, count: int) -> NDArray:
    """The `count` nearest other codewords of each, or all others if there are fewer: (k, count)."""
    centred = codebook - codebook.mean(axis=0)
    points = frozen(centred / (np.abs(centred).max() or 1), np.float32)
    words = np.column_stack([-points, np.square(points).sum(axis=1) / 2])
    near = np.zeros((len(codebook), min(count, len(codebook) - 1)), np.int32)
    if near.size:
        find_neighbours(points, words, near)
    return near


def _ward(mass: NDArray, other_mass: NDArray, gap: NDArray) -> NDArray:
    """What it adds to the error to merge two cells whose centroids lie `gap` apart."""
    both = mass + other_mass
    return np.asarray((mass * (other_mass / np.where(both > 0, both, 1)) * gap * gap).sum(axis=-1))


def bisect(
    sample: Sample, places: NDArray, origins: NDArray, normals: NDArray, rounds: int
) -> tuple[NDArray, NDArray]:
    """Two-means in m cells, from a plane through each: the gains (m,), and the halves' centroids (m, 2, d).

    `places` gives each row's cell, or -1.
    """
    members, (m, d) = np.flatnonzero(places >= 0), origins.shape
    places = places[members]
    for _ in range(rounds):
        mass, residual_sums = np.zeros(2 * m), np.zeros((2 * m, d))
        sum_halves(sample.rows, sample.weights, members, places, origins, normals, mass, residual_sums)
        halves = origins[:, None] + (residual_sums / np.where(mass > 0, mass, 1)[:, None]).reshape(m, 2, d)
        origins, normals = (halves[:, 0] + halves[:, 1]) / 2, halves[:, 1] - halves[:, 0]
    return _ward(mass[::2, None], mass[1::2, None], normals), halves


def split(sample: Sample, codebook: NDArray, count: int, rng: np.random.Generator | None = None) -> NDArray:
    """Up to `count` more codewords, from two-means in the cells that gain most. `rng` varies the choice."""
    cells, labels = sample.cells(codebook), sample.labels(codebook)
    centroids = cells.centroids(codebook)
    jitter = np.ones(len(codebook)) if rng is None else rng.uniform(_LEAST_JITTER, 1, len(codebook))
    tried = np.argsort(-cells.error * jitter, kind="stable")[: 2 * count + 8]
    places = np.full(len(codebook), -1, np.int32)
    places[tried] = np.arange(len(tried))
    origins = centroids[tried]
    normals = cells.far[tried] - origins
    gains, halves = bisect(sample, places[labels], origins, normals, _BISECT_ROUNDS)
    # A cut through the centroid halves the bulk, and never frees a small cluster that lies far from it.
    usual = (cells.mass[tried] * normals * normals).sum(axis=1) <= _FAR * cells.error[tried]
    if not usual.all():
        places[tried[usual]] = -1
        other_gains, others = bisect(sample, places[labels], origins + normals / 2, normals, 1)
        halves[other_gains > gains] = others[other_gains > gains]
        gains = np.maximum(gains, other_gains)
    chosen = np.argsort(-gains * jitter[tried], kind="stable")[:count]
    chosen = chosen[gains[chosen] > _WORTHWHILE * gains[chosen].mean()]
    centroids[tried[chosen]] = halves[chosen, 0]
    return sample.constrain(np.concatenate([centroids, halves[chosen, 1]]))


def merge(sample: Sample, codebook: NDArray, count: int) -> NDArray:
    """`count` fewer codewords: the pairs of cells whose merging costs least become one."""
    cells = sample.cells(codebook)
    centroids, mass = cells.centroids(codebook), cells.mass.copy()
    while count:
        near = neighbours(centroids, 3)
        costs = np.stack([_ward(mass, mass[to], centroids[to] - centroids) for to in near.T], axis=1)
        partners, order = (
            near[np.arange(len(near)), costs.argmin(axis=1)],
            costs.min(axis=1).argsort(kind="stable"),
        )
        stay, go = (each[:count] for each in disjoint_pairs(order, partners[order], len(near)))
        mass[stay] += mass[go]
        centroids[stay] += (centroids[go] - centroids[stay]) * (
            mass[go] / np.where(mass[stay], mass[stay], 1)
        )
        centroids, mass, count = np.delete(centroids, go, 0), np.delete(mass, go, 0), count - len(go)
    return sample.constrain(centroids)


def breathe(sample: Sample, codebook: NDArray, count: int, rng: np.random.Generator | None = None) -> NDArray:
    """Move up to `count` codewords from where they help least to where they help most."""
    grown = iterate(sample, split(sample, codebook, count, rng), 2)
    return iterate(sample, merge(sample, grown, len(grown) - len(codebook)), 3)


def anneal(sample: Sample, codebook: NDArray, heats: NDArray, rng: np.random.Generator) -> NDArray:
    """A sweep of single transfers for each of `heats`, which lets a transfer cost that share of a mean error.

    Unlike Lloyd's rule, a transfer counts on the centroids' moving, which matters in small cells.
    """
    cells, labels = sample.cells(codebook), sample.labels(codebook)
    centroids, mass = cells.centroids(codebook), cells.mass[:, 0].copy()
    near, no_weights = neighbours(centroids, _NEAR), np.zeros((0, codebook.shape[1]), np.float32)
    for heat in heats:
        slack = rng.standard_exponential(len(labels)) * (heat * cells.error.sum() / len(labels))
        transfer(sample.rows, sample.weights, slack, near, labels, centroids, mass, no_weights)
    return sample.constrain(centroids)
