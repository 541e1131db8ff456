"""All that dvq uses of Dask that Dask does not document, each with why no public way will do.

tests/engine/test_dask_internals.py fails when one of them changes. The board has its own few, in
`dashboard/board.py`, since it runs on a scheduler that has no dvq.
"""

import asyncio
import pickle
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from distributed import Client, Scheduler, Worker, WorkerPlugin
from distributed.deploy import Cluster as Manager
from distributed.protocol.pickle import dumps
from tornado import httputil, web
from tornado.platform.asyncio import BaseAsyncIOLoop

_T = TypeVar("_T")


def pickled(value: object) -> tuple[bytes, list[memoryview]]:
    """A pickle and its arrays. Dask alone decides as its workers expect what must travel by value."""
    buffers: list[pickle.PickleBuffer] = []
    return dumps(value, buffer_callback=buffers.append), [buffer.raw() for buffer in buffers]


def is_workers_client(client: Client) -> bool:
    """Whether Dask made this client for a worker. `get_worker` cannot tell on a thread that a task starts."""
    return client.id.startswith("Client-worker-")


def may_scale_up(manager: Manager) -> bool:
    """Whether a cluster manager has planned workers, or adapts. It may not look at the load for minutes."""
    adaptive = getattr(manager, "_adaptive", None)
    return bool(getattr(manager, "plan", True) or (adaptive is not None and adaptive.maximum))


def manager_type(client: Client) -> str:
    """The class of the manager that started a scheduler, which may be in another process."""
    return str(client.get_metadata(["cluster-manager-info"], {}).get("type", ""))


def call_scheduler(client: Client, operation: str, request: str) -> str:
    """The answer of a scheduler's handler. `run_on_scheduler` would send a function, and log each call."""
    return str(client.sync(getattr(client.scheduler, operation), request=request))


def answers(client: Client, worker: str, seconds: float) -> bool:
    """Whether a worker answers this process. A direct `gather` that cannot connect only waits and retries."""

    async def is_worker() -> bool:
        return bool((await asyncio.wait_for(client.rpc(worker).identity(), seconds))["type"] == "Worker")

    try:
        return bool(client.sync(is_worker))
    except (OSError, ValueError, KeyError):
        return False


def is_running(group: str, dask_worker: Worker) -> bool:
    """Whether a worker has a thread in a task of this group. The scheduler forgets cancelled ones."""
    return any(key[0] == group for key in list(dask_worker.active_keys) if isinstance(key, tuple))


def on_event_loop(worker: Worker, coroutine: Coroutine[object, None, _T]) -> _T:
    """From a task: the result of a coroutine on the loop that owns the worker's connections."""
    loop = worker.loop
    assert isinstance(loop, BaseAsyncIOLoop)
    return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop).result()


def add_plugin(worker: Worker, plugin: WorkerPlugin, name: str) -> None:
    """From a task, to its own worker. With `register_plugin`, no worker without dvq could join any more."""
    on_event_loop(worker, worker.plugin_add(plugin, name, catch_errors=False))


def add_handler(worker: Worker, operation: str, handler: Callable[..., Awaitable[object]]) -> None:
    """Let other workers `call_peer`. `Client.run` would take their data through the scheduler."""
    worker.handlers[operation] = handler


async def call_peer(worker: Worker, peer: str, operation: str, **arguments: object) -> Any:
    """The answer of another worker's handler, or None if it has none of that name."""
    return await getattr(worker.rpc(peer), operation)(**arguments)


async def is_member(worker: Worker, peer: str) -> bool:
    """Whether the scheduler still has another worker. A client for this would be one more on each worker."""
    return bool(await worker.scheduler.ncores(workers=[peer]))


class _LazyPages(web.Application):
    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: httputil.HTTPServerRequest, **more: object) -> Any:
        from distributed.dashboard.scheduler import connect

        routes = self._scheduler.http_application
        routes.applications = []
        connect(routes, self._scheduler.http_server, self._scheduler)
        return routes.find_handler(request, **more)


def serve_pages_lazily(scheduler: Scheduler) -> int:
    """Start Dask's own pages when one is first asked for: Bokeh takes a second to load. Returns the port."""
    scheduler.http_application.add_application(_LazyPages(scheduler))
    return int(scheduler.http_server.port)
