"""Arguments for workers in this very process, which pickle as a number, so that nothing is copied."""

import itertools
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

from dvq.engine.backends.cluster import Cluster

_T = TypeVar("_T", covariant=True)
_REFERENCES: "WeakValueDictionary[int, Indexed[object]]" = WeakValueDictionary()
_NUMBERS = itertools.count()


class Indexed(Protocol[_T]):
    """What a task gets of `by_reference`."""

    def __getitem__(self, at: int, /) -> _T: ...


class _Reference(Generic[_T]):
    def __init__(self, items: Sequence[_T]) -> None:
        self._items, self._number = items, next(_NUMBERS)
        _REFERENCES[self._number] = self

    def __reduce__(self) -> tuple[Callable[[int], object], tuple[int]]:
        return _dereference, (self._number,)

    def __getitem__(self, at: int) -> _T:
        return self._items[at]


def _dereference(number: int) -> Indexed[object] | None:
    return _REFERENCES.get(number)  # None only for a task that nobody waits for any more.


def by_reference(cluster: Cluster, items: Sequence[_T]) -> Indexed[_T]:
    """Items to index in a task. The caller keeps the result for as long as tasks may use it."""
    return _Reference(items) if cluster.in_process else items
