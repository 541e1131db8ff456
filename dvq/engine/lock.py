"""One writer for each output. A lock ends with its process, so a killed job blocks no other."""

import functools
import inspect
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import ParamSpec, TypeVar

from filelock import lock_descriptor

from dvq.errors import InputError
from dvq.storage import keys
from dvq.storage.locations import Location, redact
from dvq.storage.outputs import HELD, check_output
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

# Object storage has no locks. There the holder renews a lease, and one that stops changing has lapsed.
RENEW_SECONDS = 2.0
LAPSE_SECONDS = 12.0

Check = Callable[[], None]
_P = ParamSpec("_P")
_R = TypeVar("_R")


class _Busy(Exception):
    pass


@contextmanager
def locked(output: Location, patience: float = 1.0, busy: str | None = None) -> Iterator[Check]:
    """Be the only writer of `output`, or refuse after `patience` seconds. Nested locks of one output are one.

    What killed writers of it left behind is deleted. Yields a function that raises if the lock has been lost.
    """
    target = resolve(output).real()
    lock = target.hidden("lock")
    if held := dict(HELD.get()).get(target):
        yield held
        return
    deadline = time.monotonic() + patience
    with ExitStack() as stack:
        while held is None:
            with target.errors("write"), suppress(_Busy):
                held = stack.enter_context(_lease(lock) if lock.is_remote else _file_lock(lock))
            if held is None:
                if time.monotonic() > deadline:
                    busy = busy or f"another job is writing {redact(output)}"
                    raise InputError(f"{busy}: wait for it, or cancel it")
                time.sleep(0.1)
        stack.callback(HELD.reset, HELD.set((*HELD.get(), (target, held))))
        target.parent.sweep([target, resolve(f"{target.address}.checkpoint")], any_host=True)
        yield held


def sole_writer(verb: Callable[_P, _R]) -> Callable[_P, _R]:
    """Lock a verb's `output`, if it is given one, so that a second run is refused before it works."""
    signature = inspect.signature(verb)

    @functools.wraps(verb)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        given = signature.bind(*args, **kwargs).arguments
        if (output := given.get("output")) is None:
            return verb(*args, **kwargs)
        check_output(output, overwrite=True)  # It names the cause better than a lock that cannot be made.
        with locked(output):
            return verb(*args, **kwargs)

    return wrapper


@contextmanager
def _folder(path: str) -> Iterator[None]:
    """A folder, which is removed again if it was made here and is left empty."""
    if os.path.isdir(path):
        yield
        return
    with _folder(os.path.dirname(path)):
        os.makedirs(path, exist_ok=True)
        try:
            yield
        finally:
            with suppress(OSError):
                os.rmdir(path)


def _never_lost() -> None:
    """The `Check` of a lock that ends only with its process."""


@contextmanager
def _file_lock(lock: Place) -> Iterator[Check]:
    with _folder(lock.parent.address), open(lock, "ab") as file, ExitStack() as stack:
        check: Check = _never_lost
        try:
            # `FileLock` would neither notice a deletion over NFS, nor let the lease stand in for it.
            if not lock_descriptor(file.fileno(), blocking=False):
                raise _Busy
            # The last holder may have deleted the file between our opening and our locking it.
            if not os.path.samestat(os.fstat(file.fileno()), os.stat(lock)):
                raise _Busy
        except FileNotFoundError:
            raise _Busy from None
        except OSError:  # Some cluster file systems are mounted without locks.
            check = stack.enter_context(_lease(resolve(f"{lock.address}-lease")))
        stack.callback(lock.remove_file)
        yield check


class _Lease:
    """A small object whose holder keeps rewriting it. It needs no agreement between clocks."""

    def __init__(self, lock: Place) -> None:
        self._fs, self._path = lock.filesystem()
        self._token, self._lost = uuid.uuid4().hex.encode(), False
        self.ended = threading.Event()

    def _read(self) -> bytes | None:
        try:
            return bytes(self._fs.cat_file(self._path))
        except FileNotFoundError:
            return None

    def _write(self) -> None:
        self._fs.pipe_file(self._path, b"%s %d" % (self._token, time.monotonic_ns()))

    def _is_ours(self) -> bool:
        return (self._read() or b"").startswith(self._token)

    def take(self) -> None:
        first, lapse = self._read(), time.monotonic() + LAPSE_SECONDS
        now = first
        while now is not None and time.monotonic() < lapse:
            time.sleep(RENEW_SECONDS / 4)
            if (now := self._read()) not in (first, None):
                raise _Busy
        try:
            if now is None:
                keys.create(self._fs, self._path, self._token)
            else:
                self._write()
        except FileExistsError:
            raise _Busy from None
        if now is not None:  # Of two who take over a lapsed lease at once, the later keeps it.
            time.sleep(RENEW_SECONDS / 2)
        if not self._is_ours():
            raise _Busy

    def renew(self) -> None:
        while not self._lost and not self.ended.wait(RENEW_SECONDS):
            with suppress(Exception):  # Storage may be out of reach for a moment.
                self._lost = not self._is_ours()
                if not self._lost:
                    self._write()

    def check(self) -> None:
        with suppress(Exception):  # A stalled request outlasts a lease, so the renewer may not know yet.
            self._lost = self._lost or not self._is_ours()
        if self._lost:
            raise InputError("another job has taken over this job's output")

    def release(self) -> None:
        with suppress(Exception):  # It then lapses.
            if self._is_ours():
                self._fs.rm_file(self._path)


@contextmanager
def _lease(lock: Place) -> Iterator[Check]:
    lease = _Lease(lock)
    lease.take()
    renewer = threading.Thread(target=lease.renew, name="dvq-lease", daemon=True)
    renewer.start()
    try:
        yield lease.check
    finally:
        lease.ended.set()
        renewer.join()
        lease.release()
