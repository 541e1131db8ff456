"""A function and its arguments, as a Dask task."""

import pickle
import uuid
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from dask.task_spec import Task
from distributed import Future
from numpy.typing import NDArray

from dvq.engine.backends import internals
from dvq.engine.backends.scratch import ScratchLost
from dvq.engine.backends.versions import SameVersions

_T = TypeVar("_T")


class _Bound:
    """A call that waits for the results of the futures among its arguments."""

    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self.guard, self.function = SameVersions(), function  # In this order, in the pickle too.
        self.slots = [at for at, argument in enumerate(arguments) if isinstance(argument, Future)]
        self.arguments = [None if at in self.slots else argument for at, argument in enumerate(arguments)]

    def __call__(self, results: list[object]) -> object:
        filled = dict(zip(self.slots, results, strict=True))
        return self.function(*(filled.get(at, argument) for at, argument in enumerate(self.arguments)))


def or_loss(function: Callable[..., _T], *arguments: object) -> _T | ScratchLost:
    """A loss is a result, since the driver recovers from it. Dask would log a failure and its traceback."""
    try:
        return function(*arguments)
    except ScratchLost as lost:
        return ScratchLost(lost.cause, lost.place)


def sealed(
    function: Callable[..., object], arguments: tuple[object, ...], arrays: dict[int, NDArray]
) -> Task:
    """A call that only a worker unpickles, so the scheduler needs no dvq, and searches no argument for keys.

    Arrays are not copied, and through `arrays` one that many tasks share is sent once.
    """
    pickled, buffers = internals.pickled(_Bound(function, arguments))
    views = [arrays.setdefault(id(buffer.obj), np.frombuffer(buffer, np.uint8)) for buffer in buffers]
    arrays[id(pickled)] = whole = np.frombuffer(pickled, np.uint8)
    return Task(None, pickle.loads, whole, buffers=views)


def task_keys(name: str, count: int) -> list[tuple[str, int]]:
    group = f"dvq-{name.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"
    return [(group, index) for index in range(count)]
