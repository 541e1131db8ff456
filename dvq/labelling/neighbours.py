"""The nearest rows of a whole data set to a few queries, and the recall of a search that has them wrong.

`Vectors.nearest_few` ranks a codebook that it prepares and holds whole. Here the ranked rows are the data
itself, which passes by once, so this is a matrix product with a limit that falls.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.numbered import each_batch
from dvq.engine import Run
from dvq.engine.blas import one_blas_thread
from dvq.measures import Batch, Distortion
from dvq.readers.base import VectorSource

NEIGHBOURS = 10  # How many a recall counts.
_SCORES_AT_ONCE = 1 << 20  # 4 MB, which stay in the last cache.
# So many queries give a recall to about 0.01. A small set spares no more than one row in so many.
_QUERIES, _ROWS_A_QUERY = 500, 20


def spare_rows(count: int, seed: int, most: int = _QUERIES) -> NDArray:
    """The numbers of a few rows to hold out as queries, in rising order."""
    return np.sort(
        np.random.default_rng(seed).choice(count, min(count // _ROWS_A_QUERY, most), replace=False)
    )


def _picked(batch: Batch, numbers: NDArray, picks: NDArray) -> NDArray:
    return np.asarray(
        batch.rows[np.isin(numbers, picks) & (True if batch.weights is None else batch.weights > 0)]
    )


def rows_at(run: Run, source: VectorSource, distortion: Distortion, picks: NDArray) -> NDArray:
    """Some rows in the search space, without those that are skipped or have no weight."""
    return np.concatenate([*each_batch(run, "queries", source, distortion, _picked, picks)])


@dataclass(frozen=True)
class Neighbours:
    """For each query, the nearest rows of a set, nearest first. Those of two sets join with `+`."""

    numbers: NDArray  # (q, m) int64; -1 where the set has too few rows
    scores: NDArray  # (q, m) the squared distance, less a constant of the query and up to a common factor

    @classmethod
    def none(cls, queries: int, count: int) -> "Neighbours":
        return cls(np.full((queries, count), -1), np.full((queries, count), np.inf, np.float32))

    def __add__(self, other: "Neighbours") -> "Neighbours":
        scores, numbers = np.hstack([self.scores, other.scores]), np.hstack([self.numbers, other.numbers])
        best = np.argsort(scores, axis=1, kind="stable")[:, : self.scores.shape[1]]
        return Neighbours(np.take_along_axis(numbers, best, 1), np.take_along_axis(scores, best, 1))


@one_blas_thread()
def neighbours(
    queries: NDArray, rows: NDArray, numbers: NDArray, count: int, by_product: bool = False
) -> Neighbours:
    """By a float32 search of all `rows`. Of rows that tie, the earlier comes first.

    With `by_product`, the nearest have the largest inner product.
    """
    found = Neighbours.none(len(queries), count)
    if not len(queries):
        return found
    centre = np.median(queries, axis=0).astype(np.result_type(rows, queries, np.float32))
    centre *= not by_product
    unit = np.abs(queries - centre).max() or np.abs(centre).max() or 1
    step, width = max(_SCORES_AT_ONCE // len(queries), 4 * count), queries.shape[1]
    # A last component adds each row's squared length within the product, which saves a pass over the scores.
    points = np.pad(-2 / unit * (queries - centre), ((0, 0), (0, 1)), constant_values=not by_product).astype(
        "f4"
    )
    # The arrays are used again: on a Dask worker, each new one is fresh pages from the system.
    room = np.empty((most := min(step, len(rows)), width + 1), np.float32)
    gaps, products = np.empty((most, width), centre.dtype), np.empty(most * len(queries), np.float32)
    is_near = np.empty(len(products), bool)
    for start in range(0, len(rows), step):
        some = room[: len(rows) - start]
        np.subtract(rows[start : start + step], centre, out=gaps[: len(some)])
        np.divide(gaps[: len(some)], unit, out=some[:, :width])
        some[:, width] = np.einsum("nd,nd->n", some[:, :width], some[:, :width])
        scores = np.matmul(points, some.T, out=products[: len(queries) * len(some)].reshape(len(queries), -1))
        limit = found.scores[:, -1:]
        if not start and len(some) > count:
            limit = np.nextafter(np.partition(scores, count - 1)[:, count - 1 : count], np.inf)
        near = np.less(scores, limit, out=is_near[: scores.size].reshape(scores.shape))
        which, places = np.divmod(np.flatnonzero(near), len(some))
        ranks = np.arange(len(which)) - which.searchsorted(which)
        more = Neighbours.none(len(queries), ranks.max(initial=0) + 1)
        more.numbers[which, ranks], more.scores[which, ranks] = numbers[start + places], scores[which, places]
        found += more
    return found


def recall(truth: NDArray, found: NDArray) -> float:
    """The share of the true neighbours (q, a) that are among those found (q, b). -1 is none."""
    return float((truth[:, :, None] == found[:, None, :]).any(axis=2)[truth >= 0].mean())
