"""Local threads with a dashboard. A Dask scheduler inside this process serves it, and runs no task.

A round trip through a scheduler would cost a small design more than its pass does.
"""

import logging
import warnings
from collections.abc import Callable, Generator
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask.config
from distributed import Client, Scheduler, SpecCluster, Worker
from tornado import web

from dvq.engine.backends.cluster import Cancelled, Tasks, Threads
from dvq.engine.backends.dask_cluster import DaskCluster

# Dask watches itself many times a second, which takes a twentieth of each core that it shares with a worker.
QUIET = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,  # It cannot see into kernels anyway.
}


class _DasksPages(web.Application):
    """Stands in for Dask's own pages until one is asked for: Bokeh takes a second to load."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **more: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        routes = self._scheduler.http_application
        routes.applications = []
        connect(routes, self._scheduler.http_server, self._scheduler)
        return routes.find_handler(request, **more)


class WatchedThreads(Threads):
    """Threads whose jobs are on the board of `scheduler`."""

    has_board = True

    def __init__(self, count: int, scheduler: DaskCluster, dashboard: str) -> None:
        super().__init__(count)
        self._scheduler, self.dashboard, self._aborted = scheduler, dashboard, False

    def _unless_aborted(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._aborted:
            raise Cancelled
        return function(*arguments)

    def submit(self, function: Callable[..., Any], tasks: Tasks, name: str | None = None) -> list[Any]:
        return super().submit(partial(self._unless_aborted, function), tasks, name)

    def each(self, function: Callable[..., Any], tasks: Tasks) -> Generator[tuple[int, Any], None, None]:
        return super().each(partial(self._unless_aborted, function), tasks)

    def ask(self, verb: str, **arguments: Any) -> Any:
        return self._scheduler.ask(verb, **arguments)

    def abort(self) -> None:
        self._aborted = True

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._scheduler.close()


def start_local(threads: int) -> WatchedThreads:
    """`threads` threads, and a dashboard that listens on loopback only."""
    both = {"protocol": "inproc://", "dashboard": False}
    scheduler = {"cls": Scheduler, "options": both | {"dashboard_address": "127.0.0.1:8787"}}
    # The worker is idle. Through it, Dask's pages show this process's use of processors and memory.
    worker = {"dashboard_address": "127.0.0.1:0", "nthreads": threads, "memory_limit": 1.0}
    with ExitStack() as owned, warnings.catch_warnings(), dask.config.set(QUIET):
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        workers = {0: {"cls": Worker, "options": both | worker}}
        cluster = owned.enter_context(SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL))
        cluster.scheduler.http_application.add_application(_DasksPages(cluster.scheduler))
        board = DaskCluster(owned.enter_context(Client(cluster, set_as_default=False)), None, threads)
        board.put_up_board()
        board.owned = owned.pop_all()
        # Dask's own link names this machine's outer address.
        return WatchedThreads(threads, board, f"http://127.0.0.1:{cluster.scheduler.http_server.port}/dvq")
