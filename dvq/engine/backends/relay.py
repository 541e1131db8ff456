"""Quick passes on Dask workers in the driver's process, with no round trip through the scheduler.

A task that has done its share of a pass waits a moment for its share of the next.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

from dvq.engine.backends.cluster import Cluster
from dvq.engine.backends.references import by_reference

SHIFT_SECONDS = 0.5  # Then a task ends, so that the dashboard shows it and other jobs get their turn.
_LINGER_SECONDS = 0.03


class _Mailbox:
    """Where one task after another takes orders. While it is staffed, each order will be taken."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._order: tuple[Any, Future[Any]] | None = None
        self._staffed = self._closed = False

    def give(self, argument: Any, answer: Future[Any]) -> bool:
        """Leave an order. Returns whether the caller must start a task to `serve` it."""
        with self._changed:
            vacant, self._staffed, self._order = not self._staffed, True, (argument, answer)
            self._changed.notify()
        return vacant

    def take(self, patience: float) -> tuple[Any, Future[Any]] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._order or self._closed, patience)
            order, self._order, self._staffed = self._order, None, self._order is not None
        return order

    def close(self) -> None:
        with self._changed:
            self._order, self._closed = None, True
            self._changed.notify()


def _serve(posts: Any, at: int, function: Callable[[Any, Any], Any], state: Any) -> None:
    end = time.monotonic() + SHIFT_SECONDS
    while posts is not None and (order := posts[at].take(_LINGER_SECONDS * (time.monotonic() < end))):
        argument, answer = order
        try:
            answer.set_result(function(state, argument))
        except BaseException as error:
            answer.set_exception(error)


class Relay:
    """Calls `function(state, argument)` on each of the futures `states`, for one argument at a time."""

    def __init__(
        self, cluster: Cluster, function: Callable[[Any, Any], Any], states: Sequence[Any], name: str | None
    ) -> None:
        self._cluster, self._function, self._states, self._name = cluster, function, states, name
        self._posts = [_Mailbox() for _ in states]
        self._lent = by_reference(cluster, self._posts)
        self._tasks: dict[int, Any] = {}

    def __call__(self, argument: Any) -> list[Any]:
        answers: list[Future[Any]] = [Future() for _ in self._posts]
        if vacant := [at for at, post in enumerate(self._posts) if post.give(argument, answers[at])]:
            tasks = [(self._lent, at, self._function, self._states[at]) for at in vacant]
            self._tasks.update(zip(vacant, self._cluster.submit(_serve, tasks, self._name), strict=True))
        if wait(answers, 2 * SHIFT_SECONDS).not_done:
            # Only the scheduler knows if a task was cancelled, or its worker lost.
            self._cluster.gather(list(self._tasks.values()))
        return [answer.result() for answer in answers]

    def close(self) -> None:
        """Let the tasks end now."""
        for post in self._posts:
            post.close()
