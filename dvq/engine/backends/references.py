"""Arguments for workers in this very process, which pickle as a name, so that nothing is copied."""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar
from weakref import WeakValueDictionary

from dvq.engine.backends.cluster import Cluster


class _Lent:
    _all: ClassVar["WeakValueDictionary[int, _Lent]"] = WeakValueDictionary()
    _numbers = itertools.count()

    def __init__(self, items: Sequence[Any]) -> None:
        self._items, self._number = items, next(self._numbers)
        self._all[self._number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _borrowed, (self._number,)

    def __getitem__(self, at: int) -> Any:
        return self._items[at]


def _borrowed(number: int) -> _Lent | None:
    return _Lent._all.get(number)  # None only for a task whose lender has left.


def by_reference(cluster: Cluster, items: Sequence[Any]) -> Any:
    """Items to index in a task. The caller keeps the result for as long as tasks may use it."""
    return _Lent(items) if cluster.in_process else items
