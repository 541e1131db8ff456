"""Components in different units, each counted in its own standard deviations."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.errors import InputError
from dvq.measures.base import HIDDEN, Measure, Stage, Survey

# A deviation below this share of the mean is rounding error, in a component that is constant.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class _Moments:
    """Weighted moments that add as Chan, Golub and LeVeque give it: a large mean costs no precision."""

    weight: float
    mean: NDArray
    squares: NDArray  # about the mean

    def __add__(self, other: "_Moments") -> "_Moments":
        if not self.weight or not other.weight:
            return self if self.weight else other
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        return _Moments(
            weight, self.mean + share * step, self.squares + other.squares + self.weight * share * step**2
        )


@dataclass(frozen=True, eq=False)
class Standardize(Measure):
    """d = Σᵢ ((xᵢ − yᵢ) / σᵢ)², with the `deviations` σ of the training set. A constant component has 1.

    No mean is subtracted, since that changes no distance.
    """

    deviations: NDArray | None = field(default=None, repr=False, metadata=HIDDEN)

    stage = Stage.DIAGONAL

    def check(self) -> None:
        if self.layout is not None:
            raise InputError(
                "the standardize measure is for plain vectors: a picture's pixels share one unit"
            )
        if self.deviations is not None:
            self.put("deviations", np.asarray(self.deviations, np.float64))

    @property
    def needs_survey(self) -> bool:
        return self.deviations is None

    def survey(self, rows: NDArray, weights: NDArray | None) -> _Moments:
        shares = np.ones(len(rows)) if weights is None else weights
        if not (weight := float(shares.sum())):
            return _Moments(0, np.zeros(self.width), np.zeros(self.width))
        # About a row that counts, so that a constant component has exactly no spread.
        origin = rows[shares.argmax()].astype(np.float64)
        centred, shares = rows - origin, shares / weight
        centred -= (mean := np.einsum("n,nd->d", shares, centred))
        return _Moments(weight, origin + mean, weight * np.einsum("n,nd,nd->d", shares, centred, centred))

    def fitted(self, total: Survey) -> Self:
        assert isinstance(total, _Moments)
        deviations = np.sqrt(total.squares / (total.weight or 1))
        return replace(self, deviations=np.where(deviations > _CONSTANT * np.abs(total.mean), deviations, 1))

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        return (rows / self._learned).astype(dtype, copy=False)

    def inverse(self, rows: NDArray) -> NDArray:
        return rows * self._learned

    @property
    def _learned(self) -> NDArray:
        if self.deviations is None:
            raise InputError("standardize is learned from the training set: give that measure to train")
        return self.deviations
