"""Scratch data on a Dask worker: how long it is kept, and how other workers fetch its parts.

Dask moves a task's result only as a whole. An exchange of every task with every other would then need a task
for each pair, or move each result to each worker.
"""

import asyncio
import threading
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Generic, TypeVar

from dask.typing import Key
from distributed import Worker, WorkerPlugin, get_worker
from distributed.protocol import to_serialize

from dvq.engine.backends import internals
from dvq.engine.backends.cluster import memory_limit
from dvq.engine.backends.scratch import (
    KEPT_SHARE,
    Host,
    PartTask,
    Produced,
    Producer,
    ScratchLost,
    ScratchPart,
    produced,
    read_here,
)

_T = TypeVar("_T")
_Summary = TypeVar("_Summary")
_PLUGIN, _OPERATION = "dvq-scratch", "dvq_scratch"
_PEERS_AT_ONCE = 16  # Enough to fill a link, with few connections on a large cluster.
POLL_SECONDS = 1.0  # Dask would try a dead worker for half a minute, so the scheduler is asked about it.
_INSTALLING = threading.Lock()


class _Reply(Generic[_T]):
    """Values, or why there are none. Dask pickles an object as one, where it would search a list."""

    def __init__(self, values: list[_T], cause: str | None = None) -> None:
        self.values, self.cause = values, cause


class _Keeper(WorkerPlugin):
    """Keeps a task's scratch data until Dask releases its result, as it does when the driver has gone."""

    def __init__(self) -> None:
        self.anchors: dict[Key, list[object]] = {}

    def setup(self, worker: Worker) -> None:
        internals.add_handler(worker, _OPERATION, _serve)

    def transition(self, key: Key, start: str, finish: str, **_: object) -> None:
        if finish in ("released", "forgotten"):
            self.anchors.pop(key, None)


def produced_on_worker(
    function: Producer[_T, _Summary], counts: Sequence[int], *arguments: object
) -> list[Produced[_T, _Summary]]:
    """`produced` as a Dask task, for several calls. Each takes so many of the arguments."""
    worker = get_worker()
    with _INSTALLING:
        if not isinstance(keeper := worker.plugins.get(_PLUGIN), _Keeper):
            internals.add_plugin(worker, keeper := _Keeper(), _PLUGIN)
    limit = worker.memory_manager.memory_limit or memory_limit()
    host = Host(worker.address, KEPT_SHARE * limit, worker.local_directory, fetch)
    spans = pairwise(accumulate(counts, initial=0))
    outcomes = [produced(host, function, *arguments[start:stop]) for start, stop in spans]
    # The result's own reference would end if Dask spilled it.
    keeper.anchors[worker.get_current_task()] = [outcome.kept.anchor for outcome in outcomes]
    return outcomes


async def _serve(holder: str, names: list[str], indices: list[int]) -> dict[str, object]:
    def read() -> _Reply[object]:
        try:
            return _Reply([read_here(ScratchPart(holder, *at)) for at in zip(names, indices, strict=True)])
        except ScratchLost as lost:
            return _Reply([], lost.cause)

    return {"reply": to_serialize(await asyncio.to_thread(read))}


async def _fetch_from(worker: Worker, parts: Sequence[ScratchPart[_T]], turns: asyncio.Semaphore) -> list[_T]:
    peer, names, indices = parts[0].place, [part.name for part in parts], [part.index for part in parts]
    async with turns:
        request = asyncio.ensure_future(
            internals.call_peer(worker, peer, _OPERATION, holder=peer, names=names, indices=indices)
        )
        try:
            while not (await asyncio.wait([request], timeout=POLL_SECONDS))[0]:
                if not await internals.is_member(worker, peer):
                    raise ScratchLost.with_worker(peer)
            message = request.result()
        except OSError:
            raise ScratchLost(f"the worker {peer} does not answer", peer) from None
        finally:
            request.cancel()
    if message is None:  # A new worker has its address, as under a nanny with a fixed port.
        raise ScratchLost.with_worker(peer)
    reply: _Reply[_T] = message["reply"]
    if reply.cause:
        raise ScratchLost(reply.cause, peer)
    return reply.values


def fetch(parts: Sequence[Sequence[ScratchPart[_T]]]) -> list[list[_T]]:
    """The values of parts, given a list for each worker that has some."""
    worker = get_worker()

    async def from_all() -> list[list[_T]]:
        turns = asyncio.Semaphore(_PEERS_AT_ONCE)
        return await asyncio.gather(*(_fetch_from(worker, each, turns) for each in parts))

    return internals.on_event_loop(worker, from_all())


async def run_on_parts(
    function: Callable[..., _T], calls: Mapping[str, Sequence[PartTask]], dask_worker: Worker
) -> list[_T]:
    """This worker's share of `Cluster.run_on_holders`. It needs none of the threads that tasks may hold."""
    own = calls[dask_worker.address]
    return await asyncio.to_thread(lambda: [function(read_here(task[0]), *task[1:]) for task in own])
