"""A Dask scheduler inside this process, which serves the dashboard of local work and runs no task."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack

import dask.config
from distributed import Client, Scheduler, SpecCluster, Worker

from dvq.engine.backends import internals
from dvq.engine.backends.dask_cluster import DaskCluster


def start_scheduler(threads: int, port: int, settings: Mapping[str, object]) -> DaskCluster:
    """A scheduler with a board, under Dask's `settings`. Its pages are on loopback only."""
    both = {"protocol": "inproc://", "dashboard": False}
    scheduler = {"cls": Scheduler, "options": both | {"dashboard_address": f"127.0.0.1:{port}"}}
    # The worker is idle. Through it, Dask's pages show this process's use of processors and memory.
    worker = {"dashboard_address": "127.0.0.1:0", "nthreads": threads, "memory_limit": 1.0}
    with ExitStack() as owned, dask.config.set(settings):
        workers = {0: {"cls": Worker, "options": both | worker}}
        cluster = owned.enter_context(SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL))
        port = internals.serve_pages_lazily(cluster.scheduler)
        board = DaskCluster(owned.enter_context(Client(cluster, set_as_default=False)), None, threads)
        board.put_up_board()
        board.owned = owned.pop_all()
        # Dask's own link names this machine's outer address.
        board.dashboard = f"http://127.0.0.1:{port}/dvq"
        return board
