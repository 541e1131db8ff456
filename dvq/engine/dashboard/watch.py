"""A job's status, kept up to date on the scheduler and in storage by a thread of its own."""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dvq.engine.backends.cluster import Cancelled, Cluster, ClusterLost
from dvq.engine.dashboard import figures
from dvq.engine.dashboard.record import Ending, Record, StepRecord, ending
from dvq.engine.run import Progress, Run, observing
from dvq.errors import InputError
from dvq.storage.locations import redact

_Report = tuple[Run, Progress, float]  # with its time
POST_SECONDS = 0.5
STORE_SECONDS = 5.0

WATCH: ContextVar["Watch | None"] = ContextVar("watch", default=None)


def claim(cluster: Cluster, record: Record, holder: str, task: str | None = None) -> None:
    """Enter a job on the scheduler's board, unless it or another with one of its outputs is running."""
    answer = cluster.ask("claim", record=record, holder=holder, task=task)
    if answer == "stop":
        raise Cancelled
    if answer and answer["id"] == record["id"]:
        raise InputError(f"the job {record['id']} is already running")
    if answer:
        raise InputError(f"the job {answer['id']} is writing {answer['output']}: wait for it, or cancel it")


class Watch:
    """The observer of a job's runs. A report costs the run a few assignments; the thread does the rest."""

    def __init__(self, cluster: Cluster, record: Record, store: Callable[[Record], None] | None) -> None:
        self.record, self.holder = record, uuid.uuid4().hex
        self._cluster, self._store = cluster, store
        self._latest: _Report | None = None
        self._first: _Report | None = None  # since the count of steps last started again
        self._drawn: _Report | None = None
        self._shown: tuple[Run, Progress] | None = None
        self._vectors, self._rates = 0, deque([(time.monotonic(), 0)], 5)
        self._order, self._stored, self._sending = "go", 0.0, threading.Lock()
        self.ended = threading.Event()

    def __call__(self, run: Run, progress: Progress) -> None:
        self.check()
        last, self._latest = self._latest, (run, progress, time.monotonic())
        if last is None or last[0] is not run or progress.done < last[1].done or not last[1].total:
            self._first = self._latest
        if progress.codebook is not None:
            self._shown = run, progress
        self._vectors += progress.vectors or 0

    def check(self) -> None:
        """Stop here if the job has been cancelled."""
        if self._order != "go":
            raise Cancelled

    def update(self, steps: list[StepRecord], end: Ending | None = None) -> None:
        """Change the record between runs, and publish it now."""
        with self._sending:
            self._draw()
            self._latest, self._stored = None, 0.0
            self.record |= {"steps": steps, "stage": None, "done": None, "total": None}
            self.record |= {"seconds_left": None, "vectors_per_second": None}
            if end:
                self.record |= end
            self._publish()

    def keep_up(self) -> None:
        while not self.ended.wait(POST_SECONDS):
            with self._sending:
                self._draw()
                self._publish()
            if self._order != "go":
                self._cluster.abort()

    def _publish(self) -> None:
        self.record["updated"] = time.time()
        if self._order == "replaced":
            return
        # Storage comes first: whoever learns from the board that a job has ended finds that there too.
        if self._store and time.monotonic() > self._stored + STORE_SECONDS:
            self._store(self.record)
            self._stored = time.monotonic()
        try:
            self._order = self._cluster.ask("post", record=self.record, holder=self.holder) or "go"
        except ClusterLost:  # The work itself will find out.
            return

    def _draw(self) -> None:
        if self._shown and self._cluster.dashboard:
            (run, progress), self._shown = self._shown, None
            self.record["mosaic"] = figures.mosaic(progress.codebook, run.as_blocks)
        latest, first = self._latest, self._first
        if latest is None or first is None or latest is self._drawn:
            return
        self._drawn, (run, progress, now), record = latest, latest, self.record
        done, total = int(progress.done), progress.total and int(progress.total)
        record |= {"stage": redact(progress.stage), "done": done, "total": total, "seconds_left": None}
        if total and first[0] is run and (steps := done - int(first[1].done)) > 0:
            record["seconds_left"] = round(max(0, total - done) * (now - first[2]) / steps, 1)
        self._rates.append((now, int(self._vectors)))
        (then, before), (_, vectors) = self._rates[0], self._rates[-1]
        record["vectors_per_second"] = round((vectors - before) / (now - then)) if vectors > before else None
        if points := figures.curve(run.history):
            record |= {"curve": points, "distortion": points[-1][1]}
        if progress.usage is not None:
            record |= figures.usage(progress.usage)
        if progress.regions:
            record["regions"] = list(progress.regions)


@contextmanager
def watching(
    cluster: Cluster, record: Record, store: Callable[[Record], None] | None = None
) -> Iterator[Watch]:
    """Publish the progress of the runs inside as that of one job, and how it ends."""
    watch = Watch(cluster, record | {"state": "running"}, store)
    claim(cluster, watch.record, watch.holder)
    thread = threading.Thread(target=watch.keep_up, name="dvq-watch", daemon=True)
    thread.start()
    token, end = WATCH.set(watch), Ending(state="done")
    try:
        with observing(watch):
            yield watch
    except BaseException as error:
        end = ending(error)
        raise
    finally:
        WATCH.reset(token)
        watch.ended.set()
        thread.join()
        steps = [
            step | {"state": end["state"]} if step["state"] == "running" else step
            for step in watch.record["steps"]
        ]
        watch.update(steps, end)
