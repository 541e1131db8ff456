"""The dashboard of local work: none for a short run, and one that joins a longer run."""

import json
import logging
import socket
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

import dvq
from dvq.engine import Run, Threads, open_run
from dvq.engine.backends import local
from dvq.engine.backends.cluster import Cancelled
from dvq.engine.dashboard.record import new_record
from dvq.engine.dashboard.watch import watching
from dvq.engine.run import Progress
from tests.cluster.processes import get, until


def test_a_short_run_imports_nothing_of_a_cluster(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((120, 20), np.float32))
    # On a busy machine, any run may last five seconds.
    script = (
        "from dvq.engine.backends import local; local._WAIT_SECONDS = 600; import dvq.__main__ as m; m.run()"
    )
    arguments = ["train", tmp_path / "x.npy", "-k", "4", "-o", tmp_path / "m.zarr"]
    command = [sys.executable, "-X", "importtime", "-c", script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "dvq.engine.dashboard.watch" in imported
    assert not imported & {"distributed", "dask", "tornado", "jinja2", "bokeh", "prometheus_client"}


def test_a_longer_run_gets_its_dashboard_with_all_its_steps_and_says_where(caplog):
    caplog.set_level(logging.INFO, "dvq")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with (
            closing(local.WatchedThreads(1, port, 1.0)) as cluster,
            open_run("a", cluster, None, dict) as run,
        ):
            for step in range(3):
                run.report(Progress("lloyd", step, 9, 1 / (1 + step), codebook=np.eye(4)))
            assert cluster.dashboard is None
            (said,) = until(lambda: [each for each in caplog.messages if each.startswith("Dashboard")])
            assert said.startswith(
                f"Dashboard: {cluster.dashboard} (port {port} is taken; DVQ_DASHBOARD_PORT"
            )
            (job,) = until(lambda: json.loads(get(f"{cluster.dashboard}.json")))
            assert (job["state"], len(job["curve"])) == ("running", 3)
            until(lambda: json.loads(get(f"{cluster.dashboard}.json"))[0]["mosaic"])


def test_a_chosen_port_serves_from_the_start(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setenv("DVQ_DASHBOARD_PORT", str(port))
    with closing(local.start_local(1)):
        assert "dvq jobs" in get(f"http://127.0.0.1:{port}/dvq")
    monkeypatch.setenv("DVQ_DASHBOARD_PORT", "http")
    with pytest.raises(dvq.InputError, match="DVQ_DASHBOARD_PORT must be a port"):
        local.start_local(1)


def test_work_goes_on_if_its_dashboard_cannot_start(monkeypatch):
    monkeypatch.setitem(sys.modules, "dvq.engine.backends.local_scheduler", None)
    with pytest.warns(dvq.DvqWarning, match="no dashboard: ModuleNotFoundError"):
        cluster = local.WatchedThreads(1, 0, 0)
    with closing(cluster):
        assert (cluster.submit(abs, [(-1,)]), cluster.call_board("jobs")) == ([1], None)


@pytest.mark.parametrize(
    "work", [lambda: Run().report(Progress("split", 1)), lambda: Threads(1).submit(abs, [(1,)])]
)
def test_a_cancelled_job_says_so_at_once_and_its_drivers_own_trials_stop(work):
    def trial():
        until(lambda: work() is Cancelled, 20)

    def job():
        with watching(cluster, new_record("a", "a", []), lambda record: stored.append(dict(record))):
            cluster.call_board("cancel", id="a")
            assert cluster.call_board("jobs")[0]["cancelling"]
            with closing(Threads(1)) as threads:
                list(threads.each(trial, [()]))  # On a thread of the pool.

    stored = []
    with closing(local.WatchedThreads(1, 0, 0)) as cluster, pytest.raises(Cancelled):
        job()
    assert [(each["state"], each.get("cancelling")) for each in stored[-2:]] == [
        ("running", True),
        ("cancelled", None),
    ]
    assert "no checkpoint" in stored[-1]["note"]
