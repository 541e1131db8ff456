"""A shuffle: each partition is read once and cut into pieces, which are joined into new partitions."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dvq.engine.backends.cluster import Cluster
from dvq.engine.backends.references import by_reference
from dvq.engine.blas import one_blas_thread
from dvq.engine.partitions import Partitions

Cut = Callable[[Any], Sequence[Any]]  # Of a partition: its piece of each new one.
Join = Callable[[int, list[Any]], Any]  # Of a new partition's number and its pieces, in the source's order.

_TASKS_A_THREAD = 4  # Enough to share the load. Each costs one more task for each new partition.
_MOST_PIECES = 50_000  # The scheduler needs a minute for so many tasks.


class _Given:
    """The recipe of a partition that comes whole, as its input. The cluster counts its memory already."""

    nbytes = 0

    def load(self, *given: Any) -> Any:
        return given[0]


def held(cluster: Cluster, partitions: Sequence[Any]) -> Partitions:
    """Partitions that the cluster has as futures."""
    return Partitions(cluster, [_Given()] * len(partitions), partitions)


def _cut(recipes: Any, count: int, cut: Cut, *inputs: Any) -> list[list[Any]]:
    with one_blas_thread():
        pieces = [cut(recipes[at].load(*inputs[at : at + 1])) for at in range(count)]
    return [list(each) for each in zip(*pieces, strict=True)]


def _pieces(cuts: list[list[Any]], number: int) -> list[Any]:
    return cuts[number]


def _join(join: Join, number: int, *pieces: list[Any]) -> Any:
    return join(number, list(itertools.chain(*pieces)))


def cut_count(threads: int, count: int) -> int:
    """The most tasks that read and cut the source, for `count` new partitions."""
    return min(_TASKS_A_THREAD * threads, max(_MOST_PIECES // count, 8))


@contextmanager
def shuffled(source: Partitions, cut: Cut, join: Join, count: int) -> Iterator[Partitions]:
    """`count` new partitions. `cut` and `join` must give the same each time: Dask makes a lost one again."""
    cluster, length = source.cluster, len(source.recipes)
    tasks = min(length, cut_count(cluster.threads(), count))
    spans = list(itertools.pairwise(length * task // tasks for task in range(tasks + 1)))
    groups = [by_reference(cluster, source.recipes[a:b]) for a, b in spans]
    cuts = [(group, b - a, cut, *source.inputs[a:b]) for group, (a, b) in zip(groups, spans, strict=True)]
    # Each stage takes the name of the last, which frees its results.
    futures = cluster.submit(_cut, cuts, "shuffle")
    futures = cluster.submit(_pieces, [(each, at) for at in range(count) for each in futures], "shuffle")
    # A pass gives consecutive partitions to one task. Any that lay on another worker would be held twice.
    futures = cluster.deal(
        _join, [(join, at, *futures[at * tasks :][:tasks]) for at in range(count)], "shuffle"
    )
    with held(cluster, futures) as partitions:
        yield partitions
