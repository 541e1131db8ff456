"""The low-pass filter of iterative deblocking."""

import numpy as np

from dvq.kernels.jit import kernel


@kernel
def smooth(plane: np.ndarray, weight: float) -> None:
    """Filter float32 `plane` in place by (weight, 1 - 2 * weight, weight) each way, repeating its edges."""
    height, width = plane.shape
    side, middle = np.float32(weight), np.float32(1 - 2 * weight)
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
            here[x] = side * (line[x] + line[x + 2]) + middle * line[x + 1]
