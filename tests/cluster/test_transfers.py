"""A large model travels once to each worker, and large sums are added on the workers."""

import os

import numpy as np

from dvq.engine import Partitions, Threads, connect
from tests.cluster.processes import until

MODEL = np.random.default_rng(0).normal(size=1 << 19)


def recipes(count):
    class Number(int):
        nbytes = 1 << 24

        def load(self):
            return np.sqrt(self + 1.0)

    return [Number(at) for at in range(count)]


EXPECTED = Partitions(Threads(1), recipes(7)).reduce(np.multiply, MODEL)


def test_the_scheduler_carries_no_large_sum(dask):
    def carried():
        return sum(event["action"] == "gather" for _, event in cluster.client.get_events("all"))

    with connect(dask.address) as cluster, Partitions(cluster, recipes(7)) as data:
        before = carried()
        for _ in range(2):
            assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()
        assert carried() == before
        cluster._reaches_workers = False  # As behind a tunnel.
        assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()
        assert carried() == before + 1


def test_a_large_model_is_in_one_task_and_each_worker_has_one_copy(dask):
    def start(function, tasks, keys):
        large.extend(task for task in tasks if cluster.network_bytes(task) > MODEL.nbytes)
        return real(function, tasks, keys)

    def copy(_, model):
        return os.getpid(), model.ctypes.data

    with connect(dask.address) as cluster, Partitions(cluster, recipes(64)) as data:
        large, real, cluster.start = [], cluster.start, start
        cluster.spare_memory = lambda: 0  # Then each worker has several tasks.
        copies = set(data.map(copy, MODEL))
        assert len(data._bundles) == 8
    assert len(large) == 1
    assert len(copies) == len(dict(copies))


def test_a_pass_outlives_the_worker_that_held_its_model(dask):
    def then_a_loss(call):
        (future,) = real(call)
        until(future.done)
        (holder,) = cluster.client.who_has([future])[future.key]
        dask.kill(cluster.client.run(os.getpid)[holder])
        lost.append(holder)
        return [future]

    with connect(dask.address) as cluster, Partitions(cluster, recipes(7)) as data:
        data.reduce(abs)
        lost, real, cluster.broadcast = [], cluster.broadcast, then_a_loss
        assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()
    assert len(lost) == 1
