"""Colour pictures as planes of brightness and two opponent colours, and back.

Quesnel's brightness is the cube root of light. Here it is taken of each kind of cone's response, with the
mixtures and the bias of JPEG XL's XYB space. An error in the opponent planes then leaves the brightness
alone, also in strong colours. For grey the curve is nearly sRGB's own, so grey keeps its plain plane.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.quadtree.opsin import to_srgb
from dvq.pictures.quadtree import planes

# All of these are part of the format.
_CONES = np.array([[0.3, 0.622, 0.078], [0.23, 0.692, 0.078], [0.2434, 0.2048, 0.5518]])
_BIAS = 0.0038  # Stray light. It keeps the curve's slope finite at black.
# Brightness spans what a grey plane does. The opponents are scaled so that they take about its steps.
_OPPONENTS = np.array([[0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 1]]) * [[522], [4096], [320]]
_MID_GREY = 0.58  # Its cube root, which the planes put at zero.
_LIGHTS = 1 << 17  # Entries in the table of sRGB's curve. Near black they are a fortieth of a level apart.


def _inverse(matrix: NDArray) -> NDArray:
    """Rounded, so that no library's arithmetic can change it."""
    return np.rint(np.linalg.inv(matrix) * 2**26) / 2**26


_TO_ROOTS = np.column_stack([_inverse(_OPPONENTS), [_MID_GREY] * 3]).astype(np.float32)
_TO_LIGHTS = (np.column_stack([_inverse(_CONES), [-_BIAS] * 3]) * _LIGHTS).astype(np.float32)


def _light(shares: NDArray) -> NDArray:
    """sRGB's curve, from shares of the highest level."""
    return np.where(shares <= 0.04045, shares / 12.92, ((shares + 0.055) / 1.055) ** 2.4)


@functools.cache
def _lights(peak: int) -> NDArray:
    return _light(np.arange(peak + 1) / peak).astype(np.float32)


@functools.cache
def _levels(depth: int) -> NDArray:
    """The level of each entry's middle. None is near enough to a tie for a library's rounding to matter."""
    peak = (1 << depth) - 1
    starts = np.rint(_light((np.arange(peak) + 0.5) / peak) * _LIGHTS).astype(np.intp)
    return np.cumsum(np.bincount(starts, minlength=_LIGHTS + 1), dtype=f"u{depth // 8}")


def _converted(pixels: NDArray) -> NDArray:
    lights = _lights(np.iinfo(pixels.dtype).max).take(pixels)
    roots = np.cbrt(_CONES.astype(np.float32) @ lights.T + _BIAS) - _MID_GREY
    return np.asarray(_OPPONENTS.astype(np.float32) @ roots)


def to_planes(pixels: NDArray) -> NDArray:
    """A picture (h, w, 1 or 3) as planes around zero. Edge pixels pad them."""
    return planes.to_planes(pixels) if pixels.shape[2] == 1 else planes.to_planes(pixels, _converted)


def write_pixels(source: NDArray, top: int, pixels: NDArray) -> None:
    """Fill `pixels`, (rows, w, channels), with the picture's rows from `top`."""
    if len(source) == 1:
        planes.write_pixels(source, top, pixels)
    else:
        to_srgb(source, top, _TO_ROOTS, _TO_LIGHTS, _levels(8 * pixels.itemsize), pixels)
