"""A Dask cluster inside this process, so that local work has a dashboard too."""

import logging
import warnings
from contextlib import ExitStack
from typing import Any

import dask.config
from distributed import Client, Scheduler, SpecCluster, Worker
from tornado import web

from dvq.engine.backends.dask_cluster import DaskCluster

# Dask watches itself many times a second, which takes a twentieth of each core that it shares with a worker.
QUIET = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,  # It cannot see into kernels anyway.
}
# The worker's memory is the driver's too, so a worker that paused for want of it might wait for ever.
_SETTINGS = QUIET | {"distributed.worker.memory.pause": False}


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


def start_local(threads: int) -> DaskCluster:
    """One worker with `threads` threads. Both it and the dashboard listen on loopback only."""
    both = {"protocol": "inproc://", "dashboard": False}
    scheduler = {"cls": Scheduler, "options": both | {"dashboard_address": "127.0.0.1:8787"}}
    worker = {"dashboard_address": "127.0.0.1:0", "nthreads": threads, "memory_limit": 1.0}
    with ExitStack() as owned, warnings.catch_warnings(), dask.config.set(_SETTINGS):
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        workers = {0: {"cls": Worker, "options": both | worker}}
        cluster = owned.enter_context(SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL))
        cluster.scheduler.http_application.add_application(_DasksPages(cluster.scheduler))
        local = DaskCluster(owned.enter_context(Client(cluster, set_as_default=False)), None, threads)
        # Dask's own link names this machine's outer address.
        local.dashboard = f"http://127.0.0.1:{cluster.scheduler.http_server.port}/dvq"
        local.put_up_board()
        local.owned = owned.pop_all()
        return local
