"""Moves on a sample: split the cells that gain most, merge those that cost least, transfer single vectors."""

import numpy as np
from numpy.typing import NDArray

from dvq.design.lloyd import settled
from dvq.design.sampling import Sample
from dvq.kernels.moves import find_neighbours, sum_halves, transfer
from dvq.kernels.vectors import frozen

_BISECT_ROUNDS = 3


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


def split(sample: Sample, codebook: NDArray, count: int, rng: np.random.Generator | None = None) -> NDArray:
    """Up to `count` more codewords, from two-means in the cells that gain most. `rng` varies the choice."""
    cells, labels = sample.cells(codebook), sample.labels(codebook)
    centroids = cells.centroids(codebook)
    luck = np.ones(len(codebook)) if rng is None else rng.uniform(0.3, 1, len(codebook))
    tried = np.argsort(-cells.error * luck, kind="stable")[: 2 * count + 8]
    places = np.full(len(codebook), -1, np.int32)
    places[tried] = np.arange(len(tried))
    members = np.flatnonzero((places := places[labels]) >= 0)
    places, origins = places[members], centroids[tried]
    normals = cells.far[tried] - origins
    for _ in range(_BISECT_ROUNDS):
        mass, pull = np.zeros(2 * len(tried)), np.zeros((2 * len(tried), codebook.shape[1]))
        sum_halves(sample.rows, sample.weights, members, places, origins, normals, mass, pull)
        halves = origins.repeat(2, axis=0) + pull / np.where(mass > 0, mass, 1)[:, None]
        origins, normals = (halves[::2] + halves[1::2]) / 2, halves[1::2] - halves[::2]
    gains = _ward(mass[::2, None], mass[1::2, None], normals) * luck[tried]
    chosen = np.argsort(-gains, kind="stable")[: min(count, np.count_nonzero(gains))]
    centroids[tried[chosen]] = halves[2 * chosen]
    return sample.constrain(np.concatenate([centroids, halves[2 * chosen + 1]]))


def merge(sample: Sample, codebook: NDArray, count: int) -> NDArray:
    """`count` fewer codewords: the pairs of cells whose merging costs least become one."""
    cells = sample.cells(codebook)
    centroids, mass = cells.centroids(codebook), cells.mass.copy()
    while count:
        near = neighbours(centroids, 3)
        costs = np.stack([_ward(mass, mass[to], centroids[to] - centroids) for to in near.T], axis=1)
        partners = near[np.arange(len(near)), costs.argmin(axis=1)].tolist()
        pairs: list[tuple[int, int]] = []
        taken: set[int] = set()
        for one in np.argsort(costs.min(axis=1), kind="stable").tolist():
            if len(pairs) == count:
                break
            if one not in taken and partners[one] not in taken:
                pairs.append((min(one, partners[one]), max(one, partners[one])))
                taken.update(pairs[-1])
        stay, go = np.array(pairs).T
        mass[stay] += mass[go]
        centroids[stay] += (centroids[go] - centroids[stay]) * (
            mass[go] / np.where(mass[stay], mass[stay], 1)
        )
        centroids, mass, count = np.delete(centroids, go, 0), np.delete(mass, go, 0), count - len(go)
    return sample.constrain(centroids)


def breathe(sample: Sample, codebook: NDArray, count: int, rng: np.random.Generator | None = None) -> NDArray:
    """Move up to `count` codewords from where they help least to where they help most."""
    grown = settled(sample, split(sample, codebook, count, rng), 2)
    return settled(sample, merge(sample, grown, len(grown) - len(codebook)), 3)


def anneal(sample: Sample, codebook: NDArray, heats: NDArray, rng: np.random.Generator) -> NDArray:
    """A sweep of single transfers for each of `heats`, which lets a transfer cost that share of a mean error.

    Unlike Lloyd's rule, a transfer counts on the centroids' moving, which matters in small cells.
    """
    cells, labels = sample.cells(codebook), sample.labels(codebook)
    centroids, mass = cells.centroids(codebook), cells.mass[:, 0].copy()
    near, no_weights = neighbours(centroids, NEAR), np.zeros((0, codebook.shape[1]), np.float32)
    for heat in heats:
        slack = rng.standard_exponential(len(labels)) * (heat * cells.error.sum() / len(labels))
        transfer(sample.rows, sample.weights, slack, near, labels, centroids, mass, no_weights)
    return sample.constrain(centroids)


NEAR = 8
