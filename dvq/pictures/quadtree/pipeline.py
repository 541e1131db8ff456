"""Steps that follow each other down a picture, on a few threads. Kernels release the GIL."""

import logging
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numba

from dvq.jpeg.restore.tiles import Workspace, reused_workspace
from dvq.kernels.pictures.quadtree.blocks import SIDE

_MOST_THREADS = 4  # Entropy decoding is serial, and a quarter of the work or more.
_PIXELS_A_THREAD = 1 << 14  # Starting a thread takes about as long as decoding a sixth of these.


class Task(NamedTuple):
    """Work on the rows from `top` up to `bottom`."""

    top: int
    bottom: int
    work: Callable[[Workspace], None]


def bands(height: int, work: Callable[[int, int, Workspace], None]) -> list[Task]:
    """A task for each row of the largest blocks. `work` gets the range of its rows."""
    ranges = ((top, min(top + SIDE, height)) for top in range(0, height, SIDE))
    return [Task(top, bottom, partial(work, top, bottom)) for top, bottom in ranges]


@dataclass
class _Step:
    waiting: deque[Task]
    reach: int
    in_order: bool
    running: list[int] = field(default_factory=list)  # The tops of tasks that have begun.
    rows_done: int = 0

    def finish(self, task: Task) -> None:
        self.running.remove(task.top)
        self.rows_done = min([*self.running, self.waiting[0].top if self.waiting else sys.maxsize])


def threads_for(pixels: int) -> int:
    """How many threads one picture should get.

    Other threads than the main one, and child processes, mostly belong to a pool that fills the cores
    already: that of a folder, of a Dask worker, or the caller's own.
    """
    processes = sys.modules.get("multiprocessing")
    if threading.current_thread() is not threading.main_thread() or (
        processes and processes.parent_process()
    ):
        return 1
    return max(min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS, pixels // _PIXELS_A_THREAD), 1)


class Pipeline:
    """A free thread takes the next task of the earliest step that has one ready.

    Threads last until the end of a `run`, so a forked process inherits none.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._steps: list[_Step] = []
        self._others: list[threading.Thread] = []
        self._changed = threading.Condition()
        self._errors: list[BaseException] = []

    def add(self, tasks: Iterable[Task], reach: int = 0, in_order: bool = False) -> None:
        """A step, with tasks that cover the picture from the top down.

        Each waits until the earlier steps have done its rows and `reach` more. If they are `in_order`, it
        also waits for the task before it.
        """
        self._steps.append(_Step(deque(tasks), reach, in_order))

    def start(self) -> None:
        """Let one more thread, if any is left, begin on the steps so far. It ends when none has a task."""
        if len(self._others) < self.threads - 1:
            try:
                (thread := threading.Thread(target=self._work, name="dvq-decode")).start()
                self._others.append(thread)
            except RuntimeError as error:
                logging.getLogger(__name__).info("decoding on fewer threads: %s", error)

    def run(self) -> None:
        """Do all that was added, or raise the first error."""
        for _ in range(self.threads - 1):
            self.start()
        self._work()
        while self._others:
            self._others.pop().join()
        if self._errors:
            raise self._errors[0]

    def _ready(self) -> _Step | None:
        rows_done = sys.maxsize
        for step in self._steps:
            is_free = step.waiting and not (step.in_order and step.running)
            if is_free and step.waiting[0].bottom + step.reach <= rows_done:
                return step
            rows_done = step.rows_done
        return None

    def _take(self) -> tuple[_Step, Task] | None:
        while not self._errors and self._steps and self._steps[-1].waiting:
            if step := self._ready():
                step.running.append((task := step.waiting.popleft()).top)
                return step, task
            self._changed.wait()
        return None

    def _work(self) -> None:
        try:
            with reused_workspace("stacks") as workspace:
                with self._changed:
                    taken = self._take()
                while taken:
                    step, task = taken
                    task.work(workspace)
                    # Under one lock, so that a serial step stays on the core that has its tables in cache.
                    with self._changed:
                        step.finish(task)
                        self._changed.notify_all()
                        taken = self._take()
        except BaseException as error:  # An interrupt too must stop the other threads.
            with self._changed:
                self._errors.append(error)
                self._changed.notify_all()
