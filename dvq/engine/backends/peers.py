"""Scratch data on a Dask worker: how long it is kept, and how other workers fetch its parts.

Dask moves a task's result only as a whole. An exchange of every task with every other would then need a task
for each pair, or move each result to each worker.
"""

import asyncio
import threading
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

from distributed import WorkerPlugin, get_worker
from distributed.protocol import to_serialize
from distributed.system import MEMORY_LIMIT

from dvq.engine.backends.scratch import (
    KEPT_SHARE,
    Host,
    Produced,
    ScratchLost,
    ScratchPart,
    produced,
    read_here,
)

_PLUGIN = "dvq-scratch"
_PEERS_AT_ONCE = 16  # Enough to fill a link, with few connections on a large cluster.
POLL_SECONDS = 1.0  # Dask would try a dead worker for half a minute, so the scheduler is asked about it.
_INSTALLING = threading.Lock()


class _Answer:
    """Dask pickles an object as one, with its arrays not copied. It would search a list."""

    def __init__(self, values: list[Any]) -> None:
        self.values = values


class _Keeper(WorkerPlugin):
    """Keeps a task's scratch data until Dask releases its result, as it does when the driver has gone."""

    def __init__(self) -> None:
        self.items: dict[Any, Any] = {}

    def setup(self, worker: Any) -> None:
        worker.handlers["dvq_scratch"] = _serve

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish in ("released", "forgotten"):
            self.items.pop(key, None)


async def _serve(peer: str, names: list[str], indices: list[int]) -> Any:
    parts: list[ScratchPart[object]] = [
        ScratchPart(peer, name, index) for name, index in zip(names, indices, strict=True)
    ]
    try:
        values = await asyncio.to_thread(lambda: list(map(read_here, parts)))
    except ScratchLost as lost:
        return {"cause": lost.cause}
    return {"answer": to_serialize(_Answer(values))}


def _wait(worker: Any, coroutine: Any) -> Any:
    return asyncio.run_coroutine_threadsafe(coroutine, worker.loop.asyncio_loop).result()


def produced_on_worker(
    function: Callable[..., Any], counts: Sequence[int], *arguments: Any
) -> list[Produced]:
    """`produced` as a Dask task, for several calls. Each takes so many of the arguments."""
    worker = get_worker()
    with _INSTALLING:
        if not isinstance(keeper := worker.plugins.get(_PLUGIN), _Keeper):
            _wait(worker, worker.plugin_add(keeper := _Keeper(), _PLUGIN, catch_errors=False))
    limit = worker.memory_manager.memory_limit or MEMORY_LIMIT
    host = Host(worker.address, KEPT_SHARE * limit, worker.local_directory, fetch)
    spans = pairwise(accumulate(counts, initial=0))
    outcomes = [produced(host, function, *arguments[start:stop]) for start, stop in spans]
    # The result's own reference would end if Dask spilled it.
    keeper.items[worker.get_current_task()] = [outcome.kept.anchor for outcome in outcomes]
    return outcomes


async def _ask(worker: Any, parts: Sequence[ScratchPart], turns: asyncio.Semaphore) -> list[Any]:
    peer, names = parts[0].place, [part.name for part in parts]
    async with turns:
        asking = worker.rpc(peer).dvq_scratch(peer=peer, names=names, indices=[part.index for part in parts])
        request = asyncio.ensure_future(asking)
        try:
            while not (await asyncio.wait([request], timeout=POLL_SECONDS))[0]:
                if not await worker.scheduler.ncores(workers=[peer]):
                    raise OSError
            reply = request.result()
        except OSError:
            raise ScratchLost(f"the worker {peer} does not answer", peer) from None
        finally:
            request.cancel()
    if "answer" not in reply:
        raise ScratchLost(reply["cause"], peer)
    return list(reply["answer"].values)


def fetch(parts: Sequence[Sequence[ScratchPart]]) -> list[list[Any]]:
    """The values of parts, given a list for each worker that has some."""
    worker = get_worker()

    async def ask_all() -> list[list[Any]]:
        turns = asyncio.Semaphore(_PEERS_AT_ONCE)
        return await asyncio.gather(*(_ask(worker, each, turns) for each in parts))

    return list(_wait(worker, ask_all()))


async def run_on_parts(function: Callable[..., Any], calls: dict[str, list[Any]], dask_worker: Any) -> Any:
    """This worker's share of `Cluster.run_on_holders`. It needs none of the threads that tasks may hold."""
    own = calls[dask_worker.address]
    return await asyncio.to_thread(lambda: [function(read_here(x), *rest) for x, *rest in own])
