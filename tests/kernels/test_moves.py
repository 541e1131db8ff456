import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dvq.design.moves import neighbours
from dvq.kernels.forms import frozen
from dvq.kernels.sums.moves import sum_halves, transfer
from tests.oracles import blocks_like_a_photograph, distances


@pytest.mark.parametrize(("k", "d", "m"), [(2, 1, 8), (30, 3, 3), (200, 17, 8)])
def test_neighbours_are_the_nearest_others(k, d, m):
    codebook = 1e6 + np.random.default_rng(k).normal(size=(k, d))
    table = distances(codebook, codebook)
    assert_array_equal(neighbours(codebook, m), table.argsort(axis=1)[:, 1 : m + 1])


@pytest.mark.parametrize("d", [3, 19])
def test_halves_equal_their_sums(d):
    rng, rows = np.random.default_rng(d), frozen(blocks_like_a_photograph(300, d), np.uint8)
    weights, members = frozen(rng.random(300), np.float64), np.arange(0, 300, 2)
    cells, origins, normals = (
        rng.integers(4, size=150, dtype=np.int32),
        rows[:4] + 0.5,
        rng.normal(size=(4, d)),
    )
    mass, residual_sums = np.zeros(8), np.zeros((8, d))
    sum_halves(rows, weights, members, cells, origins, normals, mass, residual_sums)
    gaps = rows[members] - origins[cells]
    halves = np.eye(8)[2 * cells + ((gaps * normals[cells]).sum(axis=1) > 0)].T * weights[members]
    assert_allclose(mass, halves.sum(axis=1))
    assert_allclose(residual_sums, halves @ gaps)


@pytest.mark.parametrize("d", [3, 19])
def test_a_sweep_of_transfers_equals_trying_each(d):
    rng, rows = np.random.default_rng(d), frozen(blocks_like_a_photograph(60, d), np.uint8)
    weights, slack = frozen(rng.random(60) + 0.1, np.float64), rng.exponential(500, 60)

    def solve(labels):
        members = np.eye(5)[labels].T * weights
        centroids = members @ rows / members.sum(axis=1)[:, None]
        return centroids, members.sum(axis=1), weights @ ((rows - centroids[labels]) ** 2).sum(axis=1)

    labels = np.arange(60, dtype=np.int32) % 5
    expected, (centroids, mass, _) = labels.copy(), solve(labels)
    for row in range(60):
        if np.count_nonzero(expected == expected[row]) > 1:
            tries = [np.where(np.arange(60) == row, cell, expected) for cell in range(5)]
            expected = min(tries, key=lambda to: solve(to)[2] - slack[row] * (to[row] != expected[row]))
    transfer(rows, weights, slack, neighbours(centroids, 4), labels, centroids, mass, np.zeros((0, d), "f4"))
    assert_array_equal(labels, expected)
    assert_allclose(centroids, solve(expected)[0])
