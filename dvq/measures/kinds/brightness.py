"""Quesnel's companding: errors are measured in perceived brightness, by Stevens's power law."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.measures.base import Measure, Stage


@dataclass(frozen=True, eq=False)
class Brightness(Measure):
    """f(x) = (x^gamma − v0^gamma)^n, with x and v0 in 8-bit levels.

    Below v0 the law says nothing. There f goes on as the straight line through f(v0) and f(white),
    so that black comes back as black.
    """

    gamma: float = 2.0
    v0: float = 10.0
    n: float = 1 / 3

    stage = Stage.POINTWISE
    for_pictures = True

    def check(self) -> None:
        self.require("gamma", 0.5, 4)
        self.require("v0", 0, 128)
        self.require("n", 0.1, 2)

    @property
    def is_neutral(self) -> bool:
        return (self.gamma, self.v0, self.n) == (1, 0, 1)

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        if rows.dtype == self.block.dtype:
            return self._table.astype(dtype)[rows]
        return self._curve(rows).astype(dtype)

    def inverse(self, rows: NDArray) -> NDArray:
        above = (np.maximum(rows / self._unit, 0) ** (1 / self.n) + self.v0**self.gamma) ** (1 / self.gamma)
        return np.where(rows > 0, above * self._unit, self.v0 * self._unit + rows / self._dark_slope)

    def fixed_weights(self, rows: NDArray) -> NDArray:
        # The slope over one 8-bit level: at v0 itself it is infinite.
        levels, half = np.arange(self.block.peak + 1), self._unit / 2
        return (((self._curve(levels + half) - self._curve(levels - half)) / self._unit) ** 2)[rows]

    @property
    def _unit(self) -> float:
        return self.block.peak / 255

    @property
    def _dark_slope(self) -> float:
        return (255**self.gamma - self.v0**self.gamma) ** self.n / (255 - self.v0)

    @functools.cached_property
    def _table(self) -> NDArray:
        return self._curve(np.arange(self.block.peak + 1))

    def _curve(self, values: NDArray) -> NDArray:
        x = np.asarray(values, np.float64) / self._unit
        above = np.maximum(np.maximum(x, 0) ** self.gamma - self.v0**self.gamma, 0) ** self.n
        return np.where(x > self.v0, above, (x - self.v0) * self._dark_slope) * self._unit
