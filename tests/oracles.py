"""Plain NumPy forms of what the search and the design compute."""

import numpy as np


def distances(rows, codebook, pixel_weights=None):
    gaps = np.asarray(rows, np.float64)[:, None] - np.asarray(codebook, np.float64)
    return (gaps**2 * (1 if pixel_weights is None else pixel_weights[:, None].astype(float))).sum(axis=2)


def assert_nearest(labels, rows, codebook, pixel_weights=None):
    """Each label's float64 distance is the least, to the documented tolerance."""
    table = distances(rows, codebook, pixel_weights)
    assert (table[np.arange(len(rows)), labels] <= table.min(axis=1) * (1 + 1e-12)).all()


def lloyd(rows, codebook, iterations, weights=None):
    weights = np.ones(len(rows)) if weights is None else weights
    for _ in range(iterations):
        members = np.eye(len(codebook))[distances(rows, codebook).argmin(axis=1)] * weights[:, None]
        codebook = members.T @ rows / members.sum(axis=0)[:, None]
    return codebook


def blocks_like_a_photograph(count, width, seed=0):
    """Rows that a few axes explain, so that pruning is used."""
    rng = np.random.default_rng(seed)
    waves = np.cumsum(rng.normal(size=(count, width)) * rng.exponential(3, (count, 1)), axis=1)
    return np.clip(rng.uniform(0, 255, (count, 1)) + waves, 0, 255).astype(np.uint8)
