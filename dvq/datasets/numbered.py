"""A source's rows with their numbers, for work that groups them by cell and brings the results back."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.partition import PartitionRecipe
from dvq.datasets.training_set import Source, recipes_of, vector_starts
from dvq.engine import Partitions, Run
from dvq.engine.backends.references import by_reference
from dvq.engine.backends.scratch import Produced
from dvq.engine.grouping import GroupedRows, Rows, Tally, by_cell
from dvq.engine.ordered import produce_in_order
from dvq.engine.run import Progress
from dvq.measures import Batch, Distortion


class Numbered(NamedTuple):
    """A partition, without the rows that were skipped."""

    batch: Batch
    numbers: NDArray  # (n,) int64: each row's place in the whole source
    start: int  # The place of its first row, skipped or not.

    def random(self, *seed: int) -> NDArray:
        """A number in [0, 1) for each row, which depends only on the seed and the row's place."""
        places, stream = self.numbers - self.start, np.random.PCG64(seed).advance(self.start)
        return np.asarray(np.random.Generator(stream).random(places.max(initial=-1) + 1)[places])


class _Recipe(NamedTuple):
    recipe: PartitionRecipe

    @property
    def nbytes(self) -> int:
        return self.recipe.nbytes

    def load(self, *given: Any) -> Numbered:
        (batch, kept), start = self.recipe.read_kept(*given), self.recipe.start
        return Numbered(
            batch, start + (np.arange(len(batch.rows)) if kept is None else kept.nonzero()[0]), start
        )


def _on_loaded(recipes: Any, function: Callable[[Numbered], Any], *given: Any) -> Any:
    return function(recipes[0].load(*given))


class NumberedSource:
    """Partition i has the `recipes[i]`, and the rows from `starts[i]` on. No partition is kept."""

    def __init__(self, run: Run, source: Source, distortion: Distortion) -> None:
        assert run.cluster is not None
        self.run, self.cluster, self.source, self.distortion = run, run.cluster, source, distortion
        self.recipes, self._inputs = recipes_of(run.cluster, source, distortion)
        self.starts = np.array([recipe.start for recipe in self.recipes])
        self.count = int(vector_starts(source, distortion.layout)[-1])

    def produce(self, stage: str, function: Callable[[int], Callable[[Numbered], Any]]) -> Iterator[Produced]:
        """For each partition in turn, the parts that `function(at)` leaves on a worker, and its summary."""

        def task(at: int) -> tuple[Any, ...]:
            return (
                by_reference(self.cluster, [_Recipe(self.recipes[at])]),
                function(at),
                *self._inputs[at : at + 1],
            )

        return produce_in_order(self.run, stage, _on_loaded, task, len(self.recipes))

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
