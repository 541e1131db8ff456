"""Local threads, which get a dashboard once their work has lasted. A short run never imports Dask.

No task goes through the dashboard's scheduler: a round trip would cost a small design more than its pass.
"""

import logging
import os
import socket
import threading
import warnings
from collections.abc import Callable, Generator
from functools import partial
from typing import TypeVar

from dvq.engine.backends.cluster import Cancelled, Cluster, Tasks, Threads
from dvq.errors import DvqWarning, InputError
from dvq.types import Json

_T = TypeVar("_T")
# Dask watches itself many times a second, which takes a twentieth of each core that it shares with a worker.
QUIET = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,  # It cannot see into kernels anyway.
}
_WAIT_SECONDS = 5.0  # Dask takes a second of one core to start, and nobody opens the page of a shorter run.
_DASKS_PORT, _LAST_PORT = 8787, 65535
_SETTING = "DVQ_DASHBOARD_PORT"


def _chosen_port() -> int | None:
    if not (text := os.environ.get(_SETTING)):
        return None
    if not (text.isdecimal() and int(text) <= _LAST_PORT):
        raise InputError(f"{_SETTING} must be a port from 1 to {_LAST_PORT}, or 0 for any, not {text!r}")
    return int(text)


def _is_free(port: int) -> bool:
    try:
        with socket.create_server(("127.0.0.1", port)):
            return True
    except OSError:
        return False


class WatchedThreads(Threads):
    """Threads whose jobs go on a board, which another thread starts after `wait` seconds."""

    has_board = True

    def __init__(self, count: int, port: int, wait: float) -> None:
        super().__init__(count)
        self._scheduler: Cluster | None = None
        self._aborted = False
        self._starter = threading.Timer(wait, self._serve, [port])
        self._starter.daemon = True
        self._starter.start()
        if not wait:
            self._starter.join()

    def _serve(self, port: int) -> None:
        try:
            from dvq.engine.backends.local_scheduler import start_scheduler

            if self._starter.finished.is_set():  # The work ended during the import.
                return
            is_free = _is_free(port)
            self._scheduler = start_scheduler(self.local_threads, port if is_free else 0, QUIET)
        except Exception as error:  # The work needs no dashboard, and goes on.
            warnings.warn(f"no dashboard: {type(error).__name__}: {error}", DvqWarning, stacklevel=1)
            return
        self.dashboard = self._scheduler.dashboard
        why = "" if is_free else f" (port {port} is taken; {_SETTING} chooses another)"
        logging.getLogger("dvq").info("Dashboard: %s%s", self.dashboard, why)

    def _unless_aborted(self, function: Callable[..., _T], *arguments: object) -> _T:
        if self._aborted:
            raise Cancelled
        return function(*arguments)

    def submit(self, function: Callable[..., _T], tasks: Tasks, name: str | None = None) -> list[_T]:
        return super().submit(partial(self._unless_aborted, function), tasks, name)

    def each(self, function: Callable[..., _T], tasks: Tasks) -> Generator[tuple[int, _T], None, None]:
        return super().each(partial(self._unless_aborted, function), tasks)

    def call_board(self, verb: str, **arguments: object) -> Json:
        return self._scheduler.call_board(verb, **arguments) if self._scheduler else None

    def abort(self) -> None:
        self._aborted = True

    def close(self) -> None:
        self._starter.cancel()
        try:
            super().close()
        finally:
            self._starter.join()
            if self._scheduler:
                self._scheduler.close()


def start_local(threads: int) -> WatchedThreads:
    """`threads` threads. Whoever has chosen a port for their dashboard finds it there from the start."""
    if (port := _chosen_port()) is None:
        return WatchedThreads(threads, _DASKS_PORT, _WAIT_SECONDS)
    return WatchedThreads(threads, port, 0)
