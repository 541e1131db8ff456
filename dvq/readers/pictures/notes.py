"""Caveats about one picture. Warnings cannot be told apart between threads, and do not leave a worker."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dvq.errors import DvqWarning

_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str, stacklevel: int = 1) -> None:
    """Warn, unless this thread is collecting."""
    if (notes := _NOTES.get()) is None:
        warnings.warn(message, DvqWarning, stacklevel=stacklevel + 1)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collected() -> Iterator[list[str]]:
    """The notes that are made inside."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)
