"""Signs of life while kernels compile, so that a first run does not wait in silence."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LINE_SECONDS = 3.0


class _Announcer(logging.Handler):
    def __init__(self, say: Callable[[str], None], has_progress: Callable[[], bool]) -> None:
        super().__init__()
        self._is_terminal, self._has_progress = sys.stderr.isatty(), has_progress
        self._say, self._count, self._due = say, 0, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if not self._is_terminal and (self._count or not self._has_progress()):
            return
        self._count += 1
        if self._count == 1:
            self._say("Compiling kernels for this processor. They are cached, so later runs start at once.")
        elif time.monotonic() >= self._due:
            self._say(f"Compiling kernel {self._count}: {record.getMessage().removeprefix('dvq.kernels.')}")
        else:
            return
        self._due = time.monotonic() + _LINE_SECONDS


@contextmanager
def announced(say: Callable[[str], None], has_progress: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Say what compiles inside. Off a terminal that is one line, and only in a log that `has_progress`."""
    logger, announcer = logging.getLogger("dvq.compiling"), _Announcer(say, has_progress)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(announcer)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(announcer)
        logger.setLevel(level)
        logger.propagate = propagate
