"""Iterative deblocking (Rosenholtz and Zakhor): blur, clamp back into the quantization cells, and repeat.

Run to its end in whole cells, that blurs the picture. The rounds, the filter and the share of each cell that
may be used gave the best mean PSNR on training photographs at qualities 5 to 95.
"""

import numpy as np

from dvq.jpeg.coefficients import Component, Jpeg
from dvq.jpeg.plain import idct_plane
from dvq.kernels.jpeg.dct import project
from dvq.kernels.jpeg.smooth import smooth

ROUNDS = 4
# Between these means of the three lowest AC steps, the settings move from the first value to the second.
_STEPS = (30, 115)
_WEIGHTS = (0.125, 0.25)
_REACHES = (0.15, 0.25)


def pocs_planes(jpeg: Jpeg) -> list[np.ndarray]:
    """Each component as float32."""
    return [_deblock(component) for component in jpeg.components]


def _deblock(component: Component) -> np.ndarray:
    steps = component.table.astype(np.float32)
    weight, reach = (float(np.interp(steps[[1, 8, 9]].mean(), _STEPS, ends)) for ends in (_WEIGHTS, _REACHES))
    plane = idct_plane(component).astype(np.float32)
    for _ in range(ROUNDS):
        smooth(plane, weight)
        project(plane, component.indices, steps, reach)
    return plane[: component.height, : component.width]
