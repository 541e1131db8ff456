"""How many of the true neighbours a search has found. A row as near as a true neighbour counts as one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import each_batch
from dvq.engine import Run
from dvq.labelling.neighbours import NEIGHBOURS, neighbours
from dvq.measures import Batch
from dvq.quantizers.index.survey import Survey

_TIE = 1e-6  # Scores that differ by less than this share are one to faiss's float32.
_VALUES_AT_ONCE = 1 << 16  # They stay in cache, as float64.


class _Queries(NamedTuple):
    points: NDArray  # (q, d)
    own: NDArray  # (q,) the position of each query's own row, or -1
    found: NDArray  # (q, m) positions, or -1
    starts: dict[int, int]  # See `Survey.starts`.
    by_product: bool


def _scores(queries: _Queries, rows: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
    """The flat indices of those `places` (q, m) that are among the rows, and their float64 scores."""
    inside = np.flatnonzero((places >= 0) & (places < len(rows)))
    # Most rows are found at several values of nprobe.
    pairs, repeats = np.unique(
        inside // places.shape[1] * len(rows) + places.flat[inside], return_inverse=True
    )
    scores, step = np.empty(len(pairs)), 1 + _VALUES_AT_ONCE // rows.shape[1]
    for start in range(0, len(pairs), step):
        owners, picks = np.divmod(pairs[start : start + step], len(rows))
        a, b = queries.points[owners].astype(np.float64), rows[picks].astype(np.float64)
        a, b = (-a, b) if queries.by_product else (np.subtract(a, b, out=b), b)
        scores[start : start + step] = np.einsum("nd,nd->n", a, b)
    return inside, scores[repeats]


def _compared(batch: Batch, numbers: NDArray, queries: _Queries) -> tuple[NDArray, NDArray, NDArray]:
    """The scores (q, m) of a partition's nearest rows; and `_scores` of the rows that were found in it."""
    first = queries.starts[numbers[0]] if len(numbers) else 0
    rows, count = batch.rows, NEIGHBOURS + 1
    nearest = neighbours(queries.points, rows, np.arange(len(rows)), count, queries.by_product).numbers
    inside, scores = _scores(queries, rows, np.where(nearest + first == queries.own[:, None], -1, nearest))
    best = np.full(nearest.shape, np.inf)
    best.flat[inside] = scores
    return best, *_scores(queries, rows, queries.found - first)


def recalls(
    run: Run, data: Survey, points: NDArray, found: list[NDArray], by_product: bool
) -> list[tuple[float, float]]:
    """For each search's positions (q, 10): the share of true neighbours, and of nearest rows, among them."""
    own = data.held if len(data.held) else np.full(len(points), -1)
    queries = _Queries(points, own, np.hstack(found), data.starts(), by_product)
    truth, scores = np.full((len(points), NEIGHBOURS), np.inf), np.full(queries.found.shape, np.nan)
    for best, inside, exact in each_batch(run, "recall", data.source, data.distortion, _compared, queries):
        truth, scores.flat[inside] = np.sort(np.hstack([truth, best]))[:, :NEIGHBOURS], exact
    count = int(np.isfinite(truth[0]).sum())  # A tiny set has fewer.
    # Between unit vectors, rounding is a share of their length and not of their distance.
    limits = truth + _TIE * (np.abs(truth) + data.is_unit)
    return [
        (
            int((each <= limits[:, count - 1, None]).sum()) / (count * len(each)),
            float((each <= limits[:, :1]).any(axis=1).mean()),
        )
        for each in np.split(scores, len(found), axis=1)
    ]
