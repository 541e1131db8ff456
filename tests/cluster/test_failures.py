"""Whatever dies, a job ends with the very model of an undisturbed run, and repeats at most one step."""

import os

import pytest
from distributed import Client

import dvq
from dvq.engine.run import observing
from tests.cluster.processes import Dask, cli, until


@pytest.fixture(params=["quantizer", "decoder"])
def design(request):
    return request.getfixturevalue(request.param)


def held(dask, design, folder):
    """A job that waits in the middle of its design, and the process that drives it."""
    dask.gate.hold(design.middle)
    job = dvq.submit(design.job(folder), scheduler=dask.address)
    return job, dask.gate.driver(design.middle)


def finish(dask, design, folder, job, repeated):
    dask.gate.open()
    status = job.wait(300)
    assert (status["state"], status["error"]) == ("done", None)
    design.check(folder / "model.zarr")
    steps = [*range(1, len(design.model.history) + 1), *[design.middle] * repeated]
    assert sorted(step for _, step in dask.gate.steps()) == sorted(steps)
    assert {path.name for path in folder.iterdir()} == {"job.toml", "model.zarr", ".dvq", "state"}


def test_a_worker_is_killed_and_others_join(dask, design, tmp_path):
    job, driver = held(dask, design, tmp_path)
    other = next(worker.pid for worker in dask.workers if worker.pid != driver)
    with Client(dask.address, set_as_default=False) as client:
        (address,) = (address for address, pid in client.run(os.getpid).items() if pid == other)
        assert client.has_what()[address], "it must hold some of the work"
        dask.kill(other)
        until(lambda: address not in client.nthreads())
    dask.gate.hold(design.middle + 1)
    dask.gate.open(design.middle)
    dask.gate.driver(design.middle + 1)
    dask.resize(2)
    finish(dask, design, tmp_path, job, repeated=0)


def test_the_worker_that_drives_the_job_is_killed(dask, design, tmp_path):
    job, driver = held(dask, design, tmp_path)
    dask.kill(driver)
    finish(dask, design, tmp_path, job, repeated=1)
    assert dask.gate.steps()[-1][0] != driver


def test_the_worker_that_drives_the_job_is_shut_down(dask, quantizer, tmp_path):
    job, driver = held(dask, quantizer, tmp_path)
    (worker,) = [worker for worker in dask.workers if worker.pid == driver]
    worker.send_signal(2)
    worker.wait(120)
    finish(dask, quantizer, tmp_path, job, repeated=1)


def test_the_scheduler_is_killed_and_the_job_submitted_again(dask, design, tmp_path):
    job, _ = held(dask, design, tmp_path)
    dask.scheduler.kill()
    dask.scheduler.wait()
    until(lambda: all(worker.poll() is not None for worker in dask.workers))
    dask.start(1)
    assert job.status()["state"] == "interrupted"
    assert [status["id"] for status in dvq.status(scheduler=dask.address)] == [job.id]

    again = dvq.submit(tmp_path / "job.toml", scheduler=dask.address)
    assert again == job
    finish(dask, design, tmp_path, again, repeated=1)
    stored = dvq.status(job.id)
    assert stored["state"] == "done"
    assert [distortion for _, distortion, _ in stored["curve"]] == [
        each["distortion"] for each in design.model.history
    ]


def test_a_design_driven_from_here_loses_its_scheduler(quantizer, tmp_path):
    def strike(run, _):
        if len(run.history) == quantizer.middle:
            dask.scheduler.kill()
            dask.scheduler.wait()

    arguments = ["train", quantizer.step["data"], "-o", tmp_path / "model.zarr", "-k", 8, "--max-iter", 8]
    with Dask(tmp_path) as dask, observing(strike):
        result = cli(*arguments, "--tol", 1e-9, "--scheduler", dask.start(1).address)
    assert result.exit_code == 1
    assert f"Error: lost the Dask scheduler at {dask.address}\nThe work so far is in" in result.stderr
    resumed = cli(*arguments, "--tol", 1e-9, "--workers", 1)
    assert "resuming" in resumed.stderr
    quantizer.check(tmp_path / "model.zarr")
