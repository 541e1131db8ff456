"""From the planes of brightness back to sRGB, with the same bits on every IEEE processor."""

import numpy as np

from dvq.kernels.jit import kernel


@kernel
def to_srgb(
    planes: np.ndarray, top: int, roots: np.ndarray, lights: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (h, w, 3) with the rows of `planes` from `top`.

    `roots` and `lights`, float32 (3, 4), are affine maps: from the planes to the cube roots of the cones'
    responses, and from the responses to the places of red, green and blue light in the table `levels`.
    """
    height, width, _ = out.shape
    cones, places, last = np.empty((3, width), np.float32), np.empty((3, width), np.int32), len(levels) - 1
    for y in range(height):
        row = np.uintp(top + y)
        for i in range(3):
            a, b, c, d = roots[i, 0], roots[i, 1], roots[i, 2], roots[i, 3]
            for x in range(width):
                root = (a * planes[0, row, x] + b * planes[1, row, x]) + (c * planes[2, row, x] + d)
                cones[i, x] = root * root * root
        for i in range(3):
            a, b, c, d = lights[i, 0], lights[i, 1], lights[i, 2], lights[i, 3]
            for x in range(width):
                light = (a * cones[0, x] + b * cones[1, x]) + (c * cones[2, x] + d)
                light = light if light > 0 else np.float32(0)  # A NaN too.
                places[i, x] = np.int32(light if light < np.float32(last) else np.float32(last))
        for x in range(width):
            for i in range(3):
                out[y, x, i] = levels[np.uint32(places[i, x])]
