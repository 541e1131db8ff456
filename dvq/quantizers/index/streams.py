"""The rows of an index, coded on the workers, as streams of pieces that the driver need not keep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import each_batch
from dvq.datasets.partition import MOST_VALUES, PartitionRecipe
from dvq.datasets.training_set import recipes_of
from dvq.engine import Partitions, Run
from dvq.engine.backends.scratch import ScratchLost, ScratchPart
from dvq.engine.grouping import GroupedRows, Rows, joined
from dvq.engine.recovery import retry_on_loss
from dvq.engine.run import Progress
from dvq.measures import Batch
from dvq.quantizers.index.encoders import Encoder
from dvq.quantizers.index.ids import Ids
from dvq.quantizers.index.lists import Lists
from dvq.quantizers.index.survey import Survey

PIECE_BYTES = 1 << 24  # Of the lists that one task joins.
_WAITING_BYTES = 1 << 26  # Of the pieces that the driver asks for at once. In transit they take twice that.
_ROW_FIELDS = 20  # Bytes beside a code: its list, its position and its id.


@dataclass(frozen=True)
class _Numbered:
    """The recipe of a partition's rows, with their positions in the index and their ids."""

    recipe: PartitionRecipe
    position: int
    ids: Callable[[], NDArray]

    @property
    def nbytes(self) -> int:
        return self.recipe.nbytes

    def load(self, *given: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        batch, kept = self.recipe.read_kept(*given)
        return (
            batch.rows,
            self.position + np.arange(len(batch.rows)),
            self.ids()[slice(None) if kept is None else kept],
        )


@dataclass(frozen=True)
class _Coder:
    """Each shard has all the lists, so a row's cell is its shard and its list."""

    encoder: Encoder
    bounds: NDArray
    lists: int

    def __call__(self, loaded: tuple[NDArray, NDArray, NDArray]) -> Rows:
        rows, positions, ids = loaded
        lists, codes = self.encoder(rows)
        shards = self.bounds.searchsorted(positions, "right") - 1
        return Rows((shards * self.lists + lists).astype(np.int32), positions, (ids, codes))


def _join(
    pieces: list[ScratchPart], first: int, last: int, lists: int, block: int
) -> tuple[list[None], Lists]:
    return [], Lists.of(joined(pieces), first, last, block)._replace(first=first % lists)


class ListStream:
    """The inverted lists of each shard. Shard i has the positions from `bounds[i]` up to `bounds[i + 1]`."""

    def __init__(
        self, run: Run, data: Survey, ids: Ids, encoder: Encoder, block: int, bounds: NDArray
    ) -> None:
        assert encoder.assigner is not None
        self._run, self._cluster, self._block = run, run.cluster, block
        self._lists, shards = len(encoder.assigner.centroids), len(bounds) - 1
        plain, inputs = recipes_of(run.cluster, data.source, data.distortion)
        recipes = [
            _Numbered(recipe, int(bounds[0] + position), ids.reader(recipe.first, recipe.last))
            for recipe, position in zip(plain, data.bounds, strict=False)
        ]
        # The rows of an earlier index lie before `bounds[0]`, and join these pieces in the driver.
        row_bytes = encoder.code_size + _ROW_FIELDS
        self._pieces = min(-(-int(bounds[-1]) * row_bytes // shards // PIECE_BYTES), self._lists)
        self._firsts = np.arange(shards * self._pieces + 1) * self._lists // self._pieces
        (coder,) = run.cluster.broadcast(_Coder(encoder, bounds, self._lists))
        # However short the codes, each task should take few partitions: a loss then costs little.
        nbytes = max(data.count * row_bytes, len(recipes) * MOST_VALUES)
        self._grouped = GroupedRows(Partitions(run.cluster, recipes, inputs), coder, self._firsts, nbytes)
        self.sizes = np.zeros((shards, self._lists), np.int64)

    def encode(self) -> None:
        """Have the workers code and group the rows that they lack. This sets `sizes`."""
        for done, total in self._grouped.cut(self.sizes.reshape(-1)):
            self._run.report(Progress("encode", done, total))

    def close(self) -> None:
        self._grouped.keep_only(())

    def of_shard(self, shard: int) -> Iterator[Lists]:
        done, last = shard * self._pieces, (shard + 1) * self._pieces
        while done < last:
            self._run.report(Progress("write the lists", done, len(self._firsts) - 1))
            wave = range(done, min(done + _WAITING_BYTES // PIECE_BYTES, last))
            pieces = retry_on_loss(partial(self._joined, wave), self._forget)
            while pieces:
                yield pieces.pop(0)
            done = wave.stop

    def _joined(self, wave: range) -> list[Lists]:
        self.encode()
        tasks = [
            (self._grouped.pieces(at), *self._firsts[at : at + 2].tolist(), self._lists, self._block)
            for at in wave
        ]
        pieces = {at: outcome.summary for at, outcome in self._cluster.produce(_join, tasks, "lists")}
        return [pieces[at] for at in range(len(wave))]

    def _forget(self, lost: ScratchLost) -> None:
        self._grouped.keep_only(self._cluster.survivors(lost))


def _coded(batch: Batch, numbers: NDArray, encoder: Encoder) -> NDArray:
    return encoder(batch.rows)[1]


class CodeStream:
    """Codes in the order of the rows, which need no grouping."""

    def __init__(self, run: Run, stage: str, data: Survey, encoder: Encoder) -> None:
        most = max(_WAITING_BYTES // (int(np.diff(data.bounds).max()) * encoder.code_size), 1)
        self._pieces = each_batch(run, stage, data.source, data.distortion, _coded, encoder, most)
        self._left = np.zeros((0, encoder.code_size), np.uint8)

    def close(self) -> None:
        self._pieces.close()

    def take(self, count: int) -> Iterator[NDArray]:
        """The codes of the next so many rows."""
        while count:
            codes = self._left if len(self._left) else next(self._pieces)
            codes, self._left = codes[:count], codes[count:]
            if len(codes):
                yield codes
            count -= len(codes)
