"""A job's status, kept up to date on the scheduler and in storage by a thread of its own."""

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from numpy.typing import NDArray

from dvq.engine.backends.cluster import CHECK, Cancelled, Cluster, ClusterLost
from dvq.engine.dashboard import figures
from dvq.engine.dashboard.messages import Order, claim, post
from dvq.engine.dashboard.record import Ending, Record, StepRecord, designs, ending, no_figures, show_designs
from dvq.engine.run import Progress, Run, observing
from dvq.storage.locations import redact

_Report = tuple[Run, Progress, float]  # with its time
POST_SECONDS = 0.5  # The page then seems live, and a cancel is heard at once.
STORE_SECONDS = 5.0  # Each is a write, which object storage charges for.
_RATE_POSTS = 5  # The rate is a mean over so many, since steps and posts do not keep time.

WATCH: ContextVar["Watch | None"] = ContextVar("watch", default=None)


class Watch:
    """The observer of a job's runs. A report costs the run a few assignments; the thread does the rest."""

    def __init__(self, cluster: Cluster, record: Record, store: Callable[[Record], None] | None) -> None:
        self.record, self.holder = record, uuid.uuid4().hex
        self._cluster, self._store = cluster, store
        self._latest: _Report | None = None
        self._first: _Report | None = None  # since the count of steps last started again
        self._drawn: _Report | None = None
        # The latest steps of the latest design that told of these, until they are drawn.
        self._news: dict[Literal["distortion", "usage", "regions", "codebook"], Progress] = {}
        self._design: Run | None = None
        self._vectors, self._rates = 0, deque([(time.monotonic(), 0)], _RATE_POSTS)
        self._order: Order = "go"
        self._stored, self._sending = 0.0, threading.Lock()
        self.ended = threading.Event()

    def __call__(self, run: Run, progress: Progress) -> None:
        if run is not self._design and (progress.distortion is not None or progress.regions):
            self._begin(run)
        if progress.distortion is not None:
            self._news["distortion"] = progress
        if progress.usage is not None:
            self._news["usage"] = progress
        if progress.regions:
            self._news["regions"] = progress
        if progress.codebook is not None:
            self._news["codebook"] = progress
        last, self._latest = self._latest, (run, progress, time.monotonic())
        if last is None or last[0] is not run or progress.done < last[1].done or not last[1].total:
            self._first = self._latest
        self._vectors += progress.vectors or 0

    def _begin(self, design: Run) -> None:
        """Set the last design's figures aside, so that none of them passes for this one's."""
        with self._sending:
            self._draw_design()
            states = [step["state"] for step in self.record["steps"]]
            step = states.index("running") if "running" in states else None
            show_designs(self.record, [*designs(self.record), no_figures() | {"design_step": step}])
            self._design, self._news = design, {}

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
                self.record.pop("cancelling", None)
                self.record |= end
            self._publish()

    def keep_up(self) -> None:
        while not self.ended.wait(POST_SECONDS):
            with self._sending:
                self._draw()
                self._publish()
                if self._order == "cancelled" and not self.record.get("cancelling"):
                    self.record["cancelling"], self._stored = True, 0.0
                    self._publish()  # For those who read the status from storage.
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
            self._order = post(self._cluster, self.record, self.holder)
        except ClusterLost:  # The work itself will find out.
            return

    def _draw(self) -> None:
        self._draw_design()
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

    def _draw_design(self) -> None:
        if (design := self._design) is None:
            return
        record, news = self.record, self._news
        if (told := news.pop("usage", None)) and told.usage is not None:
            record |= figures.usage(told.usage)
            record["usage_is_estimate"] = not told.exact
        if (told := news.pop("distortion", None)) and told.distortion is not None:
            record["curve"] = figures.curve(design.history)
            if told.usage is None:
                record["usage_is_estimate"] = bool(record["usage"])  # It is of some earlier step.
            if math.isfinite(told.distortion):
                record |= {"distortion": float(told.distortion), "distortion_is_estimate": not told.exact}
        if told := news.pop("regions", None):
            record["regions"] = list(told.regions)
        if self._cluster.dashboard and (told := news.pop("codebook", None)) and told.codebook is not None:
            record["mosaic"] = figures.mosaic(told.codebook, design.as_blocks)


def conclude(run: Run, distortion: float, usage: NDArray | None, exact: bool) -> None:
    """If a run is watched, show its finished model's own figures in place of those of its last step."""
    if watch := WATCH.get():
        watch(run, Progress("trained", 0, distortion=distortion, usage=usage, exact=exact))


@contextmanager
def watching(
    cluster: Cluster, record: Record, store: Callable[[Record], None] | None = None
) -> Iterator[Watch]:
    """Publish the progress of the runs inside as that of one job, and how it ends."""
    watch = Watch(cluster, record | {"state": "running"}, store)
    claim(cluster, watch.record, watch.holder)
    thread = threading.Thread(target=watch.keep_up, name="dvq-watch", daemon=True)
    thread.start()
    token, checking, end = WATCH.set(watch), CHECK.set(watch.check), Ending(state="done")
    try:
        with observing(watch):
            yield watch
    except BaseException as error:
        end = ending(error)
        raise
    finally:
        WATCH.reset(token)
        CHECK.reset(checking)
        watch.ended.set()
        thread.join()
        steps = [
            step | {"state": end["state"]} if step["state"] == "running" else step
            for step in watch.record["steps"]
        ]
        watch.update(steps, end)
