"""The stages of a build: survey, train, encode, write, and measure."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.options import Options
from dvq.engine import Run, Threads
from dvq.errors import InputError
from dvq.labelling.neighbours import spare_rows
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.built import BuiltIndex, Recall
from dvq.quantizers.index.destination import Destination
from dvq.quantizers.index.file import Note
from dvq.quantizers.index.ids import TABLE_ENDINGS, Ids, table_ending
from dvq.quantizers.index.layers import Layers
from dvq.quantizers.index.origins import Origin
from dvq.quantizers.index.pretransforms import Training
from dvq.quantizers.index.recall import recalls
from dvq.quantizers.index.searches import Searches, probes_to_try
from dvq.quantizers.index.survey import Survey, survey
from dvq.quantizers.index.writing import Writer
from dvq.readers.base import VectorSource, say_read
from dvq.storage.locations import redact
from dvq.storage.outputs import check_output

_MOST_CELLS = 1 << 26  # Lists in all shards. The driver counts the rows of each.


class SearchSettings(NamedTuple):
    """The settings of a search that go into the file. None leaves one as it is."""

    nprobe: int | None
    k_factor: int | None

    def apply(self, layers: Layers) -> None:
        faiss, base = import_faiss(), layers.base
        if self.k_factor:
            if layers.refiner is None:
                raise InputError("--k-factor is for an index with a refinement, such as RFlat")
            layers.refiner.k_factor = self.k_factor
        if self.nprobe:
            if self.nprobe > base.lists:
                raise InputError(f"--nprobe is {self.nprobe:,}, and the index has {base.lists or 'no'} lists")
            base.inverted.nprobe = self.nprobe
            # A graph's search ends after about so many nodes, however many it is asked for.
            if isinstance(graph := faiss.downcast_index(base.inverted.quantizer), faiss.IndexHNSW):
                graph.hnsw.efSearch = max(graph.hnsw.efSearch, self.nprobe)


@dataclass(frozen=True)
class Build:
    source: VectorSource
    origin: Origin
    ids: Ids
    destination: Destination
    options: Options

    def __post_init__(self) -> None:
        """The refusals that need no pass over the vectors."""
        self._check_count(self.source.shape[0])
        if self.origin.layers.base.lists * self._shards > _MOST_CELLS:
            raise InputError(f"all shards together may have {_MOST_CELLS:,} lists: take fewer shards")
        if self.origin.table and self.origin.earlier:
            self.ids.check_table(self.origin.table, self.origin.earlier.count)
        if self._ending:
            check_output(self.destination.table(self._ending), self.destination.overwrite)

    @property
    def _shards(self) -> int:
        return self.destination.shards or 1

    @property
    def _ending(self) -> str | None:
        """Of the table of ids."""
        if table := self.origin.table:
            return next(filter(table.endswith, TABLE_ENDINGS))
        return table_ending() if self.ids.mapped else None

    def _check_count(self, count: int) -> None:
        if count < (least := self.origin.least_rows):
            raise InputError(
                f"{self.origin.factory} needs at least {least:,} vectors to train on, and there are {count:,}"
            )
        if count < self._shards:
            raise InputError(f"there are more shards ({self._shards:,}) than vectors ({count:,})")

    def identity(self, queries: NDArray | None) -> dict[str, object]:
        """What a checkpoint must share."""
        origin, count = self.origin, self.source.shape[0]
        held = len(spare_rows(count if queries is None else 0, 0)[: count - origin.least_rows])
        own = {"factory": origin.factory, "cosine": origin.measure == "cosine", "held out": held}
        own |= {"ip": True} if origin.measure == "ip" else {}
        return own | {"data": self.source.fingerprint} | self.options.settings()

    def run(self, run: Run, queries: NDArray | None) -> BuiltIndex:
        origin, ids, earlier = self.origin, self.ids, self.origin.earlier
        least = origin.least_rows if queries is None and earlier is None else None
        size = origin.sample_size(self.options.effort)
        data = survey(run, self.source, origin.distortion, size, least, self.options.seed)
        say_read(self.source, self.source.shape[0] - data.count)
        self._check_count(data.count)
        queries, before = data.queries if queries is None else queries, earlier.count if earlier else 0
        with closing(Threads(run.cluster.local_threads)) as threads:
            assigner = run.retry_on_loss(lambda: origin.train(data, Training(self.options, run, threads)))
            data = data.without_sample()
            # Without an id map, faiss numbers the rows itself.
            is_whole = data.count == self.source.shape[0] and self._shards == 1
            are_positions = is_whole and not ids.column and ids.first == before
            layers = origin.layers if are_positions else origin.layers.with_ids()
            base, note = layers.base, Note(origin.factory, origin.measure, ids.next_id, self._ending)
            nprobe, written = base.inverted.nprobe if base.lists else 1, 0
            write_table = partial(ids.write_table, earlier=origin.table)
            with (
                closing(Writer(run, layers, assigner, data, ids, self._shards, earlier)) as writer,
                self.destination.opened(self._ending, write_table) as open_shard,
            ):
                del assigner
                sizes, probes = writer.encode(), probes_to_try(base, data.count, len(queries), nprobe)
                searches = Searches(layers, queries, data.held, probes, threads)
                for shard in range(self._shards):
                    with open_shard(shard) as file:
                        written += writer.write(file, shard, sizes[shard], note, searches)
                writer.close()
                curve = _curve(run, data, queries, searches, origin.measure == "ip")
        totals = sizes.sum(axis=0)
        return BuiltIndex(
            output=redact(self.destination.output),
            factory=origin.factory,
            measure=origin.measure,
            vectors=before + data.count,
            bytes_per_vector=sum(store.code_size for store in layers.stores),
            ids=ids.column,
            imbalance=float(np.square(totals / totals.sum()).sum() * base.lists) if base.lists else 1.0,
            queries=len(queries),
            recall=curve,
            lists=base.lists,
            nprobe=nprobe,
            scores=_scores(origin.measure, base.by_product),
            files=[*map(redact, self.destination.files)],
            file_bytes=written,
            id_table=self._ending and redact(self.destination.table(self._ending)),
            first_id=ids.first,
            added=data.count,
        )


def _curve(run: Run, data: Survey, queries: NDArray, searches: Searches, by_product: bool) -> list[Recall]:
    if not len(queries):
        return []
    shares = recalls(run, data, queries, [found.numbers for found in searches.found], by_product)
    rates = (len(queries) / np.maximum(searches.seconds, 1e-6)).round(1).tolist()
    return [
        Recall(nprobe, *share, rate)
        for nprobe, share, rate in zip(searches.probes, shares, rates, strict=True)
    ]


def _scores(measure: str, by_product: bool) -> str:
    if measure != "cosine":
        return "inner products" if by_product else "squared distances"
    if by_product:
        return "cosines, for queries of length 1"
    return "squared distances d, not cosines: for queries of length 1, the cosine is 1 - d / 2"
