"""The driver's watch over the workers that hold its scratch data, so that a loss is known within a second.

Left alone, Dask would run the tasks of a dead worker again, ahead of all others, and keep their data under
names that nobody knows. Only then would a task that needs the old data start, and fail.
"""

import threading
import time
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from distributed import Client, Future

from dvq.engine.backends.cluster import ClusterLost
from dvq.engine.backends.peers import POLL_SECONDS
from dvq.engine.backends.scratch import ScratchLost, ScratchPart


@dataclass
class Needs:
    """What some tasks cannot do without."""

    parts: list[ScratchPart[object]] = field(default_factory=list)
    workers: Collection[str] = ()
    lost: ScratchLost | None = None


def cancel_unfinished(client: Client, futures: Iterable[Future]) -> None:
    """Those that have finished are left: their scratch data is good, and may be in use."""
    client.cancel([future for future in futures if future.status != "finished"])


class Holders:
    """The worker of each task whose scratch data the driver holds."""

    def __init__(self, client: Client) -> None:
        self._client, self._lock, self._polled = client, threading.Lock(), 0.0
        self._places: WeakKeyDictionary[Future, str] = WeakKeyDictionary()

    def add(self, anchor: Future, worker: str) -> None:
        with self._lock:
            self._places[anchor] = worker

    def _poll(self) -> Container[str]:
        """Cancel the tasks whose data is lost. Returns the workers."""
        with self._lock:
            places = dict(self._places)  # First: a later task may have run on a worker that has just joined.
        present, self._polled = self._client.nthreads(), time.monotonic()
        if lost := [x for x, worker in places.items() if worker not in present or x.status != "finished"]:
            self._client.cancel(lost)
            with self._lock:
                for anchor in lost:
                    self._places.pop(anchor, None)
        return set(present)

    def check(self, parts: Sequence[ScratchPart[object]]) -> None:
        """Raise if one of these is known to be lost."""
        if parts and time.monotonic() > self._polled + POLL_SECONDS:
            self._poll()
        for part in parts:
            if isinstance(part.anchor, Future) and part.anchor.status != "finished":
                self._poll()  # For the others that went with it. It raises if the scheduler has gone.
                raise ScratchLost.with_worker(part.place)

    @contextmanager
    def watching(self, needs: Needs, futures: Sequence[Future]) -> Iterator[None]:
        """A wait for these tasks ends with `ScratchLost` if what they need goes."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(POLL_SECONDS):
                present = self._poll() if needs.workers or self._places else ()
                # Dask would wait for ever for a task's only worker to return.
                if gone := [worker for worker in needs.workers if worker not in present]:
                    raise ScratchLost.with_worker(min(gone))
                self.check(list(needs.parts))

        threading.Thread(
            target=self._end_on_loss, args=(watch, needs, futures), name="dvq-holders", daemon=True
        ).start()
        try:
            yield
        except ClusterLost:
            if needs.lost is None:
                raise
            raise needs.lost from None
        finally:
            ended.set()

    def _end_on_loss(self, watch: Callable[[], None], needs: Needs, futures: Sequence[Future]) -> None:
        with suppress(Exception):  # The wait itself finds out if the scheduler has gone.
            try:
                watch()
            except ScratchLost as lost:
                needs.lost = lost.with_traceback(None)
                cancel_unfinished(self._client, futures)
