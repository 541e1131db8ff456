"""A worker that holds scratch data is killed: how much work is done before, and because, that is known."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client

import dvq
from dvq.engine import Partitions, connect
from dvq.engine.backends.scratch import ScratchLost, ScratchPart
from dvq.engine.grouping import GroupedRows, Rows, fetched, joined
from tests.cluster.processes import until


@pytest.fixture
def cluster(dask):
    with connect(dask.address) as cluster:
        yield cluster


def kill(dask, address):
    with Client(dask.address, set_as_default=False) as client:
        dask.kill(client.run(os.getpid)[address])
        until(lambda: address not in client.nthreads())


def noting(path):
    """A task's function that notes each of its runs, and then waits while there is a file `hold`."""

    def work(number, *_):
        with open(path / "runs", "a") as runs:
            print(number, file=runs)
        while (path / "hold").exists():
            time.sleep(0.02)
        return [number], None

    (path / "runs").touch()
    return work, lambda: [int(line) for line in (path / "runs").read_text().split()]


def test_a_loss_ends_the_wait_while_every_thread_is_busy_and_no_more_work_is_given(dask, cluster, tmp_path):
    work, runs = noting(tmp_path)
    held = [outcome.kept for _, outcome in cluster.produce(work, [(at,) for at in range(12)], "keep")]
    dead = held[0].place
    lost = [part for part in held if part.place == dead]
    assert 0 < len(lost) < len(held), "each worker holds some"
    (tmp_path / "hold").touch()
    try:
        with ThreadPoolExecutor(1) as pool:
            killed = pool.submit(lambda: until(lambda: len(runs()) == 14) and kill(dask, dead))
            with pytest.raises(ScratchLost, match=f"{dead} has gone"):
                next(cluster.produce(work, [(at, held) for at in range(100, 120)], "use"))
            killed.result()
        with pytest.raises(ScratchLost, match=f"{dead} has gone"):
            next(cluster.each(work, [(200, {"deep": [lost[-1].part(0)]})]))
    finally:
        (tmp_path / "hold").unlink()
    left = [part for part in held if part.place != dead]
    assert len(dict(cluster.each(fetched, [(left,)]))[0]) == len(left), "the other's data has stayed"
    later = runs()[12:]
    assert 200 not in later and len(later) == 2, "only what had begun has run, and nothing is made again"


def test_grouping_makes_a_dead_workers_pieces_again(dask, cluster, tmp_path):
    work, runs = noting(tmp_path)

    class Numbers:
        nbytes = 0

        def __init__(self, first):
            self.first = first

        def load(self):
            return np.arange(self.first, self.first + 10)

    def rows_of(numbers):
        work(numbers[0])
        if numbers[0] == 70:
            while not (tmp_path / "go").exists():
                time.sleep(0.02)
        return Rows((numbers % 2).astype(np.int32), numbers, ())

    source, sizes = Partitions(cluster, [Numbers(at) for at in range(0, 80, 10)]), np.zeros(2, int)
    rows, lost = GroupedRows(source, rows_of, np.arange(3), 0), []
    with pytest.warns(dvq.DvqWarning, match="has gone, so some work is done again") as warned:
        for done, _ in rows.cut(sizes):
            if done == 5 and not lost:
                dead = next(iter(rows._kept.values())).place
                lost += [kept for kept in rows._kept.values() if kept.place == dead]
                kill(dask, dead)
                until(lost[0].anchor.cancelled)
                (tmp_path / "go").touch()
    assert len(warned) == 1 and sizes.tolist() == [40, 40]
    ((_, odd),) = cluster.each(joined, [(rows.pieces(1),)])
    assert odd.numbers.tolist() == list(range(1, 80, 2))
    assert all(piece.place != dead for piece in rows.pieces(0)) and len(runs()) > 8


def test_a_new_worker_at_a_holders_address_is_a_loss_and_no_failure_is_logged(dask, cluster):
    def as_new(dask_worker):
        dask_worker.plugins.pop("dvq-scratch", None)
        dask_worker.handlers.pop("dvq_scratch", None)

    new = min(cluster.client.run(as_new))
    before = len((dask.folder / "log").read_text())
    with pytest.raises(ScratchLost, match=f"{new} has gone"):
        list(cluster.each(fetched, [([ScratchPart(new, "of its predecessor")],)]))
    assert "Compute Failed" not in (dask.folder / "log").read_text()[before:]
