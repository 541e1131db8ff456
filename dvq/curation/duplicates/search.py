"""The passes over the data that find each row's earlier duplicate, and leave the matches on the workers."""

import math
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.curation.duplicates.cells import CellPlan, Cells, SearchSize, plan_cells
from dvq.curation.duplicates.compare import Comparison, Distinct, Threshold
from dvq.datasets.numbered import Numbered, NumberedSource
from dvq.engine import Threads
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import Rows, fetched, joined, output_firsts, pieces_by_number
from dvq.engine.ordered import produce_in_order
from dvq.engine.run import Progress

COPIES, _SAMPLE = range(2)


class Copies(NamedTuple):
    """The rows that equal an earlier one of their partition. Only that one takes part in the search."""

    numbers: NDArray
    originals: NDArray


class Survey(NamedTuple):
    """What the first pass learns of a source."""

    parts: list[ScratchPart]  # For each partition, the parts COPIES and _SAMPLE.
    distinct: int
    zeros: int  # Rows that have no cosine.
    missing: int


class Matches(NamedTuple):
    """Each of `parts` has a piece for each partition of the earlier rows: `Rows` with the numbers of those,
    and two columns: the number of a row that duplicates it, and their similarity.
    """

    parts: list[ScratchPart[Rows]]
    plan: CellPlan
    surveys: list[Survey]  # The data's is the last.


def _survey(threshold: Threshold, quota: int, seed: int, part: Numbered) -> tuple[list[object], NDArray]:
    firsts, copies, originals = Distinct.of(part.batch.rows, threshold)
    picks = firsts[np.argsort(part.random(seed)[firsts])[:quota]]
    counts = np.array([len(firsts), len(part.numbers) - len(firsts) - len(copies), len(part.numbers)])
    return [Copies(part.numbers[copies], part.numbers[originals]), part.batch.rows[picks]], counts


def _surveyed(data: NumberedSource, threshold: Threshold, rate: float, seed: int) -> Survey:
    quota = math.ceil(rate * data.count / len(data.starts))
    found = list(data.produce("read", lambda _: partial(_survey, threshold, quota, seed)))
    distinct, zeros, usable = np.sum([each.summary for each in found], axis=0).tolist()
    return Survey([each.kept for each in found], distinct, zeros, data.count - usable)


def _plan(
    pieces: list[ScratchPart[NDArray]], threshold: Threshold, size: SearchSize, seed: int, threads: int
) -> tuple[list[None], CellPlan]:
    sample = np.concatenate(fetched(pieces))
    np.random.default_rng(seed).shuffle(sample)
    with closing(Threads(threads)) as own:
        return [], plan_cells(sample[: size.sample], threshold, size, own)


def _visits(cells: Cells, dtype: np.dtype, offset: int, part: Numbered) -> Rows:
    firsts = Distinct.of(rows := part.batch.rows, cells.threshold).firsts
    places, visited, is_home = cells.visits(cells.points(rows if len(firsts) == len(rows) else rows[firsts]))
    places = firsts[places]
    return Rows(visited, offset + part.numbers[places], (rows[places].astype(dtype, copy=False), is_home))


def _compare(
    pieces: list[ScratchPart[Rows]], threshold: Threshold, border: int, starts: NDArray
) -> tuple[list[Rows], None]:
    """With a `border`, the rows before that number are another source's, and only they are duplicated."""
    cells, numbers, (rows, is_home) = joined(pieces)
    firsts, similarity = np.arange(len(cells)), np.empty(len(cells))
    for start, stop in pairwise([*np.flatnonzero(np.diff(cells, prepend=-1)), len(cells)]):
        home, is_query = is_home[start:stop], numbers[start:stop] >= border
        is_target = ~is_query if border else is_query
        if is_query.any() and is_target.any():
            comparison = Comparison(rows[start:stop], threshold)
            comparison.search(np.flatnonzero(is_query), np.flatnonzero(is_target & home))
            comparison.search(np.flatnonzero(is_query & home), np.flatnonzero(is_target & ~home))
            firsts[start:stop], similarity[start:stop] = start + comparison.firsts, comparison.similarity
    found = np.flatnonzero(firsts < np.arange(len(cells)))
    return pieces_by_number(
        numbers[firsts[found]], (numbers[found] - border, similarity[found]), starts
    ), None


def _size(counts: list[int], row_bytes: int) -> SearchSize:
    return SearchSize(sum(counts), math.prod(counts) if counts[1:] else counts[0] ** 2 // 2, row_bytes)


def find_matches(sources: list[NumberedSource], threshold: Threshold, seed: int) -> Matches:
    """The duplicates within one source; or given two, those that the second has in the first."""
    run, cluster = sources[0].run, sources[0].cluster
    dtype = np.result_type(*(each.source.dtype for each in sources))
    row_bytes = sources[0].distortion.width * dtype.itemsize
    size = _size([each.count for each in sources], row_bytes)
    surveys = [_surveyed(each, threshold, size.sample / size.rows, seed) for each in sources]
    size = _size([survey.distinct for survey in surveys], row_bytes)
    sample = [each.part(_SAMPLE) for survey in surveys for each in survey.parts]
    planning = sample, threshold, size, seed, cluster.local_threads if cluster.in_process else 1
    run.report(Progress("cells", 0))
    (plan,) = (each.summary for each in produce_in_order(run, "cells", _plan, lambda _: planning, 1))

    firsts = output_firsts(plan.loads * size.rows * row_bytes, cluster.threads())
    border = sources[0].count if sources[1:] else 0
    grouped = [
        each.grouped(
            "group",
            partial(_visits, plan.cells, dtype, offset),
            firsts,
            int(plan.loads.sum() * survey.distinct * row_bytes),
        )
        for each, survey, offset in zip(sources, surveys, (0, border), strict=False)
    ]

    def task(output: int) -> tuple[object, ...]:
        return (
            [piece for each in grouped for piece in each.pieces(output)],
            threshold,
            border,
            sources[0].starts,
        )

    compared = produce_in_order(run, "compare", _compare, task, len(firsts) - 1)
    return Matches([each.kept for each in compared], plan, surveys)
