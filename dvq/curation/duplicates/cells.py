"""The cells in which rows meet, and how far beyond its own a row must look.

Two rows are compared if either visits the other's cell. Their distances from the border between those cells
add up to no more than their own distance, so a margin of half the radius finds every pair. In many
dimensions a far smaller one finds nearly all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.curation.duplicates.compare import Comparison, Threshold
from dvq.datasets.sampling import Sample
from dvq.design.lloyd import iterate
from dvq.engine import Threads
from dvq.measures import Batch, Distortion

RADII = np.array([0.25, 0.5, 0.75, 1.0])  # Of the trial pairs, as shares of the threshold's.

_TARGET_RECALL = 0.998  # The share of the trial pairs at the very threshold that must meet.
_TRIALS = 4096  # So that eight of them decide the margin.
# Rough cells will do, since the margin is measured for the cells that there are.
_ROWS_A_CENTRE, _FEWEST_A_CENTRE, _ITERATIONS = 24, 4, 4
_SAMPLE_BYTES = 1 << 26  # One task holds the sample.
_ORIGIN_ROWS = 256  # Their median is near enough to the middle to keep float32's digits.
_BATCHES = 8  # Of the sample, for threads to share.
_CROWDS = 128  # A crowd of a few per cent of the rows has one among the first so many.
_MOST_CELLS = 4096  # Their gaps take 64 MB.
_FEW_PAIRS = 1 << 25  # Comparing them all is as quick as designing cells.
_MOST_VISITS = 6  # For a row, on average. Each is a copy to move, so beyond this, cells grow instead.
_CELL_BYTES = 1 << 26  # They grow no further than this, on average.
_SCORES_AT_ONCE = 1 << 19  # They stay in the cache between the product and the passes over it.
_ROWS_AT_ONCE = 256  # Fewer would slow a matrix product.
_FARTHEST = 1e15  # float32 holds a sum of such squares.
_SAME_POINT = 1e-4  # A squared distance under this share of a squared length is only rounding.
_ROUNDING = 4e-6  # Of a score, as a share of its terms. Copies then meet even on a border.


@dataclass(frozen=True)
class Cells:
    """Centres among points less `origin`, times `scale`. A row visits the cells within `margin` of it."""

    threshold: Threshold
    origin: NDArray  # (d,)
    scale: float
    centres: NDArray  # (k, d) float32
    margin: float = 0.0

    def points(self, rows: NDArray) -> NDArray:
        """Clipping brings no two points farther apart, and keeps outliers' squares finite."""
        points = self.threshold.points(rows)
        points -= self.origin
        with np.errstate(over="ignore"):
            points *= self.scale
        return points.clip(-_FARTHEST, _FARTHEST, out=points).astype(np.float32, copy=False)

    @cached_property
    def _inverse_gaps(self) -> NDArray:
        centres = self.centres.astype(np.float64)
        squares, gaps = np.square(centres).sum(axis=1), np.empty((len(centres),) * 2, np.float32)
        for start in range(0, len(centres), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            gaps[some] = (squares[some, None] + squares - 2 * centres[some] @ centres.T).clip(1e-30) ** -0.5
        return gaps

    def borders(self, points: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """For runs of points: the nearest centres (n,), and the distances (n, k) to each cell's border."""
        lengths = np.linalg.norm(self.centres, axis=1)
        step = max(_SCORES_AT_ONCE // len(self.centres), _ROWS_AT_ONCE)
        for start in range(0, len(points), step):
            some = points[start : start + step]
            scores = some @ self.centres.T
            np.subtract(lengths * lengths / 2, scores, out=scores)
            homes = scores.argmin(axis=1)
            slack = _ROUNDING * lengths[homes] * (lengths[homes] + np.sqrt(np.einsum("nd,nd->n", some, some)))
            scores -= (scores[np.arange(len(some)), homes] + slack)[:, None]
            with np.errstate(over="ignore"):
                scores *= self._inverse_gaps[homes]
            yield homes, scores

    def visits(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """For each visit, by place: the point's place, the cell, and whether that is its own."""
        found, start = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, bool))], 0
        for homes, borders in self.borders(points):
            places, cells = np.divmod(np.flatnonzero(borders <= self.margin), len(self.centres))
            found.append((start + places, cells, cells == homes[places]))
            start += len(homes)
        places, cells, is_home = map(np.concatenate, zip(*found, strict=True))
        return places, cells.astype(np.int32), is_home


class CellPlan(NamedTuple):
    cells: Cells
    loads: NDArray  # (k,) the visits to each cell, for one row of the data
    recalls: NDArray  # the share of the pairs that meet, at each of RADII


class SearchSize(NamedTuple):
    rows: int
    pairs: int
    row_bytes: int

    @property
    def fewest_cells(self) -> int:
        return min(math.ceil(self.rows * self.row_bytes / _CELL_BYTES), _MOST_CELLS)

    @property
    def cells(self) -> int:
        """So many that finding a row's cells costs about what the comparisons in them do."""
        best = round(math.sqrt(4 * self.pairs / max(self.rows, 1))) if self.pairs > _FEW_PAIRS else 1
        return min(max(best, self.fewest_cells), _MOST_CELLS)

    @property
    def sample(self) -> int:
        affordable = max(_SAMPLE_BYTES // self.row_bytes, _FEWEST_A_CENTRE * self.cells)
        return _TRIALS + min(_ROWS_A_CENTRE * self.cells, affordable)


def plan_cells(sample: NDArray, threshold: Threshold, size: SearchSize, threads: Threads) -> CellPlan:
    """From some rows in random order. The trial pairs come from rows that the centres have not seen."""
    tried = _trial_places(sample, threshold) if size.cells > 1 and len(sample) else np.arange(0)
    k = min(size.cells, (len(sample) - len(tried)) // _FEWEST_A_CENTRE)
    whole = Cells(threshold, np.zeros(1, "f4"), 1.0, np.zeros((1, sample.shape[1]), "f4"))
    if k < 2:
        return CellPlan(whole, np.ones(1), np.ones(len(RADII)))
    few = threshold.points(sample[:_ORIGIN_ROWS])
    origin = np.median(few, axis=0)
    scale = 1 / max(float(np.abs(few - origin).max()), threshold.radius, 1e-30)
    space, radius = replace(whole, origin=origin, scale=scale), threshold.radius * scale
    trials, points = space.points(sample[tried]), space.points(np.delete(sample, tried, axis=0))
    batches = [Batch(rows) for rows in np.array_split(points, _BATCHES)]
    design, partners = Sample(batches, Distortion((), points.shape[1]), threads), _partners(space, trials)
    while True:
        # Random rows put the centres where the rows are dense, and so keep the cells' sizes alike.
        centres = _thinned(iterate(design, _thinned(points[:k], radius), _ITERATIONS), radius / 2)
        cells = replace(space, centres=centres.astype(np.float32))
        homes, borders = _all_borders(cells, trials)
        margins = np.array([_least_margins(cells, homes, borders, each) for each in partners])
        margin = min(max(float(np.quantile(margins[-1], _TARGET_RECALL, method="higher")), 0), radius / 2)
        if np.count_nonzero(borders <= margin) <= (most := _MOST_VISITS * len(trials)):
            break
        if (k := len(centres) // 3) < size.fewest_cells * _MOST_VISITS and size.fewest_cells > 1:
            margin = max(float(np.partition(borders, most, axis=None)[most]), 0)
            break
    cells, some = replace(cells, margin=margin), points[-_TRIALS:]
    loads = (np.bincount(cells.visits(some)[1], minlength=len(centres)) + 1) / len(some)
    return CellPlan(cells, loads, (margins <= margin).mean(axis=1))


def _trial_places(sample: NDArray, threshold: Threshold) -> NDArray:
    """Not in a crowd of near copies, whose pairs always meet and would hide the others' misses."""
    comparison, places = Comparison(sample, threshold), np.arange(len(sample))
    comparison.search(places, places[:_CROWDS])
    alone = places[comparison.firsts == places]
    chosen = alone if len(alone) > 2 * _CROWDS else places
    return chosen[len(chosen) - min(_TRIALS, len(chosen) // 2) :]


def _thinned(centres: NDArray, distance: float) -> NDArray:
    """Without the centres near an earlier one. In a crowd of near copies, each row would visit them all."""
    comparison, places = Comparison(centres, Threshold("l2", distance)), np.arange(len(centres))
    comparison.search(places, places)
    return np.asarray(centres[comparison.firsts == places], np.float64)


def _partners(space: Cells, trials: NDArray) -> list[NDArray]:
    """For each of RADII, a made-up duplicate of each trial point, in the direction of its nearest other."""
    squares, nearest = np.square(trials).sum(axis=1), []
    for start in range(0, len(trials), 2 * _ROWS_AT_ONCE):
        some = slice(start, start + 2 * _ROWS_AT_ONCE)
        distances = squares[some, None] + squares - 2 * trials[some] @ trials.T
        distances[distances <= _SAME_POINT * squares[some, None]] = np.inf  # Itself, and its copies.
        nearest.append(distances.argmin(axis=1))
    steps, radii = trials[np.concatenate(nearest)] - trials, RADII * space.threshold.radius
    if not space.threshold.is_cosine:
        return [trials + _unit(steps) * np.float32(radius * space.scale) for radius in radii]
    outward = _unit(trials + (space.origin * space.scale).astype(np.float32))
    steps = _unit(steps - outward * (steps * outward).sum(axis=1, keepdims=True))
    angles = (2 * np.arcsin(radii / 2)).tolist()
    return [trials + space.scale * (math.sin(x) * steps + (math.cos(x) - 1) * outward) for x in angles]


def _unit(rows: NDArray) -> NDArray:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30))


def _all_borders(cells: Cells, points: NDArray) -> tuple[NDArray, NDArray]:
    homes, borders = map(np.concatenate, zip(*cells.borders(points), strict=True))
    return homes, borders


def _least_margins(cells: Cells, homes: NDArray, borders: NDArray, partners: NDArray) -> NDArray:
    """The least margin at which each trial point meets its partner."""
    margins, start = [], 0
    for others, back in cells.borders(partners):
        places = np.arange(len(others))
        margins.append(np.minimum(borders[start + places, others], back[places, homes[start + places]]))
        start += len(others)
    return np.concatenate(margins)
