"""How well the values of a DCT coefficient fit the multiples of a quantizer step."""

import math

import numpy as np

from dvq.kernels.jit import kernel

# The log of the share of values that may lie anywhere, as in blocks that were edited or clipped.
OUTLIER = -2.5


@kernel(fastmath=True)
def score_steps(values: np.ndarray, noise: float, evidence: np.ndarray) -> None:
    """For each step from 1, write the log of how much likelier `values` are under it than under none.

    `values` is float32 (n,), with Gaussian `noise`; `evidence` is float64 (largest step + 1,).
    """
    sharpness = np.float32(0.5 / noise**2)
    for step in range(1, len(evidence)):
        peak = np.float32(math.log(step / (noise * math.sqrt(2 * math.pi))))
        size, inverse, total = np.float32(step), np.float32(1 / step), np.float32(0)
        for i in range(len(values)):
            miss = values[i] - size * np.rint(values[i] * inverse)
            total += max(peak - sharpness * miss * miss, np.float32(OUTLIER))
        evidence[step] = total
