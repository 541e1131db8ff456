"""The best time of a few runs."""

import time
from collections.abc import Callable, Sequence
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


def in_turns(
    works: Sequence[Callable[[], object]],
    repeats: int = 3,
    clock: Callable[[], float] = time.perf_counter,
    pause: float = 0.2,
) -> list[float]:
    """The least seconds of each work. They take turns, so that a slow spell of the machine falls on all.

    In the `pause` before each, the threads of a peer stop spinning.
    """

    def once(work: Callable[[], object]) -> float:
        time.sleep(pause)
        return best_of(work, 1, clock)[0]

    return [min(times) for times in zip(*([*map(once, works)] for _ in range(repeats)), strict=True)]
