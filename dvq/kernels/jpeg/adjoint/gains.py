"""The derivatives of a learned gain."""

import numpy as np

from dvq.kernels.jit import helper
from dvq.kernels.jpeg.lanes import Terms
from dvq.kernels.simd import Lanes, fma, load8, splat8, store


@helper
def add(array: np.ndarray, at: int, value: Lanes) -> None:
    store(array, at, load8(array, at) + value)


@helper
def add_terms(gradient: np.ndarray, row: int, terms: Terms, slope: Lanes) -> None:
    """Add `slope` times each of `terms` to a row of `gradient`."""
    for i in range(len(terms)):
        at = 8 * (row * len(terms) + i)
        store(gradient, at, fma(terms[i], slope, load8(gradient, at)))


@helper
def partials(x: Lanes, y: Lanes, z: Lanes, w: Terms) -> Terms:
    """The derivatives of `lanes.polynomial` in x, y and z."""
    twice = x + x
    alone = fma(fma(w[3] * splat8(1.5), x, w[2]), twice, w[1])
    return (
        fma(w[9], z, fma(fma(w[6], twice, w[5]), y, alone)),
        fma(w[10], z, fma(w[7], y + y, fma(fma(w[6], x, w[5]), x, w[4]))),
        fma(w[11], z + z, fma(w[10], y, fma(w[9], x, w[8]))),
    )
