"""Large models and sums go from worker to worker, and not through the scheduler."""

import os
import time

import numpy as np
import pytest

from dvq.engine import Partitions, Threads, connect, portable
from dvq.engine.backends.parcels import Parcel, received
from dvq.engine.shuffle import held, shuffled
from dvq.engine.summing import band_count

MODEL = np.random.default_rng(0).normal(size=1 << 19)


def recipes(count):
    class Number(int):
        nbytes = 1 << 24

        def load(self):
            return np.sqrt(self + 1.0)

    return [Number(at) for at in range(count)]


EXPECTED = Partitions(Threads(1), recipes(7)).reduce(np.multiply, MODEL)


@pytest.mark.parametrize("workers", [1, 3, 1000])
def test_a_value_comes_whole_out_of_its_pieces(workers):
    fixed = np.arange(5, dtype="u1")
    fixed.flags.writeable = False
    value = [fixed, np.empty((0, 3)), MODEL.reshape(8, -1).T, MODEL[::2]]
    pieces = Parcel(value).pieces(workers)
    assert min(workers, 16) <= len(pieces) <= min(workers, 32)
    for sent, got in zip(value, received(*pieces), strict=True):
        assert np.array_equal(sent, got) and got.flags.aligned and got.flags.writeable == sent.flags.writeable
    assert all(piece.data.base is pieces[0].whole for piece in pieces)


def test_the_scheduler_carries_neither_the_model_nor_the_sums(dask):
    def carried():
        events = [event for _, event in cluster.client.get_events("all")]
        return sum(event["action"] in ("gather", "scatter") for event in events)

    with connect(dask.address) as cluster, Partitions(cluster, recipes(7)) as data:
        before, cluster.share = carried(), pytest.fail
        for _ in range(2):
            assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()
        assert carried() == before
        cluster._reaches_workers = False  # As behind a tunnel.
        assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()
        assert carried() == before + 2


@pytest.mark.parametrize("when", ["broadcast", "submit"])
def test_a_pass_outlives_a_worker_that_held_a_piece(dask, when):
    def then_a_loss(*arguments):
        setattr(cluster, when, real)
        result = real(*arguments)
        dask.resize(len(dask.workers) - 1)
        return result

    with connect(dask.address) as cluster, Partitions(cluster, recipes(7)) as data:
        data.reduce(abs)
        real = getattr(cluster, when)
        setattr(cluster, when, then_a_loss)
        assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()


def test_bands_are_used_only_where_they_beat_the_tree():
    assert band_count(1 << 30, 100, 100) == 90
    assert band_count(1 << 26, 4, 4) == 4
    assert band_count(1 << 21, 100, 100) == band_count(1 << 30, 100, 2) == band_count(1 << 30, 1, 9) == 1


def test_a_sum_in_bands_has_the_same_bits(dask, monkeypatch):
    class Bands(np.ndarray):
        def band(self, index, count):
            return np.array_split(self, count)[index]

        @classmethod
        def joined(cls, bands):
            return np.concatenate(bands).view(cls)

    monkeypatch.setattr("dvq.engine.summing.band_count", lambda *_: 3)
    with connect(dask.address) as cluster, Partitions(cluster, recipes(7)) as data:
        gathered = []
        for kind in (Bands, Bands, np.ndarray):
            found = data.reduce(
                lambda number, model, kind: (number * model).view(kind), MODEL, kind, name="sum"
            )
            assert found.tobytes() == EXPECTED.tobytes()
            gathered.append(len(data._results) - 2)
    assert gathered == [1, 3, 3]


def test_no_partition_of_a_shuffle_is_held_twice(dask):
    def numbered(number, _):
        return np.full(1 << 17, number)

    with connect(dask.address) as cluster, Partitions(cluster, recipes(3)) as data:
        cluster.own_memory = lambda: 0
        with shuffled(data, lambda value: [value] * 9, numbered, 9) as parts:
            assert parts.map(np.max) == list(range(9))
            holders = cluster.client.who_has(parts.inputs)
            first, *_, last = places = [holders[future.key] for future in parts.inputs]
    assert places == [first] * 4 + [last] * 5 and len({*first, *last}) == len(first + last) == 2


def test_the_driver_copies_no_more_than_twice_a_large_model(dask, monkeypatch):
    def pid(*_):
        return os.getpid()

    monkeypatch.setattr(portable, "_REVIEW_SECONDS", 0)
    monkeypatch.setattr(portable, "_SMALL_BYTES", 1000)
    with connect(dask.address) as cluster, held(cluster, cluster.submit(np.ones, [(1000,)] * 2)) as data:
        for model, here in ((np.ones(900), False), (np.ones(1100), True)):
            data.map(pid, model)
            assert (set(data.map(pid, model)) == {os.getpid()}) == here


@pytest.mark.parametrize("room", [0, 1 << 30])
def test_passes_move_to_the_driver_while_the_network_costs_more_than_they_do(dask, monkeypatch, room):
    def where(_, seconds):
        time.sleep(seconds)
        return os.getpid()

    def is_here(seconds):
        return set(data.map(where, seconds)) == {os.getpid()}

    monkeypatch.setattr(portable, "_REVIEW_SECONDS", 0)
    with connect(dask.address) as cluster:
        cluster.local_threads, cluster.own_memory = 1, lambda: room
        inputs = cluster.submit(np.sqrt, [(at + 1.0,) for at in range(7)])
        with held(cluster, inputs) as data:
            assert not is_here(0)
            assert is_here(0) == bool(room)
            data._overhead = 0
            assert data.reduce(np.multiply, MODEL).tobytes() == EXPECTED.tobytes()
            assert [is_here(0.1), is_here(0)] == [bool(room), False]
