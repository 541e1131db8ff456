"""Lee's measure: the variance of differences, plus alpha times the squared difference of means."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.kernels.linear import shift_means
from dvq.measures.base import Measure, Stage


@dataclass(frozen=True, eq=False)
class Vddm(Measure):
    """A = I − (1 − √alpha) · 11ᵀ / k, on the k samples of each channel."""

    alpha: float = 0.8

    stage = Stage.MEAN

    def check(self) -> None:
        self.require("alpha", 1e-6, 1e6)  # At 0 a codeword's mean would be lost.

    @property
    def is_neutral(self) -> bool:
        return self.alpha == 1

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        return self._scale_means(rows, dtype, self.alpha**0.5)

    def inverse(self, rows: NDArray) -> NDArray:
        return self._scale_means(rows, np.float64, self.alpha**-0.5)

    def fixed_weights(self, rows: NDArray) -> float:
        return 1 - (1 - self.alpha) * self.block.channels / self.width

    def _scale_means(self, rows: NDArray, dtype: DTypeLike, gain: float) -> NDArray:
        result = np.array(rows, dtype, order="C")
        shift_means(result, self.block.channels, gain - 1)
        return result
