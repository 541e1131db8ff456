"""One pass over a source that keeps no partition, and gives its results in the order of the rows."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from dvq.design.partition import PartitionRecipe
from dvq.design.training_set import Source, recipes_of
from dvq.engine import Run
from dvq.engine.backends.references import by_reference
from dvq.engine.run import Progress
from dvq.measures import Distortion

_Result = TypeVar("_Result")
_WAVE = 8  # Tasks for each thread, of which only the last leaves threads idle.


def each_partition(
    run: Run,
    stage: str,
    source: Source,
    distortion: Distortion,
    function: Callable[..., _Result],
    arguments: Callable[[PartitionRecipe], tuple[Any, ...]],
    most: int | None = None,
) -> Generator[_Result, None, None]:
    """`function([recipe], *arguments(recipe), *input)` of each partition in turn, computed on a worker.

    Where results are large, `most` says how many may wait for their turn.
    """
    cluster = run.cluster
    assert cluster is not None
    (recipes, inputs), done = recipes_of(cluster, source, distortion), 0
    while done < len(recipes):
        # A wave at a time, so that results which wait for their turn cannot fill the driver.
        wave = enumerate(recipes[done : done + (most or _WAVE * max(cluster.threads(), _WAVE))], done)
        tasks = [
            (by_reference(cluster, [recipe]), *arguments(recipe), *inputs[at : at + 1]) for at, recipe in wave
        ]
        ended, first = {}, done
        with closing(cluster.each(function, tasks)) as results:
            for index, result in results:
                ended[first + index] = result
                while done in ended:
                    yield ended.pop(done)
                    done += 1
                if len(recipes) > 1:
                    run.report(Progress(stage, done + len(ended), len(recipes)))


def _numbered(recipes: Any, function: Callable[..., _Result], shared: Any, *given: Any) -> _Result:
    recipe: PartitionRecipe = recipes[0]
    batch, kept = recipe.read_kept(*given)
    numbers = np.arange(len(batch.rows)) if kept is None else np.flatnonzero(kept)
    return function(batch, recipe.start + numbers, shared)


def each_batch(
    run: Run,
    stage: str,
    source: Source,
    distortion: Distortion,
    function: Callable[..., _Result],
    shared: Any,
    most: int | None = None,
) -> Generator[_Result, None, None]:
    """`function(batch, the numbers of its rows, shared)` of each partition in turn."""
    assert run.cluster is not None
    (shared,) = run.cluster.share(shared)
    return each_partition(run, stage, source, distortion, _numbered, lambda _: (function, shared), most)
