"""Doing work again after scratch data is lost."""

import warnings
from collections.abc import Callable
from typing import TypeVar

from dvq.engine.backends.cluster import ClusterLost
from dvq.engine.backends.scratch import ScratchLost
from dvq.errors import DvqWarning

_T = TypeVar("_T")
_MOST_LOSSES = 4  # With no progress between them: as many as Dask allows one task.


class Losses:
    """Tells a new loss from one that keeps coming back, as when workers run out of memory."""

    def __init__(self, progress: int = 0) -> None:
        self._count, self._furthest = 0, progress

    def add(self, lost: ScratchLost, progress: int = 0) -> None:
        """Warn that work is done again, or give up if it never gets further."""
        self._count = 1 if progress > self._furthest else self._count + 1
        self._furthest = max(self._furthest, progress)
        if self._count >= _MOST_LOSSES:
            raise ClusterLost(
                f"{lost}, after {self._count - 1} like losses: the workers may need more memory"
            ) from None
        warnings.warn(f"{lost}, so some work is done again", DvqWarning, stacklevel=1)
        lost.__traceback__ = lost.__context__ = None  # Their frames would keep the failed work's data.


def retry_on_loss(
    work: Callable[[], _T], recover: Callable[[ScratchLost], object], progress: Callable[[], int] = int
) -> _T:
    """The result of `work()`. After each loss, `recover` forgets what has gone, and it is called again."""
    losses = Losses(progress())
    while True:
        try:
            return work()
        except ScratchLost as lost:
            losses.add(lost, progress())
            recover(lost)
