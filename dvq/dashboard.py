"""`dask scheduler --preload dvq.dashboard` serves the page /dvq from the start, before any job has come."""

from distributed import Scheduler

from dvq.engine.dashboard.board import Board
from dvq.engine.dashboard.install import PLUGIN, page


async def dask_setup(scheduler: Scheduler) -> None:
    """Dask calls this as the scheduler starts."""
    scheduler.add_plugin(Board(*page()), name=PLUGIN, idempotent=True)
