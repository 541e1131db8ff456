"""Many tasks, a wave at a time, so that neither they nor results that wait for their turn fill the driver."""

from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import TypeVar

from dvq.engine.backends.cluster import Tasks
from dvq.engine.backends.scratch import Produced, Producer
from dvq.engine.run import Progress, Run

_Result = TypeVar("_Result")
_Summary = TypeVar("_Summary")
_WAVE = 8  # Tasks for each thread, of which only the last leaves threads idle.

Task = Callable[[int], tuple[object, ...]]  # The arguments of the task of some number.


def _in_waves(
    run: Run, stage: str, start: Callable[[Tasks], Generator[tuple[int, _Result], None, None]], task: Task,
    count: int, most: int | None = None,
) -> Generator[_Result, None, None]:  # fmt: skip
    done = 0
    while done < count:
        ended, first = {}, done
        wave = most or _WAVE * max(run.cluster.threads(), _WAVE)
        tasks = [task(at) for at in range(done, min(done + wave, count))]
        with closing(start(tasks)) as results:
            for index, result in results:
                ended[first + index] = result
                while done in ended:
                    yield ended.pop(done)
                    done += 1
                if count > 1:
                    run.report(Progress(stage, done + len(ended), count))


def each_in_order(
    run: Run, stage: str, function: Callable[..., _Result], task: Task, count: int, most: int | None = None
) -> Generator[_Result, None, None]:
    """`function(*task(at))` for each `at` up to `count`, computed on a worker, in waves of `most`."""
    return _in_waves(run, stage, partial(run.cluster.each, function), task, count, most)


def produce_in_order(
    run: Run, stage: str, function: Producer[_Result, _Summary], task: Task, count: int
) -> Generator[Produced[_Result, _Summary], None, None]:
    """The same, for a function that returns parts to keep on its worker, and a summary."""
    return _in_waves(run, stage, partial(run.cluster.produce, function, name=stage), task, count)
