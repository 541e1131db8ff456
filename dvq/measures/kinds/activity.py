"""Makur's activity: an error costs more in a busy block."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dvq.errors import InputError
from dvq.measures.base import HIDDEN, Measure, Survey

KINDS = ("arithmetic", "geometric", "continuous")
# A survey bins the activity by the top bits of its float32, so it needs no range to be known beforehand.
# Whole numbers up to 256 each have a bin of their own.
_DROPPED_BITS = 16
_CONTINUOUS_STEPS = 64  # Quantiles, between which the continuous weight is interpolated.


@dataclass(frozen=True, eq=False)
class Activity(Measure):
    """a(x) grows with the sum of absolute differences over a few fixed pairs of pixels."""

    delta: float = 2.0
    kind: str = "arithmetic"
    classes: int = 4
    pairs: int = 8
    positions: ArrayLike | None = field(default=None, metadata=HIDDEN)  # (pairs, 2) pixels
    limits: ArrayLike | None = field(default=None, metadata=HIDDEN)  # Where each class but the first begins.

    def check(self) -> None:
        self.require("delta", 0, 1000)
        self.require("classes", 1, 64, whole=True)
        self.require("pairs", 1, 1024, whole=True)
        if self.kind not in KINDS:
            raise InputError(f"activity: kind must be one of {', '.join(KINDS)}, not {self.kind!r}")
        if self.kind == "geometric" and (1 + self.delta) ** (self.classes - 1) > 1e12:
            raise InputError("activity: (1 + delta) ** (classes - 1) must be at most 1e12")
        pixels = self.block.height * self.block.width
        if pixels < 2:
            raise InputError("the activity measure needs blocks of at least two pixels")
        if self.positions is None:
            # Whole shuffles, so that no pixel is used twice before all are used once.
            random = np.random.RandomState(0)
            shuffles = [random.permutation(pixels)[: pixels & ~1] for _ in range(self.pairs)]
            self.put("positions", np.reshape(shuffles, (-1, 2))[: self.pairs])

    @property
    def is_neutral(self) -> bool:
        return self.delta == 0 or self.classes == 1

    @property
    def needs_survey(self) -> bool:
        return self.limits is None

    def survey(self, rows: NDArray, weights: NDArray | None) -> NDArray:
        bins = self._activity(rows).view(np.int32) >> _DROPPED_BITS
        return np.bincount(bins, weights, minlength=1 << (31 - _DROPPED_BITS)).astype(np.float64)

    def fitted(self, total: Survey) -> Self:
        assert isinstance(total, np.ndarray)
        steps = _CONTINUOUS_STEPS if self.kind == "continuous" else self.classes
        used = np.flatnonzero(total) if total.any() else np.zeros(1, int)
        below = np.cumsum(total[used])
        last_bins = used[np.abs(below - below[-1] * np.arange(1, steps)[:, None] / steps).argmin(axis=1)]
        return replace(self, limits=((last_bins + 1) << _DROPPED_BITS).astype(np.int32).view(np.float32))

    def weights(self, rows: NDArray, picture: NDArray | None) -> NDArray | None:
        if self.limits is None:
            return None  # Given for encoding alone, where a weight a block changes no choice.
        activity, limits = self._activity(rows), np.asarray(self.limits, np.float64)
        if self.kind == "continuous":
            share = np.interp(activity, np.r_[0, limits], np.linspace(0, 1, len(limits) + 1))
            return 1 + (self.classes - 1) * self.delta * share
        ranks = np.arange(self.classes)
        levels = 1 + ranks * self.delta if self.kind == "arithmetic" else (1 + self.delta) ** ranks
        return levels[np.searchsorted(limits, activity, side="right")]

    def _activity(self, rows: NDArray) -> NDArray:
        channels, total = self.block.channels, np.zeros(len(rows))
        columns = np.asarray(self.positions).T[:, :, None] * channels + np.arange(channels)
        first, second = (rows.take(side.ravel(), axis=1) for side in columns)
        for a, b in zip(first.T, second.T, strict=True):
            total += np.abs(np.subtract(a, b, dtype=np.float64))
        return np.minimum(total, 1e38).astype(np.float32)
