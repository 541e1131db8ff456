"""Maps of a picture's gradient, for the edge measure."""

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.jit import kernel


@kernel
def sobel(padded: NDArray, magnitude: NDArray) -> None:
    """Write the Sobel `magnitude` (h, w) of a float32 picture with a border of one pixel."""
    for y in range(len(magnitude)):
        above, here, below = padded[y], padded[y + 1], padded[y + 2]
        for x in range(magnitude.shape[1]):
            rising, falling = above[x + 2] - below[x], below[x + 2] - above[x]
            across = falling + rising + 2.0 * (here[x + 2] - here[x])
            down = falling - rising + 2.0 * (below[x + 1] - above[x + 1])
            magnitude[y, x] = np.sqrt(across * across + down * down)


@kernel
def classify(values: NDArray, classes: NDArray, counts: NDArray) -> None:
    """Cut the range of `values` (n,) into equal parts; write `classes` (n,), add to their `counts`."""
    low = high = values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    span, last = high - low if high > low else 1.0, len(counts) - 1
    for i in range(len(values)):
        classes[i] = min(int((values[i] - low) * len(counts) / span), last)
    for one in classes:
        counts[one] += 1
