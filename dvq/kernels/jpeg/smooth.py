"""A 3×3 filter: the low pass of iterative deblocking, and with negative weights a sharpener."""

import numpy as np

from dvq.kernels.jit import kernel


@kernel
def smooth(plane: np.ndarray, across: float, down: float) -> None:
    """Filter float32 `plane` in place by (w, 1 - 2w, w), with each way's own w, repeating its edges."""
    height, width = plane.shape
    side, middle = np.float32(down), np.float32(1 - 2 * down)
    beside, centre = np.float32(across), np.float32(1 - 2 * across)
    above, line = np.empty(width, np.float32), np.empty(width + 2, np.float32)
    for x in range(width):
        above[x] = plane[0, x]
    for y in range(height):
        here, below = plane[y], plane[min(y + 1, height - 1)]
        for x in range(width):
            line[x + 1] = side * (above[x] + below[x]) + middle * here[x]
            above[x] = here[x]
        line[0], line[width + 1] = line[1], line[width]
        for x in range(width):
            here[x] = beside * (line[x] + line[x + 2]) + centre * line[x + 1]
