"""A sum whose order of additions depends on the partitions' numbers alone, however they are grouped."""

from collections.abc import Iterable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar


class Summable(Protocol):
    """What a pass returns for each partition."""

    def __add__(self, other: Self, /) -> Self: ...


Sum = TypeVar("Sum", bound=Summable)


class Node(NamedTuple, Generic[Sum]):
    """The sum over partitions [start, start + size): a complete subtree of the binary tree over all."""

    start: int
    size: int
    value: Sum


def merge(nodes: Iterable[Node[Sum]]) -> list[Node[Sum]]:
    """Add all siblings among consecutive nodes. At most two nodes of each size are left."""
    stack: list[Node[Sum]] = []
    for node in nodes:
        while stack and stack[-1].size == node.size and stack[-1].start % (2 * node.size) == 0:
            left = stack.pop()
            node = Node(left.start, 2 * node.size, left.value + node.value)
        stack.append(node)
    return stack


def combine(*groups: list[Node[Sum]]) -> list[Node[Sum]]:
    """`merge` for the results of consecutive tasks."""
    return merge(node for group in groups for node in group)


def total(nodes: list[Node[Sum]]) -> Sum:
    """The sum of merged nodes that cover every partition."""
    value = nodes[-1].value
    for node in reversed(nodes[:-1]):
        value = node.value + value
    return value
