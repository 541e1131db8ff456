from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from dvq.engine import Dataset, Threads
from dvq.engine.tree import Node, combine, merge, total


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
    with closing(Threads(2)) as cluster, Dataset(cluster, recipes) as dataset:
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

    with closing(Huge(1)) as cluster, Dataset(cluster, [Counted(1, 1) for _ in range(1600)]) as dataset:
        assert dataset.reduce(abs) == 1600
    assert max(submitted) == 200


def test_tasks_have_one_blas_thread_and_the_caller_gets_its_own_back():
    def threads(*_):
        found = [each for each in threadpool_info() if "faiss" not in each["filepath"]]  # dvq never calls it.
        return max(each["num_threads"] for each in found if each["user_api"] == "blas")

    with threadpool_limits(2), closing(Threads(2)) as cluster:
        before = threads()
        assert Dataset(cluster, [Counted(0, 1)] * 9).map(threads) == [1] * 9
        assert threads() == before
