"""Search an index while it streams past: faiss searches a window of it at a time, and the results join."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Threads
from dvq.labelling.neighbours import NEIGHBOURS, Neighbours
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.layers import Layers, Store, one_faiss_thread
from dvq.quantizers.index.lists import Lists, in_blocks, padded

_Found = tuple[NDArray, NDArray]  # Scores and labels, as a search gives them.
_Result = TypeVar("_Result")
_WINDOW_BYTES = 1 << 27  # Each window repeats the work of a query's own table, which skews its time.
_VALUES_AT_ONCE = 1 << 18  # Decoded rows stay in cache until they are compared.
_TABLE_BYTES = 1 << 26  # faiss's own limit for a product code's table is 2 GB, which would fill the driver.
_MOST_PROBES = 256  # More are seldom deployed.
_TIMED_QUERIES = 2  # Of a search that decodes every row for each.


class _Allowance(NamedTuple):
    """What the table of recall may cost."""

    probes: int  # So many are always tried.
    scans_a_row: int  # More are, if all queries together then scan each row no more often,
    scanned_bytes: int  # or if every list can be reached, and they scan no more: about 0.2 s.


_USUAL, _DECODING = _Allowance(64, 16, 1 << 30), _Allowance(16, 2, 1 << 23)


def probes_to_try(base: Store, rows: int, queries: int, stored: int) -> list[int]:
    """Powers of two, for as long as trying them costs little beside the build; and the stored `nprobe`."""
    lists, (usual, scans_a_row, scanned) = base.lists, _DECODING if base.decodes else _USUAL
    scans = max(scans_a_row, scanned / base.code_size / rows * (lists <= _MOST_PROBES))
    most = scans * lists / max(queries, 1)
    powers = (1 << power for power in range(_MOST_PROBES.bit_length()))
    tried = {nprobe for nprobe in powers if nprobe <= usual or min(nprobe, lists) <= most}
    return sorted({min(nprobe, max(lists, 1)) for nprobe in (*tried, stored)})


class Searches:
    """For each of `probes`, the positions of what the queries find, and the seconds of one thread.

    A query that is a row of the index, at the position `own`, does not find itself.
    """

    def __init__(
        self, layers: Layers, queries: NDArray, own: NDArray, probes: list[int], threads: Threads
    ) -> None:
        self._layers, self._threads = layers, threads
        self._queries, self._own = queries.astype(np.float32), own
        self.probes, self.seconds = probes, np.zeros(len(probes))
        self._depth = int(NEIGHBOURS * (layers.refiner.k_factor if layers.refiner else 1))
        self.found = [Neighbours.none(len(queries), NEIGHBOURS) for _ in probes]
        self._candidates = self._none()
        base, self._sign = layers.base, -1 if layers.base.by_product else 1
        if not len(queries):
            return
        self._points = self._transformed(base)
        if base.lists:
            search = partial(base.inverted.quantizer.search, self._points)
            self._nearest = self._for_each_probe(lambda at: _with_seconds(partial(search, probes[at])))
            size = 4 * base.lists * base.pq.M * base.pq.ksub if base.pq and base.by_residual else math.inf
            if size <= _TABLE_BYTES and hasattr(base.leaf, "precompute_table"):
                with one_faiss_thread():
                    base.leaf.precompute_table()

    def _none(self) -> list[Neighbours]:
        return [Neighbours.none(len(self._queries), self._depth) for _ in self.probes]

    def _transformed(self, store: Store) -> NDArray:
        points, seconds = _with_seconds(partial(store.transformed, self._queries))
        self.seconds += seconds
        return points

    def _for_each_probe(self, work: Callable[[int], tuple[_Result, float]]) -> list[_Result]:
        """`work` gives its result and its seconds."""
        ended = self._threads.submit(work, [(at,) for at in range(len(self.probes))])
        self.seconds += [seconds for _, seconds in ended]
        return [result for result, _ in ended]

    def _keep(
        self, at: int, queries: NDArray, search: Callable[[NDArray, int], _Found], first: int = 0
    ) -> None:
        """Join what `search(some queries, count)` finds in a window whose labels start at `first`."""
        count = self._depth + bool(len(self._own))
        more = Neighbours.none(len(self._queries), count)
        runs = [run for run in np.array_split(queries, self._threads.threads()) if len(run)]
        results = self._threads.submit(_with_seconds, [(partial(search, run, count),) for run in runs])
        for run, ((scores, labels), seconds) in zip(runs, results, strict=True):
            is_found = (labels >= 0) & (labels + first != (self._own[run, None] if len(self._own) else -1))
            more.numbers[run] = np.where(is_found, labels + first, -1)
            more.scores[run] = np.where(is_found, self._sign * scores, np.inf)
            self.seconds[at] += seconds
        self._candidates[at] += more

    def through_lists(self, pieces: Iterable[Lists]) -> Iterator[Lists]:
        """The same pieces of one file, which are searched on the way."""
        if not len(self._queries):
            yield from pieces
            return
        base, pointer, first, held = self._layers.base, import_faiss().swig_ptr, 0, 0
        for piece in pieces:
            window = base.inverted.invlists
            assert window is not None
            for number, positions, codes in piece.each(piece.positions):
                if len(positions):
                    window.add_entries(number, len(positions), pointer(positions), pointer(codes))
            last, held = piece.first + len(piece.sizes), held + piece.codes.nbytes + piece.positions.nbytes
            yield piece
            if held >= _WINDOW_BYTES or last == base.lists:
                self._search_lists(first, last)
                base.free_lists()
                first, held = last, 0

    def _search_lists(self, first: int, last: int) -> None:
        leaf = self._layers.base.leaf
        assert isinstance(leaf, import_faiss().IndexIVF)

        def search(lists: NDArray, distances: NDArray, run: NDArray, count: int) -> _Found:
            return leaf.search_preassigned(self._points[run], count, lists[run], distances[run])

        for at, (distances, lists) in enumerate(self._nearest):
            leaf.nprobe, is_inside = self.probes[at], (lists >= first) & (lists < last)
            inside = partial(search, np.where(is_inside, lists, -1), distances)
            self._keep(at, np.flatnonzero(is_inside.any(axis=1)), inside)

    def through_codes(self, pieces: Iterable[NDArray], first: int) -> Iterator[NDArray]:
        """The same, for an index without lists whose first row has the position `first`."""
        base = self._layers.base
        for codes in pieces:
            yield codes
            if len(self._queries):
                filled = np.pad(codes, ((0, int(padded(len(codes), base.block)) - len(codes)), (0, 0)))
                base.set_codes(in_blocks(filled, base.block) if base.block else filled)
                base.leaf.ntotal = len(codes)
                if isinstance(base.leaf, import_faiss().IndexFastScan):
                    base.leaf.ntotal2 = len(filled)
                self._search_codes(codes, first)
                base.leaf.reset()
            first += len(codes)

    def _search_codes(self, codes: NDArray, first: int) -> None:
        leaf, everyone = self._layers.base.leaf, np.arange(len(self._queries))
        if not self._layers.base.decodes:
            self._keep(0, everyone, lambda run, count: leaf.search(self._points[run], count), first)
            return
        # The same rows are found by decoding each once. A few queries show what faiss's own way takes.
        timed, flat = self._points[:_TIMED_QUERIES], import_faiss().IndexFlat(leaf.d, leaf.metric_type)
        each = _with_seconds(lambda: leaf.search(timed, 1))[1] / len(timed)
        seconds = self.seconds[0] + each * len(everyone)
        flat.add(leaf.sa_decode(codes))
        self._keep(0, everyone, lambda run, count: flat.search(self._points[run], count), first)
        self.seconds[0] = seconds

    def through_refinement(self, pieces: Iterable[NDArray], first: int) -> Iterator[NDArray]:
        """The same, for the codes that rank the candidates again."""
        store = self._layers.stores[-1]
        points = self._transformed(store)
        for codes in pieces:
            yield codes
            self._for_each_probe(partial(self._rescore, store, points, codes, first))
            first += len(codes)

    def _rescore(
        self, store: Store, points: NDArray, codes: NDArray, first: int, at: int
    ) -> tuple[None, float]:
        faiss, candidates = import_faiss(), self._candidates[at]
        compare = faiss.pairwise_indexed_inner_product if store.by_product else faiss.pairwise_indexed_L2sqr
        places, step = candidates.numbers - first, 1 + _VALUES_AT_ONCE // store.leaf.d
        inside = np.flatnonzero((places >= 0) & (places < len(codes)))

        def work() -> None:
            for some in (inside[start : start + step] for start in range(0, len(inside), step)):
                rows, scores = store.leaf.sa_decode(codes[places.flat[some]]), np.empty(len(some), np.float32)
                arrays = points, some // self._depth, rows, np.arange(len(some)), scores
                compare(store.leaf.d, len(some), *map(faiss.swig_ptr, arrays))
                candidates.scores.flat[some] = self._sign * scores

        return _with_seconds(work)

    def end_file(self) -> None:
        """Shards are searched apart, and their results joined."""
        self.found = [found + more for found, more in zip(self.found, self._candidates, strict=True)]
        self._candidates = self._none()


def _with_seconds(work: Callable[[], _Result]) -> tuple[_Result, float]:
    with one_faiss_thread():
        began = time.thread_time()
        return work(), time.thread_time() - began
