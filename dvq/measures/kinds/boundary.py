"""Makur's boundary measure: an error costs more on a block's border."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.measures.base import Diagonal


@dataclass(frozen=True, eq=False)
class Boundary(Diagonal):
    """W is 1 inside the block, p on its border and q at its corners. `delta` sets both."""

    delta: float | None = None
    p: float | None = None
    q: float | None = None

    def check(self) -> None:
        if self.delta is None and self.p is None and self.q is None:
            self.put("delta", 2.5)
        for key in self.parameters():
            if getattr(self, key) is not None:
                self.require(key, 1, 1e6)
        border, corner = self._levels()
        if corner < border:
            raise InputError(f"boundary: q must be at least p, which is {border:g}, not {corner:g}")

    def _levels(self) -> tuple[float, float]:
        border = self.p or self.delta or min(2.5, self.q or 2.5)
        return border, self.q or max(border, self.delta or 1)

    def factors(self) -> NDArray:
        on_rim = [np.isin(np.arange(side), (0, side - 1)).astype(int) for side in self.block[:2]]
        return np.sqrt([1, *self._levels()])[np.add.outer(*on_rim)]
