"""Reaching a running Dask cluster, and refusing one that could not do the work."""

import asyncio
import json
import socket
import ssl
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client
from distributed.comm import parse_address, parse_host_port
from distributed.comm.registry import get_backend
from tornado.ioloop import IOLoop

from dvq.engine.backends.cluster import current_client
from dvq.engine.backends.dask_cluster import DaskCluster
from dvq.engine.backends.versions import check_members
from dvq.engine.backends.waiting import await_workers
from dvq.errors import InputError
from dvq.readers.vectors.lines import read_text
from dvq.storage.locations import redact

# With `waiting.WORKER_SECONDS`, these refuse a useless cluster within half a minute.
CONNECT_SECONDS = 8
HANDSHAKE_SECONDS = 4
_TLS = "DASK_DISTRIBUTED__COMM__TLS__"


def _address(scheduler: str) -> str:
    """An address, or the one in a file that `dask scheduler --scheduler-file` wrote."""
    if not scheduler.endswith(".json"):
        return scheduler
    text = read_text(scheduler)
    try:
        return str(json.loads(text)["address"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{redact(scheduler)} is not the file of a Dask scheduler") from None


def _is_address(text: str) -> bool:
    try:
        scheme, place = parse_address(text)
        get_backend(scheme)
        return text == redact(text) and (
            scheme not in ("tcp", "tls") or 0 < parse_host_port(place)[1] < 1 << 16
        )
    except (ValueError, ImportError):
        return False


@contextmanager
def _event_loop() -> Iterator[IOLoop]:
    """A loop on a thread of its own. Dask would start one, but leaves it running if it cannot connect."""
    started: Future[tuple[IOLoop, asyncio.Event]] = Future()

    async def run() -> None:
        started.set_result((IOLoop.current(), ended := asyncio.Event()))
        await ended.wait()

    thread = threading.Thread(target=lambda: asyncio.run(run()), name="dvq-client", daemon=True)
    thread.start()
    loop, ended = started.result()
    try:
        yield loop
    finally:
        loop.add_callback(ended.set)
        thread.join(HANDSHAKE_SECONDS)


def _connected(address: str, loop: IOLoop) -> Client:
    """Dask's timeout does not cover its handshake, and a port that is no scheduler's may never answer."""
    outcome: Future[None] = Future()
    # Made in two steps, so that one that fails can be closed. Left to the collector, it can deadlock Dask.
    client = Client.__new__(Client)

    def connect() -> None:
        try:
            Client.__init__(client, address, loop, CONNECT_SECONDS, set_as_default=False)
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=connect, name="dvq-connect", daemon=True).start()
    try:
        outcome.result(CONNECT_SECONDS + HANDSHAKE_SECONDS)
    except BaseException:
        with suppress(Exception):
            client.close()
        raise
    return client


def _client(address: str, owned: ExitStack) -> Client:
    if not _is_address(address):
        raise InputError(f"{redact(address)!r} is not a scheduler's address, such as tcp://host:8786")
    try:
        return owned.enter_context(_connected(address, owned.enter_context(_event_loop())))
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        tls = f"TLS needs {_TLS}CA_FILE and {_TLS}CLIENT__CERT"
        if isinstance(cause, TypeError):
            reason = f"no certificate is set. {tls}"
        elif isinstance(cause, ssl.SSLError):
            reason = f"{cause}. {tls}"
        elif isinstance(cause, socket.gaierror) or not isinstance(error, OSError):
            reason = str(cause)
        elif address.startswith("tls://"):
            reason = "no answer. Is it running, with TLS, and does it trust this certificate?"
        else:
            reason = "no answer. Is it running? Give its port, not the dashboard's, and tls:// if it uses TLS"
        raise InputError(f"cannot reach a Dask scheduler at {address}: {reason}") from None


def reach(scheduler: str | None) -> DaskCluster:
    """The cluster of a running scheduler, or else of the current Dask client. It may have no workers."""
    with ExitStack() as owned:
        client = current_client() if scheduler is None else _client(_address(scheduler), owned)
        if client is None:
            raise InputError("give a scheduler's address, such as --scheduler tcp://host:8786")
        return DaskCluster(client, owned.pop_all())


def ready(scheduler: str | None, queue: bool = False) -> DaskCluster:
    """`reach`, for work: there are workers, and each has this dvq. With `queue`, they may be yet to come."""
    cluster = reach(scheduler)
    try:
        if not cluster.in_process:
            cluster.request_threads("connection", 1)
            await_workers(cluster, scheduler is None, queue)
            check_members(cluster.client)
    except BaseException:
        cluster.close()
        raise
    return cluster
