"""Kitajima's window: errors fade out towards a block's border."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.measures.base import Diagonal


def window(size: int, p: float) -> NDArray:
    """The pre-emphasis window: (p − ½) / (i − ½) on the p samples at each end, and 1 between."""
    centres = np.arange(size) + 0.5
    return np.maximum((p - 0.5) / np.minimum(centres, centres[::-1]), 1)


@dataclass(frozen=True, eq=False)
class Window(Diagonal):
    """A multiplies the block by the outer product of two windows of depth p."""

    p: float = 1.25  # From 1.5 on, the corners of a 4x4 block outweigh the rest of its border.

    def check(self) -> None:
        self.require("p", 1, 1e6)
        height, width = self.block[:2]
        if self.p > (deepest := (max(height, width) + 1) // 2):
            raise InputError(
                f"window: p must be at most {deepest} for {width}x{height} blocks, not {self.p:g}"
            )

    def factors(self) -> NDArray:
        return np.outer(*(window(side, min(self.p, (side + 1) // 2)) for side in self.block[:2]))
