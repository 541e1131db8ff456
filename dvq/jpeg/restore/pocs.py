"""Iterative deblocking (Rosenholtz and Zakhor): blur, clamp back into the quantization cells, and repeat.

Run to its end in whole cells, that blurs the picture. The rounds, the filter and the share of each cell that
may be used were chosen for PSNR on training photographs at qualities 5 to 95.
"""

import numpy as np

from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.jpeg.restore.plain import float_plane
from dvq.kernels.jpeg.dct import project
from dvq.kernels.jpeg.smooth import smooth

ROUNDS = 4
# The settings at these means of a table's three lowest AC steps, and by interpolation between them.
_STEPS = (2, 10, 30, 115)
_WEIGHTS = (0.125, 0.125, 0.125, 0.25)
_REACHES = (0.15, 0.15, 0.15, 0.25)
# Subsampling has blurred a plane already, so it bears less.
_SUBSAMPLED_REACHES = (0.01, 0.05, 0.1, 0.2)


def pocs_planes(jpeg: Jpeg) -> list[np.ndarray]:
    """Each component as float32."""
    return [
        _deblock(component, _REACHES if jpeg.subsampling(component) == (1, 1) else _SUBSAMPLED_REACHES)
        for component in jpeg.components
    ]


def _deblock(component: Component, reaches: tuple[float, ...]) -> np.ndarray:
    steps = component.table.astype(np.float32)
    coarseness = steps[[1, 8, 9]].mean()
    weight, reach = (float(np.interp(coarseness, _STEPS, values)) for values in (_WEIGHTS, reaches))
    plane = float_plane(component)
    for _ in range(ROUNDS):
        smooth(plane, weight, weight)
        project(plane, component.indices, steps, reach)
    return plane[: component.height, : component.width]
