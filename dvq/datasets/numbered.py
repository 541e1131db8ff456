"""Passes over a source that keep no partition, and know the number of each row."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.partition import PartitionRecipe
from dvq.datasets.sampling import uniforms
from dvq.datasets.training_set import Source, recipes_of, vector_starts
from dvq.engine import Partitions, Run
from dvq.engine.backends.references import Indexed, by_reference
from dvq.engine.backends.scratch import Produced, Producer
from dvq.engine.grouping import GroupedRows, Rows, Tally, by_cell
from dvq.engine.ordered import each_in_order, produce_in_order
from dvq.engine.run import Progress
from dvq.measures import Batch, Distortion

_Result = TypeVar("_Result")
_Summary = TypeVar("_Summary")
_Shared = TypeVar("_Shared")


class Numbered(NamedTuple):
    """A partition, without the rows that were skipped."""

    batch: Batch
    numbers: NDArray  # (n,) int64: each row's place in the whole source
    start: int  # The place of its first row, skipped or not.

    def random(self, *seed: int) -> NDArray:
        """A number in [0, 1) for each row, which depends only on the seed and the row's place."""
        places = self.numbers - self.start
        return np.asarray(uniforms(self.start, places.max(initial=-1) + 1, *seed)[places])


class _Recipe(NamedTuple):
    recipe: PartitionRecipe

    @property
    def nbytes(self) -> int:
        return self.recipe.nbytes

    def load(self, *given: NDArray) -> Numbered:
        (batch, kept), start = self.recipe.read_kept(*given), self.recipe.start
        places = np.arange(len(batch.rows)) if kept is None else np.flatnonzero(kept)
        return Numbered(batch, start + places, start)


def _on_numbered(
    recipes: Indexed[PartitionRecipe], function: Callable[[Numbered], _Result], *given: NDArray
) -> _Result:
    return function(_Recipe(recipes[0]).load(*given))


def _on_batch(
    recipes: Indexed[PartitionRecipe],
    function: Callable[[Batch, NDArray, _Shared], _Result],
    shared: _Shared,
    *given: NDArray,
) -> _Result:
    batch, numbers, _ = _Recipe(recipes[0]).load(*given)
    return function(batch, numbers, shared)


class NumberedSource:
    """Partition i has the `recipes[i]`, and the rows from `starts[i]` on."""

    def __init__(self, run: Run, source: Source, distortion: Distortion) -> None:
        self.run, self.cluster, self.source, self.distortion = run, run.cluster, source, distortion
        self.recipes, self._inputs = recipes_of(run.cluster, source, distortion)
        self.starts = np.array([recipe.start for recipe in self.recipes])
        self.count = int(vector_starts(source, distortion.layout)[-1])

    def _task(self, at: int, *arguments: object) -> tuple[object, ...]:
        return by_reference(self.cluster, [self.recipes[at]]), *arguments, *self._inputs[at : at + 1]

    def each(
        self,
        stage: str,
        function: Callable[..., _Result],
        arguments: Callable[[PartitionRecipe], tuple[object, ...]],
        most: int | None = None,
    ) -> Generator[_Result, None, None]:
        """`function([recipe], *arguments(recipe), *input)` of each partition in turn, computed on a worker.

        Where results are large, `most` says how many may wait for their turn.
        """

        def task(at: int) -> tuple[object, ...]:
            return self._task(at, *arguments(self.recipes[at]))

        return each_in_order(self.run, stage, function, task, len(self.recipes), most)

    def produce(
        self, stage: str, function: Callable[[int], Callable[[Numbered], tuple[Sequence[_Result], _Summary]]]
    ) -> Iterator[Produced[_Result, _Summary]]:
        """For each partition in turn, the parts that `function(at)` leaves on a worker, and its summary."""
        on_numbered: Producer[_Result, _Summary] = _on_numbered
        return produce_in_order(
            self.run, stage, on_numbered, lambda at: self._task(at, function(at)), len(self.recipes)
        )

    def grouped(
        self, stage: str, rows_of: Callable[[Numbered], Rows], firsts: NDArray, nbytes: int,
        sizes: NDArray | None = None, tally: Tally = by_cell,
    ) -> GroupedRows:  # fmt: skip
        """`GroupedRows` that have been cut, and counted in `sizes`. `rows_of` travels once to each worker."""
        partitions = Partitions(self.cluster, [_Recipe(recipe) for recipe in self.recipes], self._inputs)
        (shared,) = self.cluster.broadcast(rows_of)
        grouped = GroupedRows(partitions, shared, firsts, nbytes, tally)
        for done, total in grouped.cut(sizes):
            if total > 1:
                self.run.report(Progress(stage, done, total))
        return grouped


def each_batch(
    run: Run,
    stage: str,
    source: Source,
    distortion: Distortion,
    function: Callable[[Batch, NDArray, _Shared], _Result],
    shared: _Shared,
    most: int | None = None,
) -> Generator[_Result, None, None]:
    """`function(batch, the numbers of its rows, shared)` of each partition in turn."""
    (sent,) = run.cluster.broadcast(shared)
    on_batch: Callable[..., _Result] = _on_batch
    yield from NumberedSource(run, source, distortion).each(stage, on_batch, lambda _: (function, sent), most)
