"""The best time of a few runs."""

import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")


def best_of(
    work: Callable[[], _Result], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, _Result]:
    """The least seconds that `work()` took, and its last result."""
    times = []
    for _ in range(repeats):
        began, result = clock(), work()
        times.append(clock() - began)
    return min(times), result
