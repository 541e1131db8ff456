"""Scratch data: what a task leaves on its worker, in parts that other tasks fetch one by one.

It lies in memory while there is room, and else in a file that has no name. So it cannot outlive its process,
and a killed run leaves none behind.
"""

import os
import pickle
import resource
import tempfile
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence, ValuesView
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from dvq.engine.blas import one_blas_thread
from dvq.errors import StorageError

_T = TypeVar("_T", covariant=True)
_Summary = TypeVar("_Summary", covariant=True)
# Of a worker's limit. Dask spills its own results at 0.6, and tasks need room to work.
KEPT_SHARE = 0.4
_SMALL_BYTES = 1 << 18  # Less is not worth a file descriptor.


class ScratchLost(Exception):
    """Scratch data has gone from a `place`: a worker, none of whose data is then trusted, or a file."""

    def __init__(self, cause: str, place: str) -> None:
        self.cause, self.place = cause, place
        super().__init__(cause, place)

    def __str__(self) -> str:
        return self.cause

    @staticmethod
    def with_worker(address: str) -> "ScratchLost":
        return ScratchLost(f"the worker {address} has gone", address)


class Part(Protocol[_T]):
    """A value that is small to name in a task, and is fetched there."""

    @property
    def place(self) -> str: ...
    def read(self) -> _T: ...


class InlinePart(NamedTuple, Generic[_T]):
    """A part that travels in its task."""

    value: _T
    place: str = "a task"

    def read(self) -> _T:
        return self.value


@dataclass(frozen=True)
class ScratchPart(Generic[_T]):
    """One part of what a task kept. The data lasts as long as the driver holds any of its parts."""

    place: str  # Its worker's address; empty for the driver's own threads.
    name: str  # Empty if its task kept nothing.
    index: int = 0
    anchor: object = field(default=None, compare=False, repr=False)  # The data lives while this does.

    def __reduce__(self) -> tuple[type, tuple[str, str, int]]:
        if (named := _PICKLED.get(None)) is not None:
            named[self.name] = self
        return ScratchPart, (self.place, self.name, self.index)

    def part(self, index: int) -> "ScratchPart[_T]":
        return ScratchPart(self.place, self.name, index, self.anchor)

    def read(self) -> _T:
        return read_parts([self])[0]


_PICKLED: ContextVar[dict[str, ScratchPart[object]]] = ContextVar("pickled")


@contextmanager
def pickled_parts() -> Iterator[ValuesView[ScratchPart[object]]]:
    """A part of each item of scratch data that is named in what is pickled inside, however deep."""
    named: dict[str, ScratchPart[object]] = {}
    token = _PICKLED.set(named)
    try:
        yield named.values()
    finally:
        _PICKLED.reset(token)


class Produced(NamedTuple, Generic[_T, _Summary]):
    """The outcome of a task of `Cluster.produce`."""

    kept: ScratchPart[_T]
    summary: _Summary
    seconds: float


Producer: TypeAlias = Callable[..., tuple[Sequence[_T], _Summary]]  # Returns parts to keep, and a summary.
PartTask: TypeAlias = tuple[ScratchPart[object], *tuple[object, ...]]


class _Spilled:
    """Pickled parts in one file."""

    def __init__(self, parts: Sequence[object], folder: str | None) -> None:
        self._frames: list[list[tuple[int, int]]] = []
        # Each task that spills holds a file open, and a process usually starts with leave for only 1,024.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        try:
            self._file = tempfile.TemporaryFile(dir=folder, prefix="dvq-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for part in parts:
                self._frames.append([(self._file.tell(), self._file.write(x)) for x in _pickled(part)])
            self._file.flush()
        except OSError as error:
            raise StorageError(
                f"cannot write scratch data in {folder or tempfile.gettempdir()}: {error.strerror}. "
                "Name a larger disk in TMPDIR, or in a Dask worker's --local-directory"
            ) from None

    def __getitem__(self, index: int) -> object:
        pickled, *buffers = (self._read(*frame) for frame in self._frames[index])
        return pickle.loads(pickled, buffers=buffers)

    def _read(self, offset: int, size: int) -> memoryview:
        # Not a memory map: Dask would count its pages as the worker's own.
        frame, done = np.empty(size, np.uint8).data, 0
        while done < size:
            if not (count := os.preadv(self._file.fileno(), [frame[done:]], offset + done)):
                raise EOFError("the file is cut short")
            done += count
        return frame


def _pickled(value: object) -> list[memoryview]:
    """A pickle, and its arrays, which are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    return [memoryview(pickle.dumps(value, 5, buffer_callback=buffers.append)), *(x.raw() for x in buffers)]


class _Item:
    def __init__(self, parts: Sequence[object] | _Spilled) -> None:
        self.parts = parts


_ITEMS: "weakref.WeakValueDictionary[str, _Item]" = weakref.WeakValueDictionary()


class Fetch(Protocol):
    """Gets the values of parts from other workers, given a list for each."""

    def __call__(self, parts: Sequence[Sequence[ScratchPart[_T]]], /) -> list[list[_T]]: ...


class Host(NamedTuple):
    """The process in which a task keeps its data."""

    worker: str
    ceiling: float  # While the process takes more bytes than this, data goes to disk.
    folder: str | None  # for what does not fit; None is the system's own
    fetch: Fetch | None = None


_HOST: ContextVar[Host] = ContextVar("host")


def produced(host: Host, function: Producer[_T, _Summary], *arguments: object) -> Produced[_T, _Summary]:
    """Call a function that returns parts to keep, and a summary. Nothing may change a part afterwards."""
    import psutil

    began, token = time.monotonic(), _HOST.set(host)
    try:
        with one_blas_thread():
            parts, summary = function(*arguments)
    finally:
        _HOST.reset(token)
    if not parts:
        return Produced(ScratchPart(host.worker, ""), summary, time.monotonic() - began)
    is_full = psutil.Process().memory_info().rss > host.ceiling
    spills = is_full and sum(len(frame) for frame in _pickled(parts)) > _SMALL_BYTES
    name = uuid.uuid4().hex
    _ITEMS[name] = item = _Item(_Spilled(parts, host.folder) if spills else parts)
    return Produced(ScratchPart(host.worker, name, 0, item), summary, time.monotonic() - began)


def read_here(part: ScratchPart[object]) -> Any:
    """A part that this process keeps."""
    if (item := _ITEMS.get(part.name)) is None:
        raise ScratchLost("a worker no longer has its scratch data", part.place)
    try:
        return item.parts[part.index]
    except (OSError, EOFError) as error:
        raise ScratchLost(f"scratch data cannot be read back: {error}", part.place) from None


def read_parts(parts: Sequence[Part[_T]], fetch: Fetch | None = None) -> list[_T]:
    """The values of parts, in a task. Each other worker is asked once, and all of them at the same time."""
    values: dict[int, _T] = {}
    elsewhere = defaultdict(list)
    for at, part in enumerate(parts):
        if not isinstance(part, ScratchPart):
            values[at] = part.read()
        elif part.name in _ITEMS or not part.place:
            values[at] = read_here(part)
        else:
            elsewhere[part.place].append((at, part))
    if elsewhere:
        fetch = fetch or _HOST.get().fetch
        assert fetch is not None
        fetched = fetch([[part for _, part in asked] for asked in elsewhere.values()])
        for asked, answers in zip(elsewhere.values(), fetched, strict=True):
            values.update(zip((at for at, _ in asked), answers, strict=True))
    return [values[at] for at in range(len(parts))]
