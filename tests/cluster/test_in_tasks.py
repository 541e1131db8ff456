"""dvq inside Dask tasks: the usual results, on a worker of one thread and with few threads in all."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, get_client, get_task_stream, get_worker, worker_client
from sklearn.model_selection import GridSearchCV, cross_val_score

import dvq
from dvq.engine import connect
from dvq.engine.backends import in_task
from tests.cluster.processes import Dask, write_job

pytestmark = pytest.mark.timeout(240)
SECONDS = 180  # A worker may have to compile the kernels.
ROWS = np.random.default_rng(0).normal(size=(600, 4))


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """Its scheduler can import dvq, which it must to unpickle a user's task that names it."""
    folder = tmp_path_factory.mktemp("dask")
    with pytest.MonkeyPatch.context() as patch, Dask(folder) as dask:
        patch.setenv("XDG_STATE_HOME", str(folder / "state"))
        yield dask.start(1, preload="import dvq")


@pytest.fixture
def client(dask):
    with Client(dask.resize(1).address) as client:
        yield client
        if any(client.processing().values()):  # A task that hangs must not hold up the next test.
            dask.resize(0)


def results(futures):
    return [future.result(SECONDS) for future in futures]


def fingerprint(seed, data=ROWS):
    return dvq.train(data, k=3, seed=seed, workers=1).fingerprint


def test_model_selection_on_joblibs_dask_backend(client, dask):
    def select():
        scores = cross_val_score(dvq.LBG(3, random_state=0), ROWS, cv=4, n_jobs=-1)
        search = GridSearchCV(
            dvq.LBG(random_state=0), {"n_clusters": [2, 3, 4]}, cv=3, n_jobs=-1, refit=False
        )
        return [*scores, *search.fit(ROWS).cv_results_["mean_test_score"]]

    dask.resize(2)  # With one thread in all, joblib makes no tasks.
    with joblib.parallel_config("dask"), get_task_stream(client) as stream:
        found = select()
    assert stream.data and not any("dvq-" in str(task["key"]) for task in stream.data)
    with joblib.parallel_config("sequential"), connect(workers=1):
        assert found == select()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("kind", ["array", "file", "lazy", "persisted", "frame", "scheduler"])
def test_many_more_fits_than_threads(client, dask, tmp_path, kind, workers):
    def fit(seed):
        model = dvq.train(data, k=3, seed=seed, scheduler=scheduler)
        return model.fingerprint, sum("Dask-Default" in each.name for each in threading.enumerate())

    dask.resize(workers)
    np.save(tmp_path / "rows.npy", ROWS)
    lazy = da.from_array(ROWS, chunks=250) + 0
    data = {"file": str(tmp_path / "rows.npy"), "lazy": lazy, "persisted": lazy.persist()}.get(kind, ROWS)
    data = lazy.to_dask_dataframe(columns=list("abcd")).persist() if kind == "frame" else data
    scheduler = dask.address if kind == "scheduler" else None
    client.submit(lambda: get_client().id).result(SECONDS)  # Dask's `compute` now uses the cluster too.
    found, threads = zip(*results(client.map(fit, range(16))), strict=True)
    assert list(found) == [fingerprint(seed, data) for seed in range(16)]
    assert max(threads) <= 3  # The pool's, one that has seceded, and one that is ending.


@pytest.mark.parametrize("room", [0, 1 << 30])
def test_a_task_on_its_own_thread_reads_what_the_cluster_is_yet_to_compute(client, room):
    def slowly(rows):
        time.sleep(1)
        return rows

    def fit():
        busy = {get_worker(): threading.Semaphore(0)}  # As if other tasks were using the cluster.
        with mock.patch.object(in_task, "_PERMITS", busy), connect() as cluster:
            assert cluster.in_process
            cluster.own_memory = lambda: room  # With none, it reads a partition at a time.
            return dvq.train(data * 1, k=3).fingerprint

    (data,) = client.persist(
        [da.from_array(ROWS, chunks=200).map_blocks(slowly, meta=ROWS[:0], name=f"slow{room}")]
    )
    assert client.submit(fit, priority=10).result(SECONDS) == fingerprint(0)


def test_only_data_that_a_task_holds_stays_on_its_thread(client, dask):
    def where(scheduler, in_memory):
        with connect(scheduler, in_memory=in_memory) as cluster:
            return cluster.in_process

    for scheduler, in_memory, here in (None, True, True), (None, False, False), (dask.address, True, False):
        assert client.submit(where, scheduler, in_memory).result(SECONDS) == here


def test_the_other_verbs(client, tmp_path):
    def verbs(name):
        fitted, model = dvq.LBG(3, random_state=0).fit(ROWS), dvq.train(ROWS, k=3)
        store = str(tmp_path / f"{name}.zarr")
        dvq.ingest(ROWS, store)
        lazy = da.from_array(ROWS, chunks=250)
        return [
            *(fitted.predict(ROWS), fitted.transform(ROWS), fitted.score(ROWS), fitted.score(lazy)),
            *(fitted.predict(lazy).compute(), dvq.LBG(3, random_state=0).fit(lazy).cluster_centers_),
            *(model.encode(ROWS), dvq.assign(ROWS, model), dvq.assign(store, model)),
            dvq.evaluate(store, model).models[0]["error"],
        ]

    found = results(client.map(verbs, ["a", "b", "c"]))
    with connect(workers=1):
        np.testing.assert_equal(found, [verbs("here")] * 3)


def test_a_task_that_has_seceded_or_started_a_thread(client):
    def fit():
        return dvq.train(da.from_array(ROWS), k=3).fingerprint

    def after_seceding():
        with worker_client():
            return fit()

    def on_another_thread():
        get_client()
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: dvq.train(ROWS, k=3).fingerprint).result()

    assert results([client.submit(after_seceding), client.submit(on_another_thread)]) == [fingerprint(0)] * 2


def test_a_refused_fit_leaves_the_cluster_to_the_next(client):
    def uses_the_cluster():
        with connect() as cluster:
            return not cluster.in_process

    with pytest.raises(dvq.InputError, match="NaN"):
        client.submit(lambda: dvq.train(da.from_array(ROWS * np.nan), k=3)).result(SECONDS)
    assert client.submit(uses_the_cluster).result(SECONDS)


def test_a_task_can_run_a_job_or_wait_for_one(client, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    step = {"command": "train", "data": tmp_path / "rows.npy", "output": tmp_path / "model.zarr", "k": 3}
    job = write_job(tmp_path / "job.toml", step)
    assert client.submit(lambda: dvq.run(job)[0].value.fingerprint).result(SECONDS) == fingerprint(0)
    assert client.submit(lambda: dvq.submit(job, overwrite=True).wait()["state"]).result(SECONDS) == "done"
