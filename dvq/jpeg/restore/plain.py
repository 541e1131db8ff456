"""The plain decode, by the inverse DCT: the reference that the other methods are measured against."""

import numpy as np

from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.kernels.jpeg.dct import decode_plane, project


def idct_planes(jpeg: Jpeg) -> list[np.ndarray]:
    """Each component as uint8, such that the picture is libjpeg's to within rounding."""
    scale = 255 / (2**jpeg.precision - 1)
    planes = []
    for place, component in enumerate(jpeg.components):
        level = 128 if jpeg.is_chroma(place) else scale * 2 ** (jpeg.precision - 1)
        plane = idct_plane(component, scale, level)
        plane = plane[: component.height, : component.width]
        across, down = jpeg.subsampling(component)
        # libjpeg interpolates only by two, and repeats samples otherwise.
        repeats = max(across, down) > 2 or (across == 2 and component.width <= 2)
        if repeats and across.is_integer() and down.is_integer():
            plane = plane.repeat(int(across), axis=1).repeat(int(down), axis=0)[: jpeg.height, : jpeg.width]
        planes.append(plane)
    return planes


def exact_planes(jpeg: Jpeg) -> list[np.ndarray]:
    """Each component of an 8-bit file as float32, not rounded."""
    return [exact_plane(each)[: each.height, : each.width] for each in jpeg.components]


def float_plane(component: Component) -> np.ndarray:
    """The plain decode as float32. It is rounded, unless the steps are the fractions of a 12-bit file."""
    return (
        exact_plane(component)
        if component.table.dtype.kind == "f"
        else idct_plane(component).astype(np.float32)
    )


def exact_plane(component: Component) -> np.ndarray:
    """``128 + idct``, as float32 in whole blocks."""
    rows, columns, _ = component.indices.shape
    plane = np.zeros((8 * rows, 8 * columns), np.float32)
    project(plane, component.indices, component.table.astype(np.float32), 0.0)
    return plane


def idct_plane(component: Component, scale: float = 1, level: float = 128) -> np.ndarray:
    """``level + scale * idct``, as uint8 in whole blocks."""
    rows, columns, _ = component.indices.shape
    plane = np.empty((8 * rows, 8 * columns), np.uint8)
    decode_plane(component.indices, (scale * component.table).astype(np.float32), float(level), plane)
    return plane
