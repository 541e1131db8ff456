"""Equitz's pairwise nearest neighbour method: merge the pair of clusters that costs least, until k are left.

This is his fast form. A k-d tree puts the clusters in buckets, each cluster seeks a partner only in its own,
and a round merges many pairs at once. The tree is built anew each round, so that no border lasts.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Run, Threads
from dvq.engine.blas import one_blas_thread
from dvq.engine.run import Progress

_BUCKET = 512  # The most clusters in one. Its table of costs then stays in a core's cache.
_SHARE = 0.5  # Of the merges that are left: so many clusters, the cheapest, may merge in one round.
_AXIS_ROWS, _AXIS_STEPS = 128, 3  # A bucket is cut across the principal axis of so many, roughly found.


def merged(centroids: NDArray, mass: NDArray, k: int, threads: Threads, run: Run) -> NDArray:
    """At most k centroids, from clusters (n, d) of positive `mass` (n,). Those that stay keep their order.

    Up to k clusters of infinite mass may come first. They absorb others, but never move or merge together.
    """
    centroids, surplus = np.array(centroids, np.float64), len(centroids) - k
    lightness = mass[np.isfinite(mass)].max(initial=0) / mass
    rng = np.random.default_rng(0)
    with one_blas_thread():
        while (left := len(centroids) - k) > 0:
            run.report(Progress("merge", surplus - left, surplus))
            buckets = list(_buckets(centroids, np.arange(len(centroids)), rng))
            found = threads.submit(_partners, [(centroids, lightness, bucket) for bucket in buckets])
            partners, costs = map(np.concatenate, zip(*found, strict=True))
            cheapest = np.argsort(costs, kind="stable")[: math.ceil(_SHARE * left)]
            cheapest = cheapest[np.isfinite(costs[cheapest])]
            stay, go = disjoint_pairs(np.concatenate(buckets)[cheapest], partners[cheapest], len(centroids))
            pull = lightness[stay] / (lightness[stay] + lightness[go])
            centroids[stay] += pull[:, None] * (centroids[go] - centroids[stay])
            lightness[stay] = pull * lightness[go]
            centroids, lightness = np.delete(centroids, go, 0), np.delete(lightness, go)
    return centroids


def _buckets(centroids: NDArray, members: NDArray, rng: np.random.Generator) -> Iterator[NDArray]:
    if len(members) <= _BUCKET:
        yield members
        return
    few: NDArray = centroids[rng.choice(members, _AXIS_ROWS)]
    few, axis = _scaled(few - few.mean(axis=0)), rng.standard_normal(few.shape[1:])
    for _ in range(_AXIS_STEPS):
        axis = _scaled(few @ axis @ few)
    cut = int(len(members) * rng.uniform(0.4, 0.6))
    members = members[np.argpartition(centroids[members] @ axis, cut)]
    yield from _buckets(centroids, members[:cut], rng)
    yield from _buckets(centroids, members[cut:], rng)


def _scaled(values: NDArray) -> NDArray:
    return np.asarray(values / (np.abs(values).max() or 1))


def _partners(centroids: NDArray, lightness: NDArray, members: NDArray) -> tuple[NDArray, NDArray]:
    """Each member's best partner among them, and Ward's cost: |a − b|² / (1 / mass of a + 1 / mass of b)."""
    points, light = centroids[members], lightness[members]
    # A median keeps the bulk near zero, where the product is precise, whatever the outliers.
    points -= np.median(points[:: len(points) // 8 + 1], axis=0)
    halves = np.einsum("nd,nd->n", points, points) / 2
    costs = np.add.outer(halves, halves)
    costs -= points @ points.T
    with np.errstate(divide="ignore", invalid="ignore"):
        costs /= np.add.outer(light, light)
    costs[np.ix_(light == 0, light == 0)] = np.inf
    np.fill_diagonal(costs, np.inf)
    best = costs.argmin(axis=1)
    return members[best], costs[np.arange(len(best)), best]


def disjoint_pairs(ones: NDArray, others: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Of pairs in order of cost, those that share no cluster with one before; the lower number first."""
    taken, pairs = bytearray(count), []
    for one, other in zip(ones.tolist(), others.tolist(), strict=True):
        if not taken[one] and not taken[other]:
            taken[one] = taken[other] = True
            pairs.append((min(one, other), max(one, other)))
    stay, go = np.array(pairs).T
    return stay, go
