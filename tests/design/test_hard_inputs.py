"""Kinds of data that break other k-means tools."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dvq
from dvq.datasets.partition import row_spans
from dvq.design.lloyd import update_codebook
from dvq.kernels.search.vectors import Vectors
from tests import oracles

ROWS = oracles.blocks_like_a_photograph(2000, 8)
EFFORTS = ["fast", "default", "best"]


def centres(rows, k, weights=None, **settings):
    found = dvq.LBG(k, **settings).fit(rows, sample_weight=weights).cluster_centers_
    return found[np.lexsort(found.T[::-1])]


def test_a_long_float32_sum_is_exact():
    assert_array_equal(centres(np.full((21_000_000, 1), 3, np.float32), 1), [[3]])


def test_close_values_far_from_zero():
    rows = np.repeat(np.float32([[100_000] * 32, [100_001] * 32]), 20_000, axis=0)
    assert_array_equal(centres(rows, 2), rows[[0, -1]])


@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e30, 1e145])
def test_any_scale(scale):
    assert_allclose(centres(np.array([[1], [2], [11], [12]]) * scale, 2), np.array([[1.5], [11.5]]) * scale)


@pytest.mark.parametrize(
    ("scale", "message"), [(1e164, r"-1e\+150 to 1e\+150"), (1e-200, "less than 1e-140")]
)
def test_a_scale_that_cannot_be_squared_is_refused(scale, message):
    with pytest.raises(dvq.InputError, match=message):
        centres(np.array([[1], [2], [11], [12]]) * scale, 2)


@pytest.mark.parametrize(
    ("dtype", "top"),
    [
        ("u1", 255),
        ("i1", 127),
        ("f2", 300),
        ("i8", 1 << 40),
        ("u8", 1 << 63),
        ("?", 1),
        (">f4", 9),
        (">i2", 9),
    ],
)
def test_any_number_type(dtype, top):
    rows = np.asfortranarray(np.array([[0, 0], [top, 0], [top, 0]], dtype))
    rows.flags.writeable = False
    assert_array_equal(centres(rows, 2), [[0, 0], [top, 0]])
    assert_allclose(centres(rows, 1), [[2 * float(top) / 3, 0]])


@pytest.mark.parametrize("repeats", [10, 100_000])
@pytest.mark.parametrize("init", ["split", "k-means||", "pairwise", "random"])
def test_fewer_distinct_rows_than_codewords(init, repeats):
    rows = np.tile([[0.1, 0.7], [1.3, 0.2], [5.1, 9.9]], (repeats, 1))
    with pytest.warns(dvq.DvqWarning, match="only 3 distinct"):
        model = dvq.LBG(8, init=init).fit(rows)
    assert model.inertia_ == 0
    assert np.isfinite(model.cluster_centers_).all()


def test_rows_that_tie_along_the_diagonal():
    assert_array_equal(centres([[2, 0], [0, 2]], 2), [[0, 2], [2, 0]])


@pytest.mark.parametrize("effort", ["fast", "default"])
def test_many_codewords_are_all_distinct_and_used(effort):
    model = dvq.LBG(2000, effort=effort).fit(np.random.default_rng(0).random((10_000, 2)))
    assert len(np.unique(model.cluster_centers_, axis=0)) == len(set(model.labels_)) == 2000


def test_as_many_codewords_as_vectors():
    rows = np.random.default_rng(0).random((100, 3))
    assert_allclose(centres(rows, 100), rows[rows[:, 0].argsort()], rtol=1e-14)


@pytest.mark.parametrize("tol", [0, 1e-3])
@pytest.mark.parametrize("far", [1e4, 1e60])
def test_a_start_far_from_all_data_is_moved(far, tol):
    model = dvq.LBG(4, init=np.vstack([ROWS[:3], np.full(8, far)]), max_iter=1, tol=tol).fit(ROWS)
    table = oracles.distances(ROWS, model.cluster_centers_)
    assert set(model.labels_) == {0, 1, 2, 3}
    assert_array_equal(model.labels_, table.argmin(axis=1))
    assert model.inertia_ == pytest.approx(table.min(axis=1).sum())


def test_all_starts_far_from_the_data():
    model = dvq.LBG(2, init=np.full((2, 8), 1e30), max_iter=20, tol=0).fit(ROWS)
    assert model.inertia_ == pytest.approx(dvq.LBG(2).fit(ROWS).inertia_, rel=0.01)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_value_in_the_last_chunk_is_named(value, word):
    rows = np.zeros((600_000, 4), np.float32)
    rows[599_998, 2] = value
    for data in (rows, da.from_array(rows, chunks=(100_000, 4))):
        with pytest.raises(dvq.InputError, match=f"row 599998 holds {word}"):
            dvq.LBG(2).fit(data)


@pytest.mark.parametrize("init", ["split", "k-means||", "pairwise", "random"])
def test_the_start_honours_weights(init):
    found = centres([[1], [1], [5], [5], [100], [100]], 2, [1e8] * 4 + [1e-8] * 2, init=init)
    assert_allclose(found, [[1], [5]])


@pytest.mark.parametrize("count", [2000, 100_000])
def test_a_row_of_no_weight_changes_nothing(count):
    rows, weights = oracles.blocks_like_a_photograph(count, 4), np.arange(count + 1) < count
    assert_allclose(centres(np.vstack([rows, np.full(4, 1e9)]), 10, weights), centres(rows, 10), rtol=1e-9)


@pytest.mark.parametrize("count", [2000, 100_000])
def test_doubled_weights_double_the_distortion_alone(count):
    rows, weights = oracles.blocks_like_a_photograph(count, 4), np.random.default_rng(0).random(count)
    once, twice = (dvq.LBG(10).fit(rows, sample_weight=factor * weights) for factor in (1, 2))
    assert_array_equal(once.cluster_centers_, twice.cluster_centers_)
    assert twice.inertia_ == 2 * once.inertia_


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "weight of row 1 is -1"),
        ([1, 1, np.nan], "row 2 is nan"),
        ([0] * 3, "zero"),
        ([1], "3 numbers"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(dvq.InputError, match=message):
        centres(ROWS[:3], 2, weights)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize(("size", "distance"), [(3, 1e4), (12, 150)])
def test_a_small_far_cluster_at_the_end_gets_a_codeword(size, distance, effort):
    rows = np.sort(np.random.default_rng(0).normal(size=(600_000, 2)).astype(np.float32), axis=0)
    rows[-size:] += distance
    for seed in range(3):
        assert_allclose(
            centres(rows, 6, effort=effort, random_state=seed)[-1], rows[-size:].mean(axis=0), 1e-5
        )


def test_counts_pass_two_to_the_31():
    rows = np.array([[0], [2], [9]], np.uint8)
    vectors, codebook = Vectors(rows), np.array([[0.0], [8.0]])
    cells = vectors.cells(codebook)
    for _ in range(33):
        cells += cells
    assert cells.count.tolist() == [1 << 34, 1 << 33]
    assert update_codebook(codebook, cells).tolist() == [[1], [9]]
    spans = row_spans(5 << 31, 2)
    assert sum(stop - start for start, stop in spans) == spans[-1][1] == 5 << 31


def test_a_masked_weight_in_a_dask_array_is_none():
    rows, weights = np.arange(8.0)[:, None], np.ma.masked_equal([9e9, 1, 1, 1, 1, 1, 1, 1], 9e9)
    model = dvq.train(rows, k=1, weights=da.from_array(weights, 3, asarray=False), workers=1)
    assert model.codebook.tolist() == [[4]]
