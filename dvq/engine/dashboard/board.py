"""The scheduler's list of jobs, with its page at /dvq and its Prometheus figures.

This module travels to the scheduler as text and imports nothing of dvq, so the scheduler needs no set-up.
For that reason its uses of the scheduler's undocumented state are here, and not in `backends/internals.py`.
"""

from __future__ import annotations

import json
import math
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Literal, NamedTuple, TypedDict

from distributed import SchedulerPlugin
from tornado import web

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from distributed import Scheduler
    from prometheus_client import Metric

    from dvq.engine.dashboard.messages import Order
    from dvq.engine.dashboard.record import Record

_ACTIVE = ("queued", "running")
_STATES = (*_ACTIVE, "done", "failed", "cancelled", "interrupted")
_KEPT = 50  # jobs that have ended
_ADAPTIVE_SECONDS = 60  # A cluster manager that asks for a target this seldom is taken to have stopped.
_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; script-src 'self'"
)
_GAUGES = {
    "distortion": "The latest mean distortion of one component.",
    "vectors_per_second": "Vectors searched in a second.",
    "seconds_left": "An estimate of the time that the current step still needs.",
    "done": "Units of work done in the current step.",
    "total": "An estimate of the units of work in the current step.",
    "codewords": "Codewords in the current codebook.",
    "unused": "Codewords whose cell is empty.",
    "distortion_is_estimate": "1 if the distortion is from a sample or from batches, else 0.",
    "usage_is_estimate": "1 if the count of empty cells is from a sample or from batches, else 0.",
}


class _Entry:
    """`holder` alone may post. The job is alive while its client is connected or its task is known."""

    def __init__(self, record: Record, holder: str, client: str, task: str | None) -> None:
        self.record, self.holder, self.client, self.task = record, holder, client, task
        self.cancelled = False


class _Demand(NamedTuple):
    client: str
    threads: int


class _Conflict(TypedDict):
    """The job that is in another's way, and an output that they share."""

    id: str
    output: str | None


class _Content(web.RequestHandler):
    def initialize(self, kind: str, content: Callable[[], str]) -> None:
        self._kind, self._content = kind, content

    def get(self) -> None:
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")
        self.write(self._content())


class _WithoutSlash(web.RequestHandler):
    def get(self) -> None:
        self.redirect("../dvq")  # Relative, since a proxy may have added to the path.


class Board(SchedulerPlugin):
    """Answers the scheduler's `dvq` operation. It hooks no task transition, so it slows no work."""

    idempotent = True

    def __init__(self, page: str, script: str) -> None:
        self._page, self._script = page, script
        self._entries: dict[str, _Entry] = {}
        self._demands: dict[str, _Demand] = {}
        self._adapted = -math.inf

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        scheduler.handlers["dvq"] = self._answer
        # Dask sizes an adaptive cluster by its backlog, and a design's one task for each thread shows none.
        self._dasks_target = scheduler.adaptive_target
        vars(scheduler).update(adaptive_target=self._target)  # The HTTP API calls the method itself.
        scheduler.handlers["adaptive_target"] = self._adapting
        routes = {
            "dvq": ("text/html", lambda: self._page),
            r"dvq\.js": ("text/javascript", lambda: self._script),
            r"dvq\.json": ("application/json", lambda: json.dumps(self._jobs())),
        }
        handlers = [
            # Under any --dashboard-prefix.
            (f"(?:/.*)?/{path}", _Content, {"kind": kind, "content": content})
            for path, (kind, content) in routes.items()
        ]
        scheduler.http_application.add_handlers(".*$", [*handlers, ("(?:/.*)?/dvq/", _WithoutSlash)])
        # A link in the dashboard's menu, where it has one. Neither Dask nor Bokeh has a public way.
        with suppress(AttributeError, KeyError, IndexError):
            status = scheduler.http_application.applications[0].applications["/status"]
            status.application.handlers[0]._func.args[1]["pages"].append("dvq")
        with suppress(ImportError):
            from prometheus_client import REGISTRY

            REGISTRY.register(self)

    async def close(self) -> None:
        self._demands.clear()
        with suppress(ImportError, KeyError):
            from prometheus_client import REGISTRY

            REGISTRY.unregister(self)

    def _answer(self, request: str) -> str:
        arguments = json.loads(request)
        # These words stay: a scheduler keeps its first board while its workers are upgraded.
        verbs: dict[str, Callable[..., object]] = {
            "claim": self._claim,
            "post": self._post,
            "cancel": self._cancel,
            "jobs": self._jobs,
            "want": self._demand,
        }
        return json.dumps(verbs[arguments.pop("verb")](**arguments))

    def _demand(self, client: str, name: str, threads: int) -> bool:
        """Note a demand for threads. Returns whether a cluster manager is acting on the demand."""
        demands, clients = {**self._demands, name: _Demand(client, threads)}, self._scheduler.clients
        self._demands = {
            key: each for key, each in demands.items() if each.threads and each.client in clients
        }
        return time.monotonic() < self._adapted + _ADAPTIVE_SECONDS

    def _target(self, target_duration: float | None = None) -> int:
        """The number of workers that Dask wants, or that the jobs do if that is more."""
        scheduler = self._scheduler
        threads = sum(count for client, count in self._demands.values() if client in scheduler.clients)
        # Until a worker has come, nobody knows how many threads one has.
        each = scheduler.total_nthreads / len(scheduler.workers) if scheduler.workers else max(threads, 1)
        return max(int(self._dasks_target(target_duration)), math.ceil(threads / each))

    def _adapting(self, target_duration: float | None = None) -> int:
        self._adapted = time.monotonic()
        return self._target(target_duration)

    def _jobs(self, client: str = "", id: str | None = None) -> list[Record]:
        """The records, the latest first."""
        for entry in self._entries.values():
            if entry.record["state"] in _ACTIVE and entry.client not in self._scheduler.clients:
                self._orphaned(entry)
        return [self._current(entry) for key, entry in reversed(self._entries.items()) if id in (None, key)]

    def _current(self, entry: _Entry) -> Record:
        """A record, with what the scheduler knows sooner than the job's driver."""
        record = entry.record
        if record["state"] in _ACTIVE and entry.cancelled:
            return {**record, "cancelling": True, "seconds_left": None}
        if record["state"] in _ACTIVE and not self._scheduler.workers:
            return {**record, "stage": "waiting for a worker", "seconds_left": None}
        return record

    def _orphaned(self, entry: _Entry) -> None:
        task = self._scheduler.tasks.get(entry.task or "")
        if entry.cancelled:
            entry.record |= {"state": "cancelled"}
        elif task is not None and task.state not in ("erred", "memory"):
            entry.record |= {"state": "queued", "stage": "waiting for a worker to drive it"}
            return
        else:
            cause = "each worker that drove it died" if entry.task else "the process that drove it has gone"
            if entry.task == entry.holder:
                cause = "no worker could start it: each needs the Python and the dvq that submitted it"
            entry.record |= {"state": "interrupted", "error": cause}
        entry.record.pop("cancelling", None)
        entry.record |= {
            "stage": None,
            "seconds_left": None,
            "vectors_per_second": None,
            "updated": time.time(),
        }

    def _claim(
        self, client: str, record: Record, holder: str, task: str | None
    ) -> Literal["stop"] | _Conflict | None:
        """None if the job may go on, "stop" if it may not, or else the job that is in its way."""
        records, old = self._jobs(), self._entries.get(record["id"])
        if old and old.record["attempt"] == record["attempt"]:  # Its driver has started, or started again.
            if old.record["state"] not in _ACTIVE:
                return "stop"
            old.holder, old.client = holder, client
            return "stop" if old.cancelled else None
        for other in (other for other in records if other["state"] in _ACTIVE):
            shared = set(other["outputs"]) & set(record["outputs"])
            if shared or other["id"] == record["id"]:
                return {"id": other["id"], "output": min(shared, default=None)}
        for ended in [other for other in records if other["state"] not in _ACTIVE][_KEPT:]:
            del self._entries[ended["id"]]
        self._entries.pop(record["id"], None)  # It moves to the front.
        self._entries[record["id"]] = _Entry(record, holder, client, task)
        return None

    def _post(self, client: str, record: Record, holder: str) -> Order:
        entry = self._entries.setdefault(record["id"], _Entry(record, holder, client, None))
        if entry.holder != holder:
            return "replaced"
        entry.record = record
        return "cancelled" if entry.cancelled else "go"

    def _cancel(self, client: str, id: str) -> None:
        if (entry := self._entries.get(id)) is None or entry.record["state"] not in _ACTIVE:
            return
        entry.cancelled = True
        task = self._scheduler.tasks.get(entry.task or "")
        if entry.record["state"] == "queued" and task is not None:
            for owner in [state.client_key for state in task.who_wants or ()]:
                self._scheduler.client_releases_keys([task.key], owner)

    def describe(self) -> list[Metric]:
        return []  # Prometheus then allows the boards of several schedulers in one process.

    def collect(self) -> Iterator[Metric]:
        from prometheus_client.core import GaugeMetricFamily

        records, labels = self._jobs(), ["id", "name"]
        states = GaugeMetricFamily("dvq_jobs", "Jobs in each state.", labels=["state"])
        for state in _STATES:
            states.add_metric([state], sum(record["state"] == state for record in records))
        yield states
        for key, meaning in _GAUGES.items():
            gauge = GaugeMetricFamily(f"dvq_job_{key}", meaning, labels=labels)
            for record in records:
                if isinstance(value := record.get(key), int | float):
                    gauge.add_metric([record["id"], record["name"]], value)
            yield gauge
