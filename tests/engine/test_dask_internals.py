"""What dvq uses of Dask's undocumented parts still does what `backends/internals.py` says."""

import logging
import pickle
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin, get_worker

import dvq
from dvq.engine.backends import internals, remote
from tests.cluster.processes import free_port

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "protocol": "tcp",
    "processes": False,
    "silence_logs": logging.CRITICAL,
}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as manager,
        Client(manager, set_as_default=False) as client,
    ):
        yield client


def test_a_pickle_leaves_its_arrays_uncopied_and_takes_a_lambda():
    array = np.arange(1000)
    pickled, buffers = internals.pickled((array, lambda: 3))
    same, function = pickle.loads(pickled, buffers=buffers)
    assert np.shares_memory(same, array) and function() == 3


def test_a_task_adds_a_plugin_and_a_handler_and_calls_a_worker(client):
    class Echo(WorkerPlugin):
        def setup(self, worker):
            async def echo(text):
                return text

            internals.add_handler(worker, "repeat", echo)

    def task():
        worker = get_worker()
        calls = [internals.call_peer(worker, worker.address, "repeat", text="a") for _ in range(2)]
        before = internals.on_event_loop(worker, calls[0])
        internals.add_plugin(worker, Echo(), "repeat")
        members = [internals.is_member(worker, x) for x in (worker.address, "tcp://127.0.0.1:1")]
        running = [internals.is_running(group, worker) for group in ("this", "other")]
        return before, [internals.on_event_loop(worker, x) for x in [calls[1], *members]], running

    assert client.submit(task, key=("this", 0)).result() == (None, ["a", True, False], [True, False])


def test_a_client_calls_the_scheduler_and_a_worker(client):
    client.cluster.scheduler.handlers["repeat"] = lambda request: request
    assert internals.call_scheduler(client, "repeat", "a") == "a"
    assert internals.answers(client, *client.nthreads(), 30)
    assert not internals.answers(client, client.scheduler.address, 30)


def test_a_workers_client_is_known_by_its_id(client):
    assert not internals.is_workers_client(client)
    with LocalCluster(n_workers=1, **LOOPBACK) as manager:
        (worker,) = manager.workers.values()
        assert internals.is_workers_client(worker.client)
        worker.client.close()


def test_a_manager_tells_its_class_and_whether_it_adapts():
    with LocalCluster(n_workers=0, **LOOPBACK) as manager:
        with Client(manager.scheduler_address, set_as_default=False) as client:
            assert internals.manager_type(client).endswith("LocalCluster")
        assert not internals.may_scale_up(manager)
        manager.adapt(maximum=0, interval="1h")
        assert not internals.may_scale_up(manager)
        manager.adapt(maximum=1, interval="1h")
        assert internals.may_scale_up(manager)


def test_a_client_leaves_no_thread_whether_it_connects_or_not(client, monkeypatch):
    monkeypatch.setattr(remote, "CONNECT_SECONDS", 0.2)
    with pytest.raises(dvq.InputError, match="cannot reach"):
        remote.reach(f"tcp://127.0.0.1:{free_port()}")
    monkeypatch.undo()
    remote.reach(client.scheduler.address).close()
    assert "dvq-client" not in {thread.name for thread in threading.enumerate()}
