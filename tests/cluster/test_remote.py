"""Commands that run here, with `--scheduler`."""

import threading
import time

import numpy as np
import pytest
from distributed import Client
from PIL import Image

import dvq
from dvq.engine import connect
from dvq.engine.backends import remote, waiting
from dvq.engine.backends.cluster import Cancelled
from tests.cluster.processes import WITHOUT_DVQ, Dask, cli, free_port, until


def test_ingest_train_encode_and_decode(dask, photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    picture = photos / "chelsea.png"
    for arguments in [
        ("ingest", photos, "-o", "store.zarr", "--scheduler", dask.address),
        ("train", "store.zarr", "-o", "model.zarr", "-k", 64, "--scheduler", dask.address),
        ("assign", "store.zarr", "-m", "model.zarr", "-o", "labels.npy", "--scheduler", dask.address),
        ("encode", picture, "-m", "model.zarr", "-o", "cat.dvq"),
        ("decode", "cat.dvq", "-m", "model.zarr", "-o", "cat.png"),
    ]:
        result = cli(*arguments)
        assert result.exit_code == 0, result.output
    local = dvq.train(photos, k=64, workers=1)
    assert dvq.load("model.zarr").fingerprint == local.fingerprint
    assert np.array_equal(np.load("labels.npy"), dvq.assign(photos, local, workers=1))
    error = np.asarray(Image.open("cat.png"), float) - np.asarray(Image.open(picture))
    assert 10 * np.log10(255**2 / np.mean(error**2)) > 25


def test_any_number_of_workers_gives_the_same_codebook(dask, quantizer):
    settings = {key: value for key, value in quantizer.step.items() if key != "command"}
    for workers in (2, 3, 1):
        dask.resize(workers)
        with Client(dask.address, set_as_default=False) as client:
            client.get_task_stream()
            start = time.time()
            model = dvq.train(**settings, scheduler=dask.address)
            tasks = client.get_task_stream(start=start)
        assert model.codebook.tobytes() == quantizer.model.codebook.tobytes()
        assert len({task["worker"] for task in tasks}) == workers
        assert {"dvq-partitions", "dvq-search"} <= {task["key"][0].rsplit("-", 1)[0] for task in tasks}


def test_bad_data_found_by_a_worker_is_refused_and_leaves_nothing(dask, tmp_path):
    rows = np.zeros((200_000, 16), np.float32)
    rows[-1, 3] = np.nan
    np.save(tmp_path / "rows.npy", rows)
    for command in ("ingest", "train"):
        result = cli(command, tmp_path / "rows.npy", "-o", tmp_path / "a/b.zarr", "--scheduler", dask.address)
        assert result.exit_code == 2
        assert "199999" in result.stderr.replace(",", "")
        assert [path.name for path in tmp_path.rglob("*") if path.name != "a"] == ["rows.npy"]


def test_a_wait_for_tasks_can_be_aborted(dask, tmp_path):
    def wait_for(path):
        while not path.exists():
            time.sleep(0.05)

    with connect(dask.address) as cluster:
        futures = cluster.submit(wait_for, [(tmp_path / "go",)])
        threading.Timer(0.5, cluster.abort).start()
        try:
            with pytest.raises(Cancelled):
                cluster.gather(futures)
        finally:
            (tmp_path / "go").touch()


def refusal(quantizer, tmp_path, address, **changes):
    """The message that `train` and `submit` both give."""
    data = changes.get("data", quantizer.step["data"])
    results = [
        cli("train", data, "-k", 2, "-o", tmp_path / "model.zarr", "--scheduler", address),
        cli("submit", quantizer.job(tmp_path, **changes), "--scheduler", address),
    ]
    assert [(result.exit_code, result.stdout) for result in results] == [(2, "")] * 2
    assert results[0].stderr.endswith(results[1].stderr)
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]
    return results[1].stderr


def test_the_waits_for_a_cluster_end_within_30_seconds():
    assert remote.CONNECT_SECONDS + remote.HANDSHAKE_SECONDS + waiting.WORKER_SECONDS < 30


def test_an_unreachable_scheduler(quantizer, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "CONNECT_SECONDS", 1)
    address = f"tcp://127.0.0.1:{free_port()}"
    assert f"cannot reach a Dask scheduler at {address}" in refusal(quantizer, tmp_path, address)
    assert "secret" not in refusal(quantizer, tmp_path, address.replace("//", "//me:secret@"))


@pytest.mark.parametrize("text", ["", "127.0.0.1", "http://127.0.0.1:8787", "127.0.0.1:99999", "127.0.0.1:x"])
def test_what_is_no_address(text):
    with pytest.raises(dvq.InputError, match="is not a scheduler's address"):
        dvq.status(scheduler=text)


def test_the_dashboards_port_is_no_scheduler(dask, monkeypatch):
    monkeypatch.setattr(remote, "CONNECT_SECONDS", 1)
    monkeypatch.setattr(remote, "HANDSHAKE_SECONDS", 0)
    with pytest.raises(dvq.InputError, match="not the dashboard's"):
        dvq.status(scheduler=f"127.0.0.1:{dask.http_port}")
    with pytest.raises(dvq.InputError, match="no certificate"):
        dvq.status(scheduler=f"tls://127.0.0.1:{dask.port}")
    assert not [client for client in Client._instances if client.status == "connecting"]


def test_workers_that_are_missing_or_unfit(quantizer, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(waiting, "WORKER_SECONDS", 0.5)
    with Dask(tmp_path_factory.mktemp("unfit")) as dask:
        assert "has no workers" in refusal(quantizer, tmp_path, dask.start().address)
        dask.resize(1, WITHOUT_DVQ)
        assert "does not have dvq" in refusal(quantizer, tmp_path, dask.address)
        dask.resize(0).resize(1, "import dvq; dvq.__version__ = '0.0.1'")
        assert f"has dvq 0.0.1: install dvq {dvq.__version__}" in refusal(quantizer, tmp_path, dask.address)


def test_a_path_that_workers_cannot_see(dask, quantizer, tmp_path):
    import fsspec

    with fsspec.open(url := "memory://only/here.npy", "wb") as file:
        np.save(file, np.eye(4))
    assert f"cannot see {url}" in refusal(quantizer, tmp_path, dask.address, data=url)


def test_the_current_client_is_used_and_left_open(dask, quantizer, tmp_path):
    with Client(dask.address) as client:
        job = dvq.submit(quantizer.job(tmp_path))
        assert job.wait(300)["state"] == "done"
        assert client.submit(abs, -1).result() == 1
    until(lambda: dask.counts()["tasks"] == 0)
