"""Clusters that start with no workers."""

import logging
import os
import time

import dask.config
import numpy as np
import pytest
from dask_jobqueue import SLURMCluster
from distributed import Client, LocalCluster

import dvq
from dvq.engine import Partitions, connect
from dvq.engine.backends import waiting
from dvq.engine.backends.local import QUIET
from dvq.jobs import submission
from tests.cluster.processes import until, write_job

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# Stand-ins for SLURM's commands, whose queue holds a job until there is a file `go`.
SLURM = {
    "sbatch": """sed '/dask_worker/s/^/exec /' "$1" > job
(until [ -e go ]; do sleep 0.1; done; exec sh job) > log 2>&1 &
echo Submitted batch job $!""",
    "scancel": 'kill "$1"',
}


@pytest.fixture(autouse=True)
def impatient(monkeypatch, tmp_path):
    monkeypatch.setattr(waiting, "WORKER_SECONDS", 2)
    monkeypatch.setattr(waiting, "_QUIET_SECONDS", 0)
    with dask.config.set(QUIET | {"temporary-directory": str(tmp_path)}):
        yield


def test_an_adaptive_cluster_grows_to_what_the_work_is_worth_and_shrinks():
    class Slow:
        nbytes = 0

        def load(self):
            return 0.1

    def worker(seconds):
        time.sleep(seconds)
        return [os.getpid()]

    with LocalCluster(n_workers=0, threads_per_worker=1, silence_logs=logging.ERROR, **LOOPBACK) as manager:
        adaptive = manager.adapt(minimum=0, maximum=4, interval="200ms")
        with pytest.warns(dvq.DvqWarning, match="waiting"), connect(manager.scheduler_address) as cluster:
            with Partitions(cluster, [Slow(), Slow()]) as data:
                until(lambda: len(set(data.reduce(worker))) == 2)
            until(lambda: len(cluster.workers()) == 1)
        until(lambda: not manager.scheduler.workers)
        assert max(event["n"] for _, event in adaptive.log if event["status"] == "up") == 2


def test_a_job_waits_for_a_queued_worker_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(submission, "_QUEUE_SECONDS", 0.2)
    np.save(tmp_path / "rows.npy", np.eye(4))
    step = {"command": "ingest", "sources": tmp_path / "rows.npy", "output": tmp_path / "rows.zarr"}
    for name, script in SLURM.items():
        (tmp_path / name).write_text(f"#!/bin/sh\ncd {tmp_path}\n{script}\n")
        (tmp_path / name).chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    worker = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {"cores": 1, "memory": "2GB", "nanny": False, "worker_extra_args": worker}
    with SLURMCluster(1, scheduler_options=LOOPBACK, silence_logs=logging.ERROR, **options) as manager:
        with pytest.warns(dvq.DvqWarning, match="is waiting for a worker"):
            job = dvq.submit(write_job(tmp_path / "job.toml", step), scheduler=manager.scheduler_address)
        assert (job.status()["state"], job.status()["stage"]) == ("queued", "waiting for a worker")
        (tmp_path / "go").touch()
        assert job.wait(300)["state"] == "done"


def test_a_cluster_that_will_have_no_workers_is_refused(monkeypatch):
    with LocalCluster(n_workers=0, **LOOPBACK) as manager, Client(manager):
        with pytest.raises(dvq.InputError, match=r"has no workers.*DVQ_WORKER_WAIT_SECONDS"), connect():
            pass
        monkeypatch.setenv("DVQ_WORKER_WAIT_SECONDS", "soon")
        with pytest.raises(dvq.InputError, match="must be a number of seconds"), connect():
            pass
