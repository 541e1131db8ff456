import json
import time

import pytest

import dvq
from dvq.engine import lock
from dvq.storage.resolve import resolve
from tests.cluster.processes import Dask, cli, write_job
from tests.s3 import s3  # noqa: F401

# ruff: noqa: F811
SECRET = "dummy-secret-key"


def test_a_whole_job_runs_and_resumes_from_and_to_s3(s3, quantizer, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    fs, _ = resolve(s3).filesystem()
    fs.put_file(quantizer.step["data"], f"{s3}/in/vectors.npy")
    store, model = f"{s3}/out/store.zarr", f"{s3}/out/model.zarr"
    write_job(
        tmp_path / "job.toml",
        {"command": "ingest", "sources": f"{s3}/in/vectors.npy", "output": store},
        quantizer.step | {"data": store, "output": model},
        {"command": "assign", "data": store, "model": model, "output": f"{s3}/out/labels.zarr"},
    )
    fs.put_file(tmp_path / "job.toml", url := f"{s3}/in/job.toml")
    with Dask(tmp_path) as dask:
        dask.start(1).gate.hold(quantizer.middle)
        job = dvq.submit(url, scheduler=dask.address)
        dask.gate.driver(quantizer.middle)
        assert job.cancel()["state"] == "cancelled"
        assert fs.exists(f"{model}.checkpoint")

        dask.gate.reset()
        assert dvq.submit(url, scheduler=dask.address).wait(300)["state"] == "done"
        assert dask.gate.steps()[0][1] == quantizer.middle
        published = [dask.get("dvq.json"), dask.get("metrics"), (tmp_path / "log").read_text()]
    quantizer.check(model)
    assert json.loads(cli("status", job.id, "--json").stdout)["state"] == "done"
    names = resolve(f"{s3}/out").files()
    assert {name.split("/")[0] for name in names} == {".dvq", "store.zarr", "model.zarr", "labels.zarr"}
    published += [
        resolve(f"{s3}/out/{name}").read_bytes().decode() for name in names if name.endswith(".json")
    ]
    assert not any(SECRET in text for text in published)


def test_a_lease_is_held_while_renewed_and_lapses_after(s3, monkeypatch):
    from contextvars import Context

    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    (fs, _), output, lease = (
        resolve(s3).filesystem(),
        f"{s3}/leased/model.zarr",
        f"{s3}/leased/.model.zarr.lock",
    )
    with lock.locked(output), pytest.raises(dvq.InputError, match="another job is writing"):
        Context().run(lock.locked(output, 0).__enter__)
    assert not fs.exists(lease)

    monkeypatch.setattr(lock, "LAPSE_SECONDS", 0.3)
    fs.pipe_file(lease, b"of a job that was killed")
    with lock.locked(output) as check, pytest.raises(dvq.InputError, match="taken over"):
        for _ in range(600):
            check()
            fs.pipe_file(lease, b"of a job that took over")
            time.sleep(0.1)
    assert fs.cat_file(lease) == b"of a job that took over"
