"""What both entropy coders know of a symbol: its interval among 2**PRECISION equally likely slots."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import helper

PRECISION = np.uint64(24)
SLOTS = np.uint64(1) << PRECISION
WORD_BITS = np.uint64(32)
WORD = np.uint64(1) << WORD_BITS


def edges_of(frequencies: NDArray) -> NDArray:
    """The edges (contexts, n + 1) of the intervals, for frequencies (contexts, n) on any scale.

    Each symbol gets one slot, and its share of the rest. Files depend on these exact float64 operations.
    """
    contexts, n = frequencies.shape
    sums = np.cumsum(frequencies, axis=1, dtype=np.float64)
    edges = np.zeros((contexts, n + 1), np.uint32)
    edges[:, 1:] = (sums * ((int(SLOTS) - n) / sums[:, -1:])).astype(np.uint32) + np.arange(1, n + 1)
    edges[:, n] = SLOTS
    return edges


@helper
def symbol_at(edges: NDArray, slot: np.uint64) -> int:
    """The symbol whose interval holds `slot`, by one context's edges."""
    symbol, count = 0, len(edges) - 1
    while count > 1:
        half = count >> 1
        symbol += half * (edges[symbol + half] <= slot)
        count -= half
    return symbol
