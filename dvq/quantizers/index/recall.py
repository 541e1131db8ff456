"""How many of the true neighbours a search has found. A row as near as a true neighbour counts as one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.passes import each_batch
from dvq.engine import Run
from dvq.labelling.neighbours import NEIGHBOURS, neighbours
from dvq.measures import Batch
from dvq.quantizers.index.survey import Survey

_TIE = 1e-6  # Scores that differ by less than this share are one to faiss's float32.
_VALUES_AT_ONCE = 1 << 20


class _Asked(NamedTuple):
    queries: NDArray  # (q, d)
    own: NDArray  # (q,) the position of each query's own row, or -1
    found: NDArray  # (q, m) positions, or -1
    starts: dict[int, int]  # See `Survey.starts`.
    by_product: bool


def _scores(asked: _Asked, rows: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
    """The flat indices of those `places` (q, m) that are among the rows, and their float64 scores."""
    inside = np.flatnonzero((places >= 0) & (places < len(rows)))
    # Most rows are found at several values of nprobe.
    pairs, repeats = np.unique(
        inside // places.shape[1] * len(rows) + places.flat[inside], return_inverse=True
    )
    scores, step = np.empty(len(pairs)), 1 + _VALUES_AT_ONCE // rows.shape[1]
    for start in range(0, len(pairs), step):
        queries, picks = np.divmod(pairs[start : start + step], len(rows))
        a, b = asked.queries[queries].astype(np.float64), rows[picks].astype(np.float64)
        a, b = (-a, b) if asked.by_product else (np.subtract(a, b, out=b), b)
        scores[start : start + step] = np.einsum("nd,nd->n", a, b)
    return inside, scores[repeats]


def _compared(batch: Batch, numbers: NDArray, asked: _Asked) -> tuple[NDArray, NDArray, NDArray]:
    """The scores (q, m) of a partition's nearest rows; and `_scores` of the rows that were found in it."""
    first = asked.starts[numbers[0]] if len(numbers) else 0
    rows, count = batch.rows, NEIGHBOURS + 1
    nearest = neighbours(asked.queries, rows, np.arange(len(rows)), count, asked.by_product).numbers
    inside, scores = _scores(asked, rows, np.where(nearest + first == asked.own[:, None], -1, nearest))
    best = np.full(nearest.shape, np.inf)
    best.flat[inside] = scores
    return best, *_scores(asked, rows, asked.found - first)


def recalls(
    run: Run, data: Survey, queries: NDArray, found: list[NDArray], by_product: bool
) -> list[tuple[float, float]]:
    """For each search's positions (q, 10): the share of true neighbours, and of nearest rows, among them."""
    own = data.held if len(data.held) else np.full(len(queries), -1)
    asked = _Asked(queries, own, np.hstack(found), data.starts(), by_product)
    truth, scores = np.full((len(queries), NEIGHBOURS), np.inf), np.full(asked.found.shape, np.nan)
    for best, inside, exact in each_batch(run, "recall", data.source, data.distortion, _compared, asked):
        truth, scores.flat[inside] = np.sort(np.hstack([truth, best]))[:, :NEIGHBOURS], exact
    count = int(np.isfinite(truth[0]).sum())  # A tiny set has fewer.
    # Between unit vectors, rounding is a share of their length and not of their distance.
    limits = truth + _TIE * (np.abs(truth) + ("cosine" in data.distortion.names))
    return [
        (
            int((each <= limits[:, count - 1, None]).sum()) / (count * len(each)),
            float((each <= limits[:, :1]).any(axis=1).mean()),
        )
        for each in np.split(scores, len(found), axis=1)
    ]
