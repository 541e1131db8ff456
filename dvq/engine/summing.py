"""Adding the results of a pass's tasks on the workers. Each way gives the bits that `reduction` defines.

Small sums go up a wide tree. Large ones would queue at each host's link, so they go up a binary tree, or are
cut into bands of cells, each of which one worker adds (a reduce-scatter).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeGuard

from dvq.engine.backends.cluster import LARGE_BYTES, Cluster
from dvq.engine.reduction import Node, combine, total

FAN_IN = 8
_TASK_BYTES = 1 << 17  # What 1 Gbit/s carries in the millisecond that a task costs the scheduler.


class Banded(Protocol):
    """A sum that can be added in parts: `(a + b).band(i, n)` is `a.band(i, n) + b.band(i, n)`, bit for bit.

    It should have a true `__sizeof__`, or Dask may move the whole to the worker that is to cut it.
    """

    def band(self, index: int, count: int) -> Self:
        """One of `count` parts of about equal size."""

    @classmethod
    def joined(cls, bands: Sequence[Self]) -> Self:
        """The whole, from all of its bands in order."""


def is_banded(value: Any) -> TypeGuard[Banded]:
    """A subclass may have more fields, so it must have a `band` of its own."""
    return "band" in vars(type(value))


class Expected(NamedTuple):
    """What is known of a pass's sum before it is made."""

    nbytes: int  # on the network
    banded: bool = False


def band_count(nbytes: int, tasks: int, workers: int) -> int:
    """Into how many bands to cut the sums of so many tasks. With 1, the binary tree is sooner done."""
    count = max(1, min(workers, tasks, math.isqrt(nbytes // _TASK_BYTES)))
    cost = nbytes * tasks / count + _TASK_BYTES * tasks * count
    return count if cost < nbytes * math.ceil(math.log2(tasks)) else 1


def _band(nodes: list[Node], index: int, count: int) -> list[Node]:
    if not is_banded(nodes[0].value):  # Passes over views share a name, and may differ in kind.
        return [] if index else nodes
    return [node._replace(value=node.value.band(index, count)) for node in nodes]


def _whole(*groups: list[Node]) -> list[Node]:
    nodes = combine(*groups)
    return [Node(0, sum(node.size for node in nodes), total(nodes))] if nodes else []


def summed(cluster: Cluster, results: list[Any], expected: Expected) -> tuple[list[Node], list[Any]]:
    """The merged nodes of consecutive tasks' futures, and the futures that were gathered for them.

    If the sum is large, these must be all the tasks of the pass.
    """
    large = expected.nbytes > LARGE_BYTES
    if (
        large
        and expected.banded
        and (count := band_count(expected.nbytes, len(results), cluster.hosts())) > 1
    ):
        # A band at a time: Dask would spread one wide group of tasks with no regard for their inputs.
        bands = [cluster.submit(_band, [(each, at, count) for each in results]) for at in range(count)]
        results = cluster.submit(_whole, [tuple(band) for band in bands], "combine")
        nodes = [node for band in cluster.collect(results) for node in band]
        if len(nodes) > 1:
            nodes = [nodes[0]._replace(value=nodes[0].value.joined([node.value for node in nodes]))]
        return nodes, results
    fan_in = 2 if large else FAN_IN
    while len(results) > fan_in:
        results = cluster.submit(
            combine, [tuple(results[i : i + fan_in]) for i in range(0, len(results), fan_in)]
        )
    if large:
        results = cluster.submit(_whole, [tuple(results)], "combine")
    return combine(*(cluster.collect if large else cluster.gather)(results)), results
