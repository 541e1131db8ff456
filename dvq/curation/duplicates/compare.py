"""What makes two rows duplicates, and the search for them among the rows of one cell."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.kernels.lengths import normalize

MeasureName = Literal["cosine", "l2"]

_COSINE = 0.95  # The default threshold.
_TARGETS, _QUERIES = 256, 2048  # One product's scores fit in the second cache.
_MEAN_ROWS = 64  # Their mean is near enough to the middle to keep float32's digits.
_UNIT_ROUNDING = 1e-6  # Of the distance between two float32 vectors of length 1.


@dataclass(frozen=True)
class Threshold:
    """The least cosine of two duplicates, or their greatest distance."""

    measure: MeasureName
    value: float

    @classmethod
    def of(cls, measure: MeasureName, value: float | None) -> "Threshold":
        if measure == "l2" and (value is None or value < 0):
            given = "and it has no default" if value is None else f"not {value:g}"
            raise InputError(f"under l2, threshold must be a distance of at least 0, {given}")
        if measure == "cosine" and value is not None and not 0 < value <= 1:
            raise InputError(f"threshold must be a cosine above 0 and at most 1, not {value:g}")
        return cls(measure, _COSINE if value is None else value)

    def __str__(self) -> str:
        return (
            f"a cosine of at least {self.value:g}"
            if self.is_cosine
            else f"a distance of at most {self.value:g}"
        )

    @property
    def is_cosine(self) -> bool:
        return self.measure == "cosine"

    @property
    def radius(self) -> float:
        """The `points` of two duplicates are no farther apart than this."""
        return math.sqrt(2 - 2 * self.value) + _UNIT_ROUNDING if self.is_cosine else self.value

    def points(self, rows: NDArray, least: type[np.floating] = np.float32) -> NDArray:
        """A copy of the rows, in floats, among which the measure is a distance."""
        points = np.array(rows, least if np.can_cast(rows.dtype, least) else np.float64, order="C")
        if self.is_cosine:
            normalize(points)
        return points

    def similarity(self, rows: NDArray, others: NDArray) -> NDArray:
        """Of each row and its other, in float64: their cosine, or their distance."""
        a, b = self.points(rows, np.float64), self.points(others, np.float64)
        squares = np.square(a - b).sum(axis=1)
        # The first form gives a copy exactly 1.
        cosines = np.maximum(1 - squares / 2, (a * b).sum(axis=1)).clip(max=1) if self.is_cosine else None
        return np.asarray(np.sqrt(squares) if cosines is None else cosines)

    def distance(self, similarity: NDArray) -> NDArray:
        return np.sqrt(2 - 2 * similarity) if self.is_cosine else similarity

    def is_met(self, similarity: NDArray) -> NDArray:
        return similarity >= self.value if self.is_cosine else similarity <= self.value


class Comparison:
    """Finds for some rows the first that they duplicate. `firsts` (n,) is its place, or else the row's own.

    A float32 matrix product proposes pairs, with room for its rounding, and float64 decides. A row leaves the
    search at its first match, so a crowd of near copies costs no more than one product for each.
    """

    def __init__(self, rows: NDArray, threshold: Threshold) -> None:
        (n, d), points = rows.shape, threshold.points(rows)
        self._rows, self._threshold = rows, threshold
        self.firsts, self.similarity = np.arange(n), np.full(n, np.nan)
        points -= points[:: n // _MEAN_ROWS + 1].mean(axis=0, dtype=np.float64).astype(points.dtype)
        size = max(
            float(points.max()), -float(points.min()), threshold.radius, float(np.finfo(points.dtype).tiny)
        )
        scale = 2.0 ** -math.frexp(size)[1]
        # With two more components, the product of a query and a target is half of radius² − distance².
        self._queries = np.ones((n, d + 2), np.float32)
        scaled = np.multiply(points, scale, out=self._queries[:, :d], casting="same_kind")
        rounding = (d + 8) * 2.0**-22
        halves = np.einsum("nd,nd->n", scaled, scaled) * np.float32((1 - rounding) / 2)
        self._queries[:, d] = (threshold.radius * scale) ** 2 * (1 + rounding) / 2 + 1e-30 - halves
        self._tails = np.column_stack([np.ones_like(halves), -halves])

    def search(self, queries: NDArray, targets: NDArray) -> None:
        """Compare the rows at some places with the earlier of those at others. Both are in rising order."""
        for start in range(0, len(targets), _TARGETS):
            block = targets[start : start + _TARGETS]
            queries = queries[self.firsts[queries] > block[0]]
            if not len(queries):
                return
            words = self._queries[block]
            words[:, -2:] = self._tails[block]
            for first in range(0, len(queries), _QUERIES):
                some = queries[first : first + _QUERIES]
                scores = self._queries[some] @ words.T
                near = np.flatnonzero(scores.max(axis=1) >= 0)
                self._decide(some[near], block, (scores[near] >= 0) & (block < self.firsts[some[near], None]))

    def _decide(self, queries: NDArray, block: NDArray, proposed: NDArray) -> None:
        while (left := proposed.any(axis=1)).any():
            queries, proposed = queries[left], proposed[left]
            places = proposed.argmax(axis=1)
            similarity = self._threshold.similarity(self._rows[queries], self._rows[block[places]])
            met = self._threshold.is_met(similarity)
            self.firsts[queries[met]], self.similarity[queries[met]] = block[places[met]], similarity[met]
            proposed[np.arange(len(places)), places] = False
            proposed[met] = False


class Distinct(NamedTuple):
    """The places of a partition's rows. A row of zeros has no cosine, and is then in none of these."""

    firsts: NDArray  # of the rows that no earlier one equals
    copies: NDArray  # of the others
    originals: NDArray  # for each copy, of the first row that equals it

    @classmethod
    def of(cls, rows: NDArray, threshold: Threshold) -> "Distinct":
        rows, places = np.ascontiguousarray(rows), np.arange(len(rows))
        words = rows.view(f"u{math.gcd(rows.shape[1] * rows.itemsize, 4)}")
        factors = np.random.default_rng(0).integers(1 << 64, size=words.shape[1], dtype=np.uint64)
        _, firsts, groups = np.unique(np.einsum("nd,d->n", words, factors), True, True)
        originals = firsts[groups]
        is_copy = originals < places
        is_copy[is_copy] = (rows[is_copy] == rows[originals[is_copy]]).all(axis=1)
        usable = rows.any(axis=1) if threshold.is_cosine else True
        return cls(places[~is_copy & usable], places[is_copy & usable], originals[is_copy & usable])
