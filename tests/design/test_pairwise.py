from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dvq.design import pairwise
from dvq.engine import Run, Threads
from tests import oracles


def exact(rows, mass, k):
    """Equitz's method, one merge at a time."""
    clusters = list(zip(rows, mass, strict=True))

    def cost(pair):
        (a, m), (b, n) = (clusters[at] for at in pair)
        return m * n / (m + n) * np.square(a - b).sum()

    while len(clusters) > k:
        stay, go = min(combinations(range(len(clusters)), 2), key=cost)
        (a, m), (b, n) = clusters[stay], clusters.pop(go)
        clusters[stay] = (m * a + n * b) / (m + n), m + n
    return np.array([centroid for centroid, _ in clusters])


def test_with_one_merge_a_round_it_is_the_exact_method(monkeypatch):
    monkeypatch.setattr(pairwise, "_SHARE", 1e-9)
    rng = np.random.default_rng(0)
    rows, mass = rng.normal(size=(40, 3)), rng.uniform(0.1, 9, 40)
    assert_allclose(pairwise.merged(rows, mass, 5, Threads(1), Run()), exact(rows, mass, 5))


@pytest.mark.parametrize("outlier", [1e3, 1e100])
def test_buckets_find_every_cluster_whatever_its_size_on_any_threads(outlier):
    rng = np.random.default_rng(0)
    centres = np.vstack([rng.normal(0, 10, (29, 8)), np.full(8, outlier)])
    rows = np.repeat(centres, [*rng.integers(10, 200, 29), 1], axis=0)
    rows = rng.permutation(rows + rng.normal(size=rows.shape))
    one, two = (pairwise.merged(rows, np.ones(len(rows)), 30, Threads(count), Run()) for count in (1, 2))
    assert_array_equal(one, two)
    assert oracles.distances(centres, one).min(axis=1).max() < 20


def test_clusters_of_infinite_mass_stay_as_they_are():
    rows, mass = np.array([[0.0], [0.1], [1], [10], [13]]), np.array([np.inf, np.inf, 1, 2, 1])
    assert_array_equal(pairwise.merged(rows, mass, 3, Threads(1), Run()), [[0], [0.1], [11]])
