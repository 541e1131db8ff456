"""The one loop of every design: sum statistics over the data, solve for a better design, and stop."""

from collections.abc import Callable
from typing import Generic, NamedTuple, NotRequired, Protocol, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Run
from dvq.engine.run import Progress
from dvq.errors import InputError


class Design(TypedDict):
    """What a loop improves, in the search space. A scheme that learns more arrays has a subclass.

    These records are dicts, since a checkpoint stores their fields by name. So no field may be renamed.
    """

    codebook: NDArray


SomeDesign = TypeVar("SomeDesign", bound=Design)
_Held = TypeVar("_Held")


class Statistics(Protocol):
    """What the loop reads of a step's sums. See `CellStatistics`."""

    @property
    def count(self) -> NDArray: ...
    @property
    def mass(self) -> NDArray: ...
    @property
    def error(self) -> NDArray: ...
    @property
    def width(self) -> int: ...


_Statistics = TypeVar("_Statistics", bound=Statistics)


class Stopping(NamedTuple):
    """After `least` steps, a loop ends when `patience` in a row have not gained the share `tol`."""

    tol: float
    most: int
    patience: int = 1
    least: int = 0
    # For a design that no step makes worse: the last one is kept, and any gain counts while a cell is empty.
    monotone: bool = False


class Figures(TypedDict):
    """How a design codes the data."""

    counts: NDArray  # (k,) vectors in each cell
    error: float  # the weighted sum of distances
    distortion: float  # its mean for one component
    iterations: int
    estimated: NotRequired[bool]  # whether the figures are from mini-batches, not from an exact pass


class Fit(Figures, Generic[_Held]):
    design: _Held


class _State(TypedDict, Generic[SomeDesign]):
    next: SomeDesign | None  # until the loop ends
    best: Fit[SomeDesign | None] | None  # after the first step
    turn: int
    misses: int  # how many steps in a row have gained too little


def with_design(figures: Figures, design: _Held) -> Fit[_Held]:
    """A fit of these figures. If they are a fit already, its design is replaced."""
    return {**figures, "design": design}


def mean_error(cells: Statistics) -> float:
    """The weighted mean of the squared error in one component."""
    error, mass = float(cells.error.sum()), float(cells.mass.mean(axis=1).sum())
    if not mass > 0:
        raise InputError("every vector has zero weight")
    if not np.isfinite(error):
        raise InputError("the sum of squared distances passes 1e308: rescale the data or the weights")
    return error / mass / cells.width


def minimize(
    run: Run,
    name: str,
    start: SomeDesign,
    statistics: Callable[[SomeDesign], _Statistics],
    solve: Callable[[SomeDesign, _Statistics, int], SomeDesign],
    stop: Stopping,
) -> Fit[SomeDesign]:
    """The best of a series of designs. `solve` also gets the step's number. `name` keys the checkpoint."""

    def step(state: _State[SomeDesign]) -> tuple[_State[SomeDesign], bool]:
        design, best, turn = state["next"], state["best"], state["turn"] + 1
        assert design is not None
        cells = statistics(design)
        distortion, before = mean_error(cells), best["distortion"] if best else np.inf
        enough = 0 if stop.monotone and not cells.count.all() else stop.tol * distortion
        misses = 0 if before - distortion > enough or turn < stop.least else state["misses"] + 1
        done = turn >= stop.most or misses >= stop.patience or (distortion == 0 and stop.least < stop.most)
        # Gains shrink about as the square of the step's number.
        stretch = np.sqrt(max(before - distortion, enough) / enough) if enough else np.inf
        total = turn if done else int(min(stop.most, max((turn + stop.patience) * stretch, stop.least)))
        usage = cells.count if len(cells.count) == len(design["codebook"]) else None
        vectors, words = int(cells.count.sum()), design["codebook"]
        run.report(
            Progress(name, turn, total, distortion, vectors, usage, words, exact=vectors == run.vectors)
        )
        if stop.monotone or distortion < before:
            error = float(cells.error.sum())
            # A large design is not held, or stored, twice.
            kept = design if done or not stop.monotone else None
            best = Fit(design=kept, counts=cells.count, error=error, distortion=distortion, iterations=turn)
        following = None if done else solve(design, cells, turn)
        return _State(next=following, best=best, turn=turn, misses=misses), done

    first: _State[SomeDesign] = _State(next=start, best=None, turn=-1, misses=0)
    best = run.loop(name, first, step)["best"]
    assert best is not None and best["design"] is not None
    return with_design(best, best["design"])
