import json
import threading
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from dvq.engine import Partitions, Threads
from dvq.engine.backends.cluster import Cancelled
from dvq.engine.backends.local import start_local
from dvq.engine.dashboard.record import new_record
from dvq.engine.dashboard.watch import watching
from dvq.engine.reduction import Node, combine, merge, total
from tests.cluster.processes import get, until


@dataclass
class Bracketed:
    """A sum that records the order of its additions."""

    text: str

    def __add__(self, other):
        return Bracketed(f"({self.text} {other.text})")


@given(st.integers(1, 70), st.sets(st.integers(1, 69)))
def test_the_order_of_additions_ignores_the_grouping(count, cuts):
    leaves = [Node(at, 1, Bracketed(str(at))) for at in range(count)]
    groups = np.split(np.arange(count), sorted(cut for cut in cuts if cut < count))
    assert total(combine(*(merge(leaves[at] for at in group) for group in groups))) == total(merge(leaves))


@dataclass
class Counted:
    value: int
    nbytes: int
    loads: int = 0

    def load(self):
        self.loads += 1
        return self.value


@pytest.mark.parametrize(("spare", "kept"), [(1 << 40, 40), (10 << 30, 10), (0, 0)])
def test_partitions_that_do_not_fit_are_read_again(spare, kept):
    recipes = [Counted(value, 1 << 30) for value in range(40)]
    with closing(Threads(2)) as cluster, Partitions(cluster, recipes) as dataset:
        cluster.spare_memory = lambda: spare
        assert dataset.reduce(pow, 2) == sum(value**2 for value in range(40))
        assert dataset.map(abs) == list(range(40))
    assert sorted(recipe.loads for recipe in recipes) == [1] * kept + [2] * (40 - kept)


def test_a_light_pass_is_not_spread_over_a_huge_cluster():
    submitted = []

    class Huge(Threads):
        most_per_task = 8

        def threads(self):
            return 2000

        def submit(self, function, tasks, name=None):
            submitted.append(len(tasks))
            return super().submit(function, tasks, name)

    with closing(Huge(1)) as cluster, Partitions(cluster, [Counted(1, 1) for _ in range(1600)]) as dataset:
        assert dataset.reduce(abs) == 1600
    assert max(submitted) == 200


def test_tasks_have_one_blas_thread_and_the_caller_gets_its_own_back():
    def threads(*_):
        found = [each for each in threadpool_info() if "faiss" not in each["filepath"]]  # dvq never calls it.
        return max(each["num_threads"] for each in found if each["user_api"] == "blas")

    with threadpool_limits(2), closing(Threads(2)) as cluster:
        before = threads()
        assert Partitions(cluster, [Counted(0, 1)] * 9).map(threads) == [1] * 9
        assert threads() == before


@pytest.fixture
def local(monkeypatch):
    monkeypatch.setenv("DVQ_DASHBOARD_PORT", "0")
    with closing(start_local(2)) as cluster:
        yield cluster


def test_local_passes_make_no_dask_task_and_their_job_is_on_the_dashboard(local):
    recipes = [Counted(value, 1) for value in range(9)]
    with watching(local, new_record("a", "a", [])), Partitions(local, recipes) as dataset:
        assert dataset.reduce(pow, 2) == 204
        assert not any("Dask" in name for name in dataset.map(lambda _: threading.current_thread().name))
        assert json.loads(get(local.dashboard.replace("/dvq", "/json/counts.json")))["tasks"] == 0
        (job,) = json.loads(get(f"{local.dashboard}.json"))
        assert (job["id"], job["state"], job["stage"]) == ("a", "running", None)
        assert 'dvq_jobs{state="running"} 1.0' in get(local.dashboard.replace("/dvq", "/metrics"))


def test_a_local_pass_raises_its_error_and_the_next_one_works(local):
    with Partitions(local, [Counted(value, 1) for value in range(4)]) as dataset:
        with pytest.raises(ZeroDivisionError):
            dataset.reduce(pow, -1)
        assert dataset.reduce(pow, 2) == 14


@pytest.mark.parametrize("how", ["submit", "each"])
def test_a_cancelled_local_job_starts_no_further_task(local, how):
    def cancel(number):
        started.append(number)
        local.call_board("cancel", id="a")
        until(lambda: local._aborted)

    started = []
    with pytest.raises(Cancelled), watching(local, new_record("a", "a", [])):
        list(getattr(local, how)(cancel, [(number,) for number in range(20)]))
    assert 1 <= len(started) <= 2
    assert local.call_board("jobs")[0]["state"] == "cancelled"


@pytest.mark.parametrize(("nbytes", "loads"), [(1, 1), (1 << 40, 0)])
def test_work_done_meanwhile_touches_only_a_set_that_is_kept(nbytes, loads):
    recipes = [Counted(value, nbytes) for value in range(4)]
    with closing(Threads(2)) as cluster, Partitions(cluster, recipes) as dataset:
        with dataset.preparing(abs):
            pass
        assert [recipe.loads for recipe in recipes] == [loads] * 4
