"""The manual's claims for k-means, on data that is always at hand. The peers run too."""

import faiss
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from skimage import data as samples
from sklearn.cluster import KMeans

import dvq


def error(rows, centres):
    return cdist(rows, centres, "sqeuclidean").min(axis=1).mean()


def in_a_grid(rng):
    """A hundred clusters that nearly touch, in more rows than the start samples."""
    return 10.0 * np.mgrid[:10, :10].reshape(2, -1).T, [400] * 100, 2


def unbalanced(rng):
    """Three dense clusters, and five that are twenty times as small."""
    centres = [[0, 0], [8, 0], [4, 7], [90, 0], [110, 20], [110, -20], [130, 0], [150, 20]]
    return np.array(centres, float), [2000] * 3 + [100] * 5, np.repeat([1, 3], [6000, 500])[:, None]


def wide(rng):
    return rng.uniform(0, 10, (40, 32)), rng.integers(20, 200, 40), 1


@pytest.mark.parametrize("layout", [in_a_grid, unbalanced, wide])
@pytest.mark.parametrize("seed", range(3))
def test_the_default_design_finds_every_true_cluster(layout, seed):
    truth, sizes, spread = layout(rng := np.random.default_rng(seed))
    rows = np.repeat(truth, sizes, axis=0)
    rows += spread * rng.normal(size=rows.shape)
    distances = cdist(dvq.train(rows, k=len(truth), seed=seed, workers=1).codebook, truth)
    assert len(set(distances.argmin(0))) == len(set(distances.argmin(1))) == len(truth)


@pytest.mark.parametrize(("side", "k"), [(4, 64), (8, 256)])
def test_the_default_design_beats_scikit_learns_and_faisss(side, k):
    grid = samples.camera().reshape(512 // side, side, -1, side)
    rows = np.ascontiguousarray(grid.swapaxes(1, 2).reshape(-1, side * side), np.float32)
    (peer := faiss.Kmeans(side * side, k, min_points_per_centroid=1)).train(rows)
    ours = error(rows, dvq.train(rows, k=k, workers=1).codebook)
    assert ours < error(rows, peer.centroids)
    assert ours < error(rows, KMeans(k, random_state=0).fit(rows).cluster_centers_)
