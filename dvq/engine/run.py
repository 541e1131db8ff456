"""One design in progress: its resumable stages, and what it tells those who watch it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict, TypeVar

from numpy.typing import NDArray

from dvq.engine.backends.cluster import CHECK, Cluster, Tasks, Threads
from dvq.engine.backends.scratch import ScratchLost
from dvq.engine.recovery import retry_on_loss

_State = TypeVar("_State")
_T = TypeVar("_T")


class RegionProgress(TypedDict):
    """How far one region of a large design has come, and where."""

    worker: str
    done: int  # steps
    total: int
    codewords: int
    vectors: int
    seconds: float  # that its tasks have worked


@dataclass(frozen=True)
class Progress:
    """What a design knows after one step. Whatever it does not know is None."""

    stage: str
    done: int
    total: int | None = None  # An estimate.
    distortion: float | None = None  # The mean for one component.
    vectors: int | None = None  # How many this step searched.
    usage: NDArray | None = None  # (k,) vectors in each cell
    codebook: NDArray | None = None  # (k, d), in the search space: see `Run.as_blocks`
    regions: Sequence[RegionProgress] = ()
    # Whether `distortion` and `usage` are of all the data. Else they are shown as estimates.
    exact: bool = False


class HistoryEntry(TypedDict):
    """One step of a design, as its checkpoint and its model keep it."""

    stage: str
    distortion: float
    codewords: NotRequired[int]
    seconds: float  # Since the design began.


Observer = Callable[["Run", Progress], None]
_OBSERVERS: ContextVar[tuple[Observer, ...]] = ContextVar("observers", default=())
# The command line and a submitted job set this: they print what a verb returns, and use none of its arrays.
ONLY_PRINTED: ContextVar[bool] = ContextVar("only_printed", default=False)


@contextmanager
def only_printed() -> Iterator[None]:
    token = ONLY_PRINTED.set(True)
    try:
        yield
    finally:
        ONLY_PRINTED.reset(token)


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """Tell `observer` of the progress of each run that starts inside. It may raise to end the run."""
    token = _OBSERVERS.set((*_OBSERVERS.get(), observer))
    try:
        yield
    finally:
        _OBSERVERS.reset(token)


class Run:
    """The stages of a design. A stage that has ended is not computed again when the run resumes.

    What stages and loops return is made of dicts, lists, arrays, numbers, strings and None, so that it can
    be stored. Whatever is random takes its generator from the seed and the step, never from an earlier stage.
    """

    def __init__(self, name: str = "", cluster: Cluster | None = None) -> None:
        self.name, self.cluster = name, cluster or Threads(1)
        self.state: dict[str, Any] = {}  # What each stage returned, by its path.
        self.history: list[HistoryEntry] = []
        # Turns a reported codebook into blocks (k, height, width, channels) from 0 to 1, for pictures.
        self.as_blocks: Callable[[NDArray], NDArray | None] | None = None
        self.only_writes = False  # Whether its codebook goes straight to storage, so that no driver needs it.
        self.vectors: int | None = None  # How many it learns from. A pass over fewer is over a sample.
        self._observers = _OBSERVERS.get() if name else ()  # A run with no name is a trial inside another.
        self._path, self._started = "", time.monotonic()

    def stage(self, name: str, compute: Callable[[], _State]) -> _State:
        """The result of `compute()`. Stages nest, and a name is used once within its parent."""
        key = f"{self._path}/{name}"
        if key not in self.state:
            with self._inside(key):
                self.state[key] = compute()
            self._save_point()
        result: _State = self.state[key]
        return result

    def loop(self, name: str, start: _State, step: Callable[[_State], tuple[_State, bool]]) -> _State:
        """Repeat `state, done = step(state)` until done. `step` must not change its argument."""
        key = f"{self._path}/{name}"
        state, done = self.state.get(key, (start, False))
        while not done:
            with self._inside(key):
                state, done = step(state)
            self.state[key] = [state, bool(done)]
            self._save_point()
        result: _State = state
        return result

    def rewind(self, name: str, reports: int, to_start: bool = False) -> None:
        """Put the loop `name` back to its checkpoint, or with none to its start, `reports` steps ago."""
        key, (state, history) = f"{self._path}/{name}", self._stored()
        if key in state and not to_start:
            self.state[key], self.history[:] = state[key], history
        else:
            self.state.pop(key, None)
            del self.history[len(self.history) - reports :]

    def retry_on_loss(self, work: Callable[[], _T]) -> _T:
        """`work()`, which runs all stages and uses their results. It is called again if those are lost."""
        first = iter([True])

        def restart(_: ScratchLost) -> None:
            stored = self._stored()
            # A second loss may be of a part of that checkpoint.
            self.state, self.history = stored if next(first, False) else ({}, [])

        return retry_on_loss(work, restart)

    def state_of(self, name: str) -> Any:
        """What the checkpoint holds of a stage or loop that has begun."""
        return self.state[f"{self._path}/{name}"]

    def has(self, name: str) -> bool:
        """Whether the stage or loop `name` has begun, in the run that this one resumes."""
        return any(f"{key}/".startswith(f"{self._path}/{name}/") for key in self.state)

    def report(self, progress: Progress) -> None:
        """Tell the observers of a step. One with a distortion joins the history."""
        if progress.distortion is not None:
            seconds = round(time.monotonic() - self._started, 3)
            entry = HistoryEntry(stage=progress.stage, distortion=float(progress.distortion), seconds=seconds)
            if progress.usage is not None:
                entry["codewords"] = int(progress.usage.size)
            self.history.append(entry)
        CHECK.get()()
        for observer in self._observers:
            observer(self, progress)

    def each(self, stage: str, function: Callable[..., _T], tasks: Tasks) -> Iterator[tuple[int, _T]]:
        """Run tasks on the cluster, and tell of their progress. Yields each index and result."""

        def tell(done: int) -> None:
            if len(tasks) > 1:
                self.report(Progress(stage, done, len(tasks)))

        tell(0)
        with closing(self.cluster.each(function, tasks)) as ended:
            for done, outcome in enumerate(ended, 1):
                yield outcome
                tell(done)

    def map(self, stage: str, function: Callable[..., _T], tasks: Tasks) -> list[_T]:
        """The results of `each`, in the order of the tasks."""
        results = dict(self.each(stage, function, tasks))
        return [results[index] for index in range(len(tasks))]

    @contextmanager
    def _inside(self, key: str) -> Iterator[None]:
        outer, self._path = self._path, key
        try:
            yield
        finally:
            self._path = outer
        for inner in [inner for inner in self.state if inner.startswith(f"{key}/")]:
            del self.state[inner]

    def _stored(self) -> tuple[dict[str, object], list[HistoryEntry]]:
        """The state and the history in the checkpoint."""
        return {}, []

    def _save_point(self) -> None:
        """Called whenever `state` and `history` are fit to resume from."""
