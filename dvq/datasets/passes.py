"""One pass over a source that keeps no partition, and gives its results in the order of the rows."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from dvq.datasets.partition import PartitionRecipe
from dvq.datasets.training_set import Source, recipes_of
from dvq.engine import Run
from dvq.engine.backends.references import by_reference
from dvq.engine.ordered import each_in_order
from dvq.measures import Distortion

_Result = TypeVar("_Result")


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
    recipes, inputs = recipes_of(cluster, source, distortion)

    def task(at: int) -> tuple[Any, ...]:
        return by_reference(cluster, [recipes[at]]), *arguments(recipes[at]), *inputs[at : at + 1]

    yield from each_in_order(run, stage, function, task, len(recipes), most)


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
    (shared,) = run.cluster.broadcast(shared)
    return each_partition(run, stage, source, distortion, _numbered, lambda _: (function, shared), most)
