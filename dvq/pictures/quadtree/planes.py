"""Pixels as the planes that are coded, and back."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.quadtree.blocks import MARGIN
from dvq.kernels.pictures.quadtree.layouts import mix_planes

# Luma and two chromas. The rows are orthonormal, so an error in the planes is the same error in RGB.
_COLOUR = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)
# Grey is the luma of three equal channels.
_GREY = np.array([[math.sqrt(3)]], np.float32)
_BAND = 1 << 16  # Pixels that are converted at a time, so that they stay in cache.


def padded(side: int) -> int:
    return side + -side % 8


def _bands(height: int, width: int) -> list[slice]:
    rows = _BAND // width + 1
    return [slice(top, min(top + rows, height)) for top in range(0, height, rows)]


def _rotated(pixels: NDArray) -> NDArray:
    matrix, scale = _COLOUR if pixels.shape[1] == 3 else _GREY, np.float32(255 / np.iinfo(pixels.dtype).max)
    return np.asarray(matrix @ (pixels * scale - np.float32(128)).T)


def to_planes(pixels: NDArray, convert: Callable[[NDArray], NDArray] = _rotated) -> NDArray:
    """A picture (h, w, 1 or 3) as planes around zero, on the scale of 8 bits. Edge pixels pad them.

    `convert` turns pixels (n, channels) into samples (channels, n).
    """
    height, width, channels = pixels.shape
    planes = np.empty((channels, padded(height), padded(width) + MARGIN), np.float32)
    for band in _bands(height, width):
        planes[:, band, :width] = convert(pixels[band].reshape(-1, channels)).reshape(channels, -1, width)
    planes[:, :height, width:] = planes[:, :height, width - 1 : width]
    planes[:, height:] = planes[:, height - 1 : height]
    return planes


def write_pixels(planes: NDArray, top: int, pixels: NDArray) -> None:
    """Fill `pixels`, (rows, w, channels), with the picture's rows from `top`."""
    peak = np.iinfo(pixels.dtype).max
    matrix = (_COLOUR if len(planes) == 3 else 1 / _GREY) * np.float32(peak / 255)
    mix_planes(planes, top, matrix, 128 * peak / 255 + 0.5, float(peak), pixels.reshape(len(pixels), -1))
