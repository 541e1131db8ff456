"""Fill a trained index with the rows, file by file, while it is searched."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from typing import IO

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Run
from dvq.quantizers.index.earlier import Earlier
from dvq.quantizers.index.encoders import Assigner, Encoder
from dvq.quantizers.index.file import Content, Note, Slot, Template
from dvq.quantizers.index.ids import Ids
from dvq.quantizers.index.layers import Layers
from dvq.quantizers.index.lists import Lists
from dvq.quantizers.index.searches import Searches
from dvq.quantizers.index.streams import CodeStream, ListStream
from dvq.quantizers.index.survey import Survey


class Writer:
    """Writes the shards in turn. Each holds a run of the rows; those of an `earlier` index come first."""

    def __init__(
        self,
        run: Run,
        layers: Layers,
        assigner: Assigner | None,
        data: Survey,
        ids: Ids,
        shards: int,
        earlier: Earlier | None,
    ) -> None:
        self._layers, self._data, self._ids, self._earlier = layers, data, ids, earlier
        self._stack = ExitStack()
        self._template, base, self._before = Template(layers), layers.base, earlier.count if earlier else 0
        self._bounds = self._before + np.arange(shards + 1) * data.count // shards
        self._lists, self._codes = None, dict[Slot, CodeStream]()
        if base.lists:
            self._lists = ListStream(run, data, ids, Encoder.of(base, assigner), base.block, self._bounds)
            self._stack.enter_context(closing(self._lists))
        for slot, stage, store in (
            (Slot.CODES, "encode", base),
            (Slot.REFINEMENT, "refinement", layers.refinement),
        ):
            if store and not store.lists:
                stream = CodeStream(run, stage, data, Encoder.of(store))
                self._codes[slot] = self._stack.enter_context(closing(stream))

    def close(self) -> None:
        self._stack.close()

    def encode(self) -> NDArray:
        """The pass that must end before a file can begin. Returns the size of each list in each shard."""
        if self._lists is None:
            return np.zeros((len(self._bounds) - 1, 0), np.int64)
        self._lists.encode()
        return self._lists.sizes + (self._earlier.sizes if self._earlier else 0)

    def write(self, file: IO[bytes], shard: int, sizes: NDArray, note: Note, searches: Searches) -> int:
        """Returns the bytes written."""
        first, last = self._bounds[shard : shard + 2].tolist()
        searched = {Slot.CODES: searches.through_codes, Slot.REFINEMENT: searches.through_refinement}
        arrays: dict[Slot, Iterable[NDArray]] = {
            slot: searched[slot](stream.take(last - first), first) for slot, stream in self._codes.items()
        }
        arrays[Slot.IDS] = map(self._ids.at, self._data.numbers(first - self._before, last - self._before))
        if earlier := self._earlier:
            arrays = {slot: itertools.chain(earlier.array(slot), rows) for slot, rows in arrays.items()}
        lists = searches.through_lists(self._lists_of(shard, first - self._before))
        written = self._template.write(file, Content(last - first + self._before, sizes, lists, arrays), note)
        searches.end_file()
        return written

    def _lists_of(self, shard: int, first: int) -> Iterator[Lists]:
        assert self._lists is not None
        for piece in self._lists.of_shard(shard):
            if not self._layers.lists_hold_ids:  # Then a file knows a row by its place in that file.
                piece = piece._replace(ids=piece.positions - first)
            if self._earlier:
                piece = piece.after(self._earlier.lists(piece.first, piece.first + len(piece.sizes)))
            yield piece
