"""The follow stage: describe each sample of subsampled chroma as a straight line in luma.

Offsets and slopes are then interpolated, and the slopes multiply luma at full size. Chroma thus gets back the
edges that it shares with luma.
"""

import numpy as np

from dvq.kernels.jit import kernel
from dvq.kernels.jpeg.lanes import weighted_sum
from dvq.kernels.simd import fma, load8, splat8, store

TERMS = 14


@kernel
def fit_lines(
    stack: np.ndarray, guide: np.ndarray, blurred: np.ndarray, weights: np.ndarray, lines: np.ndarray
) -> None:
    """Write the offsets and the slopes into `lines`, float32 (2, height, width, 8), but for its rim.

    `guide` is luma at the same size. `blurred`, float32 (2, 8), is 1 where a tile was subsampled
    across, and then down. `weights` is float32 (1, TERMS); with zeros, each line is level at its sample.
    """
    height, width, _ = stack.shape
    stride, across, down = 8 * width, load8(blurred, 0), load8(blurred, 8)
    for y in range(1, height - 1):
        for at in range(y * stride + 8, (y + 1) * stride - 8, 8):
            chroma, luma = load8(stack, at), load8(guide, at)
            shared, of_luma, of_chroma = splat8(0), splat8(0), splat8(4)
            bend, luma_bend = splat8(0), splat8(0)
            for offset, weight in (
                (8, across),
                (stride, down),
                (stride - 8, splat8(0)),
                (stride + 8, splat8(0)),
            ):
                for near in (at - offset, at + offset):
                    c, g = load8(stack, near) - chroma, load8(guide, near) - luma
                    shared, of_luma, of_chroma = fma(c, g, shared), fma(g, g, of_luma), fma(c, c, of_chroma)
                    bend, luma_bend = fma(weight, c, bend), fma(weight, g, luma_bend)
            bold, shy = shared / (of_luma + splat8(50)), shared / (of_luma + splat8(2000))
            fit = bold * shared / of_chroma
            slopes = (bold, shy, bold * fit, shy * fit, bold * fit * fit, shy * fit * fit)
            slope = weighted_sum(slopes, weights, 0, 0)
            # Averaging and interpolation both blur, which a share of the second difference undoes.
            level = weighted_sum(slopes, weights, 0, 6) * luma_bend + weighted_sum(
                (bend, bend * fit), weights, 0, 12
            )
            store(lines, at, chroma + level - slope * luma)
            store(lines, stack.size + at, slope)
