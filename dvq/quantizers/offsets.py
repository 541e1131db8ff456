"""Flat vectors, for quantizers that code a vector's mean apart from the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dvq.measures import Distortion
from dvq.storage.model import Arrays


@dataclass(frozen=True)
class Offsets:
    linear: Distortion  # Its `forward` goes from the space in which means add up to the search space.
    channels: int  # Interleaved, each with a mean of its own.

    @cached_property
    def shades(self) -> NDArray:
        """A flat vector of 1 in each channel, in the search space: (channels, d)."""
        return self.linear.forward(np.tile(np.eye(self.channels), self.linear.width // self.channels))

    def without(self, rows: NDArray, means: NDArray) -> NDArray:
        """Rows in the search space, less flat vectors of these means (n, channels or 1)."""
        exact = np.promote_types(rows.dtype, np.float32) if self.linear.layout is None else np.float32
        flat = np.einsum("nc,cd->nd", means.astype(exact), self.shades.astype(exact))
        return np.asarray(np.subtract(rows, flat, out=flat))

    def arrays(self) -> Arrays:
        """What a model must store of these."""
        return {}
