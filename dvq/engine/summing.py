"""Adding the results of a pass's tasks on the workers, to the bits that `reduction` defines.

Small sums go up a wide tree. Large ones would queue at each host's link, so they go up a binary tree.
"""

from collections.abc import Sequence

from dvq.engine.backends.cluster import LARGE_BYTES, Cluster, FutureOr
from dvq.engine.reduction import Node, Sum, combine, total

FAN_IN = 8  # Each level costs a round trip: two serve 64 tasks, and the driver never adds more than eight.


def _whole(*groups: list[Node[Sum]]) -> list[Node[Sum]]:
    nodes = combine(*groups)
    return [Node(0, sum(node.size for node in nodes), total(nodes))]


def summed(
    cluster: Cluster, results: Sequence[FutureOr[list[Node[Sum]]]], nbytes: int
) -> tuple[list[Node[Sum]], Sequence[object]]:
    """The merged nodes of consecutive tasks' futures, and the futures that were gathered for them.

    `nbytes` is what one sum takes on the network. If that is large, these must be all the tasks of the pass.
    """
    large = nbytes > LARGE_BYTES
    fan_in = 2 if large else FAN_IN
    while len(results) > fan_in:
        results = cluster.submit(
            combine, [tuple(results[i : i + fan_in]) for i in range(0, len(results), fan_in)]
        )
    if large:
        results = cluster.submit(_whole, [tuple(results)], "combine")
    return combine(*(cluster.gather_direct if large else cluster.gather)(results)), results
