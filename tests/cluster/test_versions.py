"""No bytecode reaches a process that may run another Python, which it would crash."""

import pickle
import pickletools
import subprocess
import sys

import pytest
from distributed import Client
from distributed.protocol.pickle import dumps

import dvq
from dvq.engine import connect
from dvq.engine.backends import versions
from dvq.engine.dashboard.install import BoardSource
from tests.cluster.processes import cli, write_job


def test_the_board_travels_as_text():
    sent = dumps(BoardSource())
    assert [op.name for op, *_ in pickletools.genops(sent) if "GLOBAL" in op.name or "BYTES" in op.name] == [
        "STACK_GLOBAL"  # eval
    ]
    code = (
        "import pickle, sys; sys.modules['dvq'] = None; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    )
    assert subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True).stdout == b"Board\n"


def test_another_python_may_ask_but_sends_no_code(dask, tmp_path, monkeypatch):
    monkeypatch.setattr(versions, "_PYTHON", "3.99")
    monkeypatch.setattr("cloudpickle.dumps", lambda *_, **__: pytest.fail("a function was sent by value"))
    assert cli("status", "--scheduler", dask.address).exit_code == 0
    assert "there is no job" in cli("cancel", "absent", "--scheduler", dask.address).stderr
    job = write_job(tmp_path / "job.toml", {"command": "info", "path": "x"})
    with pytest.raises(dvq.InputError, match=r"the scheduler runs Python 3\.\d+, and this is Python 3\.99"):
        dvq.submit(job, scheduler=dask.address)
    with Client(dask.address), pytest.raises(dvq.InputError, match=r"Python 3\.99"), connect():
        pass


@pytest.mark.parametrize(("module", "name"), [(versions, "_PYTHON"), (dvq, "__version__")])
def test_a_worker_that_joins_late_refuses_a_task_unread(dask, monkeypatch, module, name):
    class Unreadable:
        def __reduce__(self):
            return pickle.loads, (b"what this worker cannot read",)

    with connect(dask.address) as cluster:
        monkeypatch.setattr(module, name, "3.99")
        with pytest.raises(dvq.InputError, match=r"a worker .* 3\.99"):
            cluster.gather(cluster.submit(Unreadable(), [()]))
    assert dask.counts()["workers"] == 2
