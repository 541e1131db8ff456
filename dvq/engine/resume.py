"""Opening a run. A design's is watched, keeps a checkpoint beside its output, and resumes from it."""

import json
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TypeVar

from dvq.engine import checkpoint
from dvq.engine.backends.cluster import Cancelled, Cluster, ClusterLost
from dvq.engine.backends.connect import connect
from dvq.engine.backends.scratch import ScratchLost
from dvq.engine.blas import one_blas_thread
from dvq.engine.dashboard.record import new_record
from dvq.engine.dashboard.watch import WATCH, watching
from dvq.engine.environment import seconds_setting
from dvq.engine.lock import Check, locked
from dvq.engine.run import HistoryEntry, Progress, Run
from dvq.errors import DvqWarning, InputError, StorageError
from dvq.storage.locations import Location, redact
from dvq.storage.resolve import resolve
from dvq.types import Json

_T = TypeVar("_T")
Identify = Callable[[], Mapping[str, object]]
_SECONDS = 10.0  # The least between checkpoints. A shorter run is quicker to do again, and writes none.
_MOST_TIME = 0.02  # The share of a run that writing checkpoints may take.


class _Checkpointed(Run):
    def __init__(
        self, name: str, cluster: Cluster, location: str, identity: Identify, check_lock: Check
    ) -> None:
        super().__init__(name, cluster)
        self.location, self._identify, self._check_lock = location, identity, check_lock
        self._interval, self._warned = seconds_setting("DVQ_CHECKPOINT_SECONDS"), False
        self._due = time.monotonic() + (_SECONDS if self._interval is None else self._interval)
        self._unsaved: tuple[dict[str, object], int] | None = None
        self.stored = (place := resolve(location)).exists() and not place.is_folder()

    @cached_property
    def _identity(self) -> dict[str, Json]:
        # Only a run that is long enough for a checkpoint pays for the data's fingerprint.
        identity = {"command": self.name, **self._identify()}
        return dict(json.loads(json.dumps(identity, default=lambda value: value.tolist())))

    def resume(self) -> None:
        _, self.state, self.history = checkpoint.load(self.location, self._identity)
        self._started -= self.history[-1]["seconds"] if self.history else 0
        self.report(Progress("resuming from its checkpoint", 0))

    def _stored(self) -> tuple[dict[str, object], list[HistoryEntry]]:
        self._unsaved = None
        return checkpoint.load(self.location, self._identity)[1:] if self.stored else super()._stored()

    def _save_point(self) -> None:
        self._unsaved = dict(self.state), len(self.history)
        if (start := time.monotonic()) >= self._due:
            self._check_lock()
            self.save()
            end = time.monotonic()
            automatic = max(_SECONDS, (end - start) / _MOST_TIME)
            self._due = end + (automatic if self._interval is None else self._interval)

    def save(self) -> None:
        """Store what has settled. A full disk ends no run, since there may be room again for the model."""
        if self._unsaved is None:
            return
        state, records = self._unsaved
        try:
            settled = checkpoint.Checkpoint(self._identity, state, self.history[:records])
            checkpoint.save(self.location, settled, self.cluster)
            self._unsaved, self.stored = None, True
        except (ScratchLost, ClusterLost, Cancelled):
            return  # The last checkpoint stays. The work itself finds out what has happened.
        except InputError as error:
            if not self._warned:
                warnings.warn(f"no new checkpoint: {error}", DvqWarning, stacklevel=1)
            self._warned = True


@contextmanager
def _resumable(
    name: str, cluster: Cluster, output: str, identity: Identify, overwrite: bool
) -> Iterator[Run]:
    """The run that alone writes `output`. Its checkpoint is removed when the context ends well."""
    with locked(output) as check_lock:
        run = _Checkpointed(name, cluster, f"{resolve(output).address}.checkpoint", identity, check_lock)
        try:
            if run.stored:
                run.resume()
        except InputError as error:
            if not overwrite or isinstance(error, StorageError):
                raise
            checkpoint.remove(run.location)
            run.stored = False
        try:
            yield run
        except BaseException as error:
            # Bad input leaves nothing new behind.
            if isinstance(error, StorageError) or not isinstance(error, InputError):
                run.save()
            if run.stored:
                error.add_note(f"The work so far is in {redact(run.location)}. Run the same again to resume.")
            raise
        checkpoint.remove(run.location)


@contextmanager
def open_run(
    name: str,
    cluster: Cluster,
    output: Location | None,
    identity: Identify,
    overwrite: bool = False,
) -> Iterator[Run]:
    """The run of the design that writes `output`, which is saved inside this context.

    `identity()` gives the settings and the data's fingerprint, which a resumed run must share. With
    `overwrite`, a checkpoint that does not is discarded.
    """
    with one_blas_thread(), ExitStack() as stack:
        if cluster.has_board and WATCH.get() is None:
            outputs = [] if output is None else [resolve(output).address]
            title = " ".join([name, *(os.path.basename(redact(each)) for each in outputs)])
            stack.enter_context(
                watching(cluster, new_record(f"{name}-{os.urandom(4).hex()}", title, outputs))
            )
        run = Run(name, cluster)
        if output is not None:
            run = stack.enter_context(_resumable(name, cluster, os.fspath(output), identity, overwrite))
        if cluster.has_board and not run.state:
            run.report(Progress("reading", 0))  # The first pass may be long, and is worth watching.
        yield run


@contextmanager
def connected_run(
    name: str, scheduler: str | None, workers: int | None, in_memory: bool = False
) -> Iterator[Run]:
    """The run of a verb that keeps no checkpoint, on the cluster that `connect` gives for these arguments."""
    with connect(scheduler, workers, dashboard=False, in_memory=in_memory) as cluster:
        yield Run(name, cluster)


def run_on_cluster(
    name: str, work: Callable[[Run], _T], scheduler: str | None, workers: int | None, in_memory: bool = False
) -> _T:
    """`work` of a `connected_run`. It is called again if scratch data is lost, as no `with` block can be."""
    with connected_run(name, scheduler, workers, in_memory) as run:
        return run.retry_on_loss(lambda: work(run))
