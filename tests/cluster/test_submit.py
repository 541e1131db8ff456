import gc
import json
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client

import dvq
from tests.cluster.processes import cli, until, write_job


def test_a_job_outlives_its_client(dask, quantizer, tmp_path):
    dask.gate.hold(quantizer.middle)
    quantizer.job(tmp_path, name="Long job", output="out/model.zarr")
    command = [sys.executable, "-m", "dvq", "submit", "job.toml", "--scheduler", dask.address]
    id = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.strip()
    job, distortion = dvq.Job(id, dask.address), quantizer.model.history[quantizer.middle - 1]["distortion"]
    until(lambda: job.status()["distortion"] == distortion)

    status = json.loads(cli("status", id, "--json", "--scheduler", dask.address).stdout)
    assert (status["state"], status["stage"], status["codewords"]) == ("running", "lloyd", 8)
    assert sum(status["usage"]) == 140_000
    assert status["vectors_per_second"] > 0
    assert f"{id}  running" in " ".join(cli("status", "--scheduler", dask.address).stdout.splitlines()[:2])
    assert f'dvq_job_distortion{{id="{id}",name="Long job"}} {distortion!r}' in dask.get("metrics")
    with pytest.raises(TimeoutError, match="still running"):
        job.wait(0)

    dask.gate.open()
    followed = cli("status", "long-job", "--follow", "--scheduler", dask.address)
    assert followed.exit_code == 0
    assert str(quantizer.model) in followed.stdout
    quantizer.check(tmp_path / "out/model.zarr")
    assert cli("status", tmp_path / f"out/.dvq/{id}.json").stdout == followed.stdout


def test_cancel_frees_the_workers_and_the_job_resumes(dask, quantizer, tmp_path):
    def partitions():
        gc.collect()
        return sum(type(item).__name__ == "Partition" for item in gc.get_objects())

    dask.gate.hold(quantizer.middle)
    job = dvq.submit(quantizer.job(tmp_path), scheduler=dask.address)
    dask.gate.driver(quantizer.middle)
    with Client(dask.address, set_as_default=False) as client:
        assert sum(client.run(partitions).values()) > 1
        cancelled = cli("cancel", job.id, "--scheduler", dask.address)
        assert cancelled.stdout == f"{job.id}: cancelled\n"
        assert f"The work so far is in {tmp_path}/model.zarr.checkpoint" in cancelled.stderr
        until(lambda: dask.counts()["tasks"] == 0)
        until(lambda: not any(client.run(partitions).values()), 20)
    assert not (tmp_path / "model.zarr").exists()
    assert dvq.status(job.id)["state"] == job.cancel()["state"] == "cancelled"
    assert cli("status", job.id, "--follow").exit_code == 1

    dask.gate.reset()
    assert dvq.submit(tmp_path / "job.toml", scheduler=dask.address).wait(300)["state"] == "done"
    assert dask.gate.steps()[0][1] == quantizer.middle
    quantizer.check(tmp_path / "model.zarr")


def test_jobs_share_a_cluster_but_not_an_output(dask, quantizer, tmp_path):
    dask.gate.hold(quantizer.middle)
    folders = [tmp_path / name for name in "abc"]
    jobs = []
    for folder in folders:
        folder.mkdir()
        jobs.append(dvq.submit(quantizer.job(folder), scheduler=dask.address))
    until(lambda: [step for _, step in dask.gate.steps()].count(quantizer.middle) == 3)

    output = folders[0] / "model.zarr"
    with pytest.raises(dvq.InputError, match=f"{jobs[0].id} is already running"):
        dvq.submit(folders[0] / "job.toml", scheduler=dask.address)
    with pytest.raises(dvq.InputError, match=f"{jobs[0].id} is writing {output}"):
        dvq.submit(quantizer.job(tmp_path, k=3, output=output), scheduler=dask.address, overwrite=True)
    with pytest.raises(dvq.InputError, match=f"another job is writing {output}"):
        dvq.train(np.eye(4), output, k=2, workers=1, overwrite=True)

    dask.gate.open()
    for job, folder in zip(jobs, folders, strict=True):
        assert job.wait(300)["state"] == "done"
        quantizer.check(folder / "model.zarr")


def test_a_bad_job_is_refused_at_once(dask, quantizer, tmp_path):
    result = cli("submit", quantizer.job(tmp_path, sead=1), "--scheduler", dask.address)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "unknown setting 'sead'. Did you mean seed?" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]
    for command in ("status", "cancel"):
        result = cli(command, "nothing", "--scheduler", dask.address)
        assert (result.exit_code, "there is no job 'nothing'" in result.stderr) == (2, True)


def test_the_status_tells_of_warnings_and_of_a_failure(dask, quantizer, tmp_path):
    np.save(tmp_path / "few.npy", np.repeat(np.eye(2), 8, axis=0))
    job = write_job(
        tmp_path / "job.toml",
        {"command": "train", "data": tmp_path / "few.npy", "k": 4, "output": tmp_path / "few.zarr"},
        quantizer.step | {"max_iter": 1, "output": tmp_path / "model.zarr"},
        {"command": "assign", "data": tmp_path / "few.npy", "model": tmp_path / "model.zarr"}
        | {"output": tmp_path / "labels.npy"},
    )
    status = dvq.submit(job, scheduler=dask.address).wait(300)
    assert [step["state"] for step in status["steps"]] == ["done", "done", "failed"]
    assert status["error"].startswith("step 3 of 3, assign: the vectors have 2 components")
    assert "only 2 distinct vectors" in status["warnings"][0]
