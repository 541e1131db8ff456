"""Streams that decode only forward, kept where a read stopped so that the next need not start again."""

import atexit
import os
import threading
from collections import deque
from collections.abc import Hashable
from typing import Generic, TypeVar

_Stream = TypeVar("_Stream")

_FOR_EACH_THREAD = 3  # one for vectors, one for ids and one for other columns


class Cursors(Generic[_Stream]):
    """The last few streams that were put down, each under a key and with its position."""

    def __init__(self) -> None:
        self._held = deque[tuple[Hashable, int, _Stream]](maxlen=_FOR_EACH_THREAD * (os.cpu_count() or 1))
        self._lock = threading.Lock()
        atexit.register(self._held.clear)  # while their libraries are still there to close the files

    def take(self, key: Hashable, low: int, high: int) -> _Stream | None:
        """The stream that is furthest on, from `low` to `high`. It is then no other reader's."""
        with self._lock:
            found = [
                (position, at)
                for at, (name, position, _) in enumerate(self._held)
                if name == key and low <= position <= high
            ]
            if not found:
                return None
            stream = self._held[at := max(found)[1]][2]
            del self._held[at]
            return stream

    def put(self, key: Hashable, position: int, stream: _Stream) -> None:
        with self._lock:
            self._held.append((key, position, stream))
