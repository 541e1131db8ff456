"""The parts of a picture where errors show most, and the error within them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dvq.blocks import Layout, to_grey
from dvq.report.metrics import decibels

EDGE_SHARE = 0.1


def edges(picture: NDArray) -> NDArray:
    """The tenth of the pixels (h, w) with the steepest Sobel gradient of luma. Flat pixels never count."""
    luma = to_grey(picture)[:, :, 0].astype(np.float32)
    steepness = np.hypot(*(ndimage.sobel(luma, axis, mode="nearest") for axis in (0, 1)))
    return np.asarray((steepness >= np.quantile(steepness, 1 - EDGE_SHARE)) & (steepness > 0))


def borders(layout: Layout, shape: Sequence[int]) -> NDArray:
    """The outermost pixels (h, w) of each block."""
    rows, columns = (
        np.isin(np.arange(size) % side, (0, side - 1))
        for size, side in zip(shape[:2], layout[:2], strict=True)
    )
    return rows[:, None] | columns


def error_within(original: NDArray, decoded: NDArray, region: NDArray) -> tuple[float | None, float | None]:
    """The mean squared error of a region's pixels, and that as a PSNR. Both are None if it is empty."""
    if not (count := int(np.count_nonzero(region)) * original.shape[2]):
        return None, None
    difference = np.subtract(original, decoded, dtype=np.int32)
    error = float(np.einsum("ijk,ijk,ij->", difference, difference, region, dtype=np.float64)) / count
    return error, decibels(np.iinfo(original.dtype).max, error)
