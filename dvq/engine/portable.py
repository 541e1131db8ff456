"""Partitions that the driver copies, if it can pass over them sooner than its model can reach the workers.

A mini-batch step of a large codebook can take ten times as long to cross the network as to compute. The sums
have the same bits wherever they are made, so this choice may follow the clock.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

from dvq.engine.backends.cluster import Cluster, Threads
from dvq.engine.partitions import Partitions, Recipe

BYTE_SECONDS = 8e-9  # 1 Gbit/s
_CROSSINGS = 3  # In a pass: the model goes out, the workers trade it, and sums of its size come back.
_REVIEW_SECONDS = 1.0  # A review costs a round trip.
_MARGIN = 1.25  # The other place must be so much quicker.
_FETCHED_AT_ONCE = 4  # They may have to fit in the scheduler.
_SMALL_BYTES = 256_000_000


def most_copied(model_bytes: int) -> int:
    """The bytes that the driver may copy. Its memory must follow the model, and never the data."""
    return max(_SMALL_BYTES, 2 * model_bytes)


class Portable(Partitions):
    """`inputs` must be of dvq's own making, with a true `__sizeof__`: a user's data stays where it is."""

    def __init__(self, cluster: Cluster, recipes: Sequence[Recipe], inputs: Sequence[Any]) -> None:
        super().__init__(cluster, recipes, inputs)
        self._own_threads = min(cluster.local_threads, len(recipes))
        self._copy: Partitions | None = None
        self._here = False  # Whether the next pass is made on the copy.
        self._passes, self._seconds = 0, 0.0  # On the workers, since the last review.
        self._lost = 0.0  # The seconds that a copy would have saved so far.
        self._overhead = 0.0  # Of a pass on the workers, beyond its search and its model's crossings.

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        if self._copy:
            self._copy.cluster.close()
        self._copy, self._here = None, False

    def reduce(self, function: Callable[..., Any], *arguments: Any, name: str | None = None) -> Any:
        if self.cluster.in_process:
            return super().reduce(function, *arguments, name=name)
        model_bytes = self.cluster.weigh(arguments)
        crossing, began = _CROSSINGS * BYTE_SECONDS * model_bytes, time.monotonic()
        if self._copy and self._here:
            result = self._copy.reduce(function, *arguments)
            seconds = time.monotonic() - began
            there = self._overhead + crossing + seconds * self._own_threads / max(self._threads, 1)
            self._here = seconds < _MARGIN * there
            return result
        result = super().reduce(function, *arguments, name=name)
        self._passes, self._seconds = self._passes + 1, self._seconds + time.monotonic() - began
        if self._seconds > _REVIEW_SECONDS:
            self._review(crossing, most_copied(model_bytes))
        return result

    def _review(self, crossing: float, most_bytes: int) -> None:
        """A copy is fetched once its lack has cost as much as it will, which at worst doubles that cost."""
        work, nbytes = self.spent()
        saving = self._seconds - _MARGIN * work / self._own_threads
        self._overhead = (self._seconds - work / max(self._threads, 1)) / self._passes - crossing
        self._lost, self._passes, self._seconds = max(0, self._lost + saving), 0, 0
        due = not self._copy and self._lost > nbytes * BYTE_SECONDS
        if due and nbytes <= min(most_bytes, self.cluster.own_memory()):
            inputs, step = list(self.inputs), _FETCHED_AT_ONCE
            copies = [
                x for at in range(0, len(inputs), step) for x in self.cluster.collect(inputs[at:][:step])
            ]
            self._copy = Partitions(Threads(self._own_threads), self.recipes, copies)
        self._here = saving > 0
        if self._copy and self._here:
            self._want(0)
