"""A design by regions on worker processes: the same bits, whatever is lost, and no scratch data left."""

import os
import subprocess
import sys
from collections import Counter

import pytest
from distributed import Client

import dvq
from dvq.engine import checkpoint
from dvq.engine.run import observing
from tests.cluster.processes import GATE, cli, until

ROUND = 8  # The most steps between two meetings of this design, once it looks across its borders.


@pytest.fixture
def client(dask):
    with Client(dask.address, set_as_default=False) as client:
        yield client


def scratch(client):
    """How many items of scratch data each worker has."""

    def count():
        import gc

        from dvq.engine.backends.scratch import _ITEMS

        gc.collect()
        return len(_ITEMS)

    return client.run(count)


def held(dask, client, regions, folder):
    """A job that waits late in its design, the worker that drives it, and the other. Both have regions."""
    dask.gate.hold(regions.middle)
    job = dvq.submit(regions.job(folder), scheduler=dask.address)
    pid, pids = dask.gate.driver(regions.middle), client.run(os.getpid)
    homes = Counter(region["worker"] for region in until(lambda: job.status().get("regions")))
    assert homes.keys() == pids.keys() and min(homes.values()) >= 3 and min(scratch(client).values()) >= 6
    return job, *sorted(pids.items(), key=lambda worker: worker[1] != pid)


def finish(dask, client, regions, folder, job):
    dask.gate.open()
    status = job.wait(300)
    assert (status["state"], status["error"]) == ("done", None)
    regions.check(folder / "model.zarr")
    assert 0 <= len(dask.gate.steps()) - len(regions.model.history) <= ROUND, "only one round is repeated"
    assert {path.name for path in folder.iterdir()} == {"job.toml", "model.zarr", ".dvq", "state"}
    until(lambda: not any(scratch(client).values()))
    return status


def test_a_worker_that_has_regions_is_killed(dask, client, regions, tmp_path):
    job, _, (address, pid) = held(dask, client, regions, tmp_path)
    dask.kill(pid)
    dask.resize(2)
    status = finish(dask, client, regions, tmp_path, job)
    assert any(address in warning and "done again" in warning for warning in status["warnings"])
    assert {region["worker"] for region in status["regions"]} == client.nthreads().keys()


def test_the_worker_that_drives_it_is_killed(dask, client, regions, tmp_path):
    job, (_, pid), _ = held(dask, client, regions, tmp_path)
    assert len(list((tmp_path / "model.zarr.checkpoint-parts").iterdir())) == 8
    dask.kill(pid)
    finish(dask, client, regions, tmp_path, job)
    assert dask.gate.steps()[-1][0] != pid


def test_a_worker_loses_its_scratch_data(dask, client, regions, tmp_path):
    job, _, (address, _) = held(dask, client, regions, tmp_path)
    client.run(lambda: sys.modules["dvq.engine.backends.scratch"]._ITEMS.clear(), workers=[address])
    assert scratch(client)[address] == 0
    status = finish(dask, client, regions, tmp_path, job)
    assert any("no longer has its scratch data" in warning for warning in status["warnings"])


def test_a_cancelled_design_frees_the_workers_and_resumes(dask, client, regions, tmp_path):
    job, _, _ = held(dask, client, regions, tmp_path)
    assert job.cancel()["state"] == "cancelled"
    until(lambda: not any(scratch(client).values()))
    finish(dask, client, regions, tmp_path, dvq.submit(tmp_path / "job.toml", scheduler=dask.address))


def test_the_scratch_data_of_a_killed_driver_goes(dask, client, regions, tmp_path):
    arguments = ["train", regions.step["data"], "-o", tmp_path / "model.zarr", "-k", 8192, "--effort", "fast"]
    dask.gate.hold(regions.middle)
    command = [sys.executable, GATE, *map(str, arguments), "--scheduler", dask.address]
    with subprocess.Popen(command, env=os.environ | dask.gate.environment) as driver:
        try:
            dask.gate.driver(regions.middle)
            assert all(scratch(client).values())
        finally:
            driver.kill()
    until(lambda: not any(scratch(client).values()))
    assert "resuming" in cli(*arguments, "--workers", 2).stderr
    regions.check(tmp_path / "model.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["model.zarr"]


def test_a_worker_that_joins_gets_regions(dask, regions):
    def grow(run, progress):
        homes.append({region["worker"] for region in progress.regions})
        if len(run.history) == 5:
            dask.resize(2)

    homes, settings = [], {key: value for key, value in regions.step.items() if key != "command"}
    with observing(grow):
        model = dvq.train(**settings, scheduler=dask.resize(1).address)
    assert model.fingerprint == regions.model.fingerprint
    assert {len(each) for each in homes} == {0, 1, 2} and len(homes[-1]) == 2


def test_workers_that_cannot_see_the_output_leave_the_writing_to_the_driver(dask, client, regions, tmp_path):
    def blind():
        from dvq.storage.local import LocalPlace

        exists = LocalPlace.exists
        LocalPlace.exists = lambda place: not place.address.startswith(str(tmp_path)) and exists(place)

    def interrupt(run, _):
        if len(run.history) == regions.middle:
            raise KeyboardInterrupt

    arguments = ["train", regions.step["data"], "-o", tmp_path / "model.zarr", "-k", 8192, "--effort", "fast"]
    client.run(blind)
    try:
        with observing(interrupt):
            assert cli(*arguments, "--scheduler", dask.address).exit_code
        assert [path.name for path in tmp_path.iterdir()] == ["model.zarr.checkpoint"]
        assert len(checkpoint.load(f"{tmp_path}/model.zarr.checkpoint").history) >= regions.middle - ROUND
        assert "so the driver writes it" in cli(*arguments, "--scheduler", dask.address).stderr
    finally:
        dask.resize(0)
    regions.check(tmp_path / "model.zarr")
