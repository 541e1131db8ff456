import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

import dvq
from dvq.datasets import partition
from tests import oracles

ROWS = oracles.blocks_like_a_photograph(3000, 16)


@pytest.fixture(autouse=True)
def several_partitions(monkeypatch):
    monkeypatch.setattr(partition, "_LEAST_VALUES", 10_000)


@pytest.mark.filterwarnings("ignore::dvq.DvqWarning")
@parametrize_with_checks([dvq.LBG()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("iterations", [1, 7])
def test_a_given_start_and_no_tolerance_is_plain_lloyd(iterations):
    weights = np.random.default_rng(0).random(len(ROWS))
    start = ROWS[:20] + 0.25
    model = dvq.LBG(20, init=start, max_iter=iterations, tol=0).fit(ROWS, sample_weight=weights)
    table = oracles.distances(ROWS, model.cluster_centers_)
    assert_allclose(model.cluster_centers_, oracles.lloyd(ROWS, start, iterations, weights), rtol=1e-10)
    assert model.n_iter_ == iterations
    assert_array_equal(model.labels_, table.argmin(axis=1))
    assert_allclose(model.transform(ROWS), np.sqrt(table))
    assert model.inertia_ == pytest.approx(weights @ table.min(axis=1), rel=1e-12)
    assert model.score(ROWS, sample_weight=weights) == pytest.approx(-model.inertia_, rel=1e-12)


@pytest.mark.parametrize("effort", ["fast", "default", "best"])
@pytest.mark.parametrize("init", ["split", "k-means||", "pairwise", "random"])
def test_every_start_and_effort_uses_every_codeword(init, effort):
    model = dvq.LBG(37, init=init, effort=effort).fit(ROWS)
    assert len(set(model.labels_)) == 37
    oracles.assert_nearest(model.labels_, ROWS, model.cluster_centers_)
    assert model.inertia_ < dvq.LBG(37, init=ROWS[:37], max_iter=1, tol=0).fit(ROWS).inertia_


def test_the_seed_decides():
    books = [dvq.LBG(20, init="random", random_state=seed).fit(ROWS).cluster_centers_ for seed in (1, 1, 2)]
    assert_array_equal(books[0], books[1])
    assert not np.array_equal(books[0], books[2])


def unknown_chunks():
    padded = da.from_array(np.concatenate([ROWS, ROWS[:900]]), chunks=(700, 16))
    return padded[da.arange(len(padded), chunks=700) < len(ROWS)]


CONTAINERS = {
    "dask": lambda: da.from_array(ROWS, chunks=(700, 16)),
    "dask split along columns": lambda: da.from_array(ROWS, chunks=(700, 5)),
    "dask with empty chunks": lambda: da.from_array(ROWS, chunks=((0, 1000, 0, 2000), 16)),
    "dask of unknown length": unknown_chunks,
    "zarr": lambda: zarr.create_array({}, data=ROWS, chunks=(700, 6)),
    "xarray": lambda: xr.DataArray(ROWS),
    "xarray on dask": lambda: xr.DataArray(ROWS).chunk(700),
    "list": ROWS.tolist,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_any_container_gives_the_plain_arrays_result(kind):
    weights = np.arange(len(ROWS)) % 3
    expected = dvq.LBG(20).fit(ROWS, sample_weight=weights)
    model = dvq.LBG(20).fit(data := CONTAINERS[kind](), sample_weight=da.from_array(weights, chunks=999))
    assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    assert_array_equal(pickle.loads(pickle.dumps(model)).labels_, expected.labels_)
    assert_array_equal(model.predict(data), expected.labels_)
    assert_allclose(model.transform(data), expected.transform(ROWS))


def test_a_dask_array_too_large_to_hold_streams(monkeypatch):
    expected = dvq.LBG(20).fit(ROWS).cluster_centers_
    monkeypatch.setattr("dvq.engine.backends.cluster.Threads.spare_memory", lambda self: 0)
    monkeypatch.setattr("dvq.engine.partitions._SURELY_FITS", 0)
    assert_array_equal(dvq.LBG(20).fit(da.from_array(ROWS, chunks=700)).cluster_centers_, expected)


@pytest.mark.parametrize("processes", [False, True])
def test_the_current_client_does_the_work(processes):
    expected = dvq.LBG(20).fit(ROWS)
    with Client(
        processes=processes, n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0"
    ) as client:
        for data in (ROWS, (da.from_array(ROWS, chunks=700) + 0).persist(), unknown_chunks()):
            model = dvq.LBG(20).fit(data)
            assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
            assert_array_equal(model.labels_, expected.labels_)
            assert_array_equal(model.predict(data), expected.labels_)
        assert "dvq-search" in client.run_on_scheduler(
            lambda dask_scheduler: list(dask_scheduler.task_prefixes)
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_clusters": 0}, "codewords must be from 1"),
        ({"n_clusters": 2.5}, "n_clusters should be a valid integer"),
        ({"n_clusters": 3001}, "more codewords"),
        ({"init": "kmeans"}, r"init must be split, k-means\|\|, random"),
        ({"init": np.zeros((3, 16))}, r"init has shape \(3, 16\)"),
        ({"init": np.full((8, 16), np.nan)}, "init: row 0 holds NaN"),
        ({"effort": "most"}, "effort should be 'fast', 'default' or 'best'"),
        ({"tol": -1}, "tol should be greater than or equal to 0"),
        ({"measure": "edge"}, "for pictures"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(dvq.InputError, match=message):
        dvq.LBG(**settings).fit(ROWS)
