"""The search under a full matrix for each vector."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dvq.kernels.search.vectors import Vectors
from dvq.measures import Batch
from tests.measures import formulas


@given(
    st.integers(1, 90),
    st.integers(1, 11),
    st.integers(1, 30),
    st.sampled_from([1, 1e-30, 1e100]),
    st.sampled_from([0, 1e6]),
)
def test_cells_match_the_oracle(n, d, k, scale, offset):
    random = np.random.default_rng([n, d, k])
    rows, codebook = (scale * (offset + random.normal(size=(count, d))) for count in (n, k))
    matrices = formulas.positive_definite(random, n, d) * 10.0 ** random.integers(-3, 3, (n, 1, 1))
    weights, table = random.uniform(0.1, 2, n), formulas.distances(rows, codebook, matrices)
    labels, errors = table.argmin(axis=1), table.min(axis=1) * weights
    whole = Vectors(rows, weights, None, matrices)
    assert_array_equal(whole.labels(codebook), labels)

    first, second = (Batch(*whole.take(part)).vectors() for part in (slice(n // 3), slice(n // 3, n)))
    cells, expected = first.cells(codebook) + second.cells(codebook), codebook.copy()
    expected[np.unique(labels)] = formulas.centroids(rows, labels, matrices * weights[:, None, None])
    assert_allclose(cells.centroids(codebook), expected, rtol=1e-10, atol=1e-9 * scale)
    assert_array_equal(cells.count, np.bincount(labels, minlength=k))
    assert_allclose(cells.error, np.bincount(labels, errors, k))
    assert_array_equal(cells.far[labels[errors.argmax()]], rows[errors.argmax()])


@pytest.mark.parametrize("far", [1e3, 1e15, 1e100])
def test_float64_decides_what_float32_cannot(far):
    random = np.random.default_rng(0)
    rows, matrices = random.normal(size=(500, 6)), formulas.positive_definite(random, 500, 6)
    close = np.repeat(random.normal(size=(5, 6)), 6, axis=0) + 1e-8 * random.normal(size=(30, 6))
    codebook = np.vstack([np.full(6, far), close, close])
    labels = Vectors(rows, None, None, matrices).labels(codebook)
    assert_array_equal(labels, formulas.distances(rows, codebook[:31], matrices).argmin(axis=1))
