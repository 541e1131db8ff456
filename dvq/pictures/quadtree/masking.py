"""How much an error shows, by where it is and by its frequency. `--tune look` spends its bits by that.

The numbers were tuned for SSIMULACRA 2 on photographs, and then eased where crops showed soft edges or
blotchy reds. A model stores its `Masking`, and only the encoder weighs cells, so none is part of the format.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.quadtree.blocks import (
    ACTIVITIES,
    MARGIN,
    MATRICES_SHAPE,
    SIDE,
    WEIGHT_GRADES,
    dct_matrix,
    shapes,
)
from dvq.measures.kinds.edge import edge_bits

# A frequency's step, in octaves, at 1/64, 1/32 and so on up to 1/2 cycle a pixel. Each row is a plane's.
# Their level gives files about the size that `--tune psnr` gives at the same quality.
_FREQUENCY_OCTAVES = np.array(
    [
        [-1.25, -1.1, -0.85, -0.5, 0.15, 0.35],
        [-1.3, -1.15, -1.0, -0.4, 0.2, 0.8],
        [-2.2, -1.8, -1.4, -0.4, 0.6, 1.6],
    ]
)
_FREQUENCIES = (np.arange(256) + 0.5) / 512  # At which a basis function's spectrum is summed.
# Makur's geometric classes: the steps of luma rise by so many octaves, and this class has the picture's.
_CLASS_OCTAVES, _PLAIN_CLASS = 0.36, 3

# A cell's weight in luma is a product of powers. Activity is a variance, in units of the least that masks.
_MASKING_VARIANCE = 122.0  # Six or seven 8-bit levels, squared, on the scale of the planes.
_COARSE_POWER, _FINE_POWER = -0.47, -0.22  # Of the activity among the cells around, and within the cell.
_EDGE_POWER, _PLAIN_EDGE_BITS = 0.42, 2.0  # Of Quesnel's weight, which keeps outlines and text sharp.
_BRIGHTNESS_OCTAVES = -0.3 / 222  # From mid grey to white: errors show more in the dark.
_FLAT_OCTAVES = 1.2  # Of a flat cell. It puts a photograph's cells around the plain class.
# Luma's texture hides no error of colour. Chroma weighs more where it changes, so that colours bleed less.
_COLOUR_VARIANCE, _COLOUR_POWER = 30.0, 0.12
_SPREAD = np.array([1, 4, 8, 10, 8, 4, 1], np.float32) / 36  # About a Gaussian of 1.4 cells.


class Masking(NamedTuple):
    """The factors by which steps depart from the picture's."""

    scales: NDArray  # float32 (3, ACTIVITIES), by plane and activity class
    matrices: NDArray  # float32 MATRICES_SHAPE, by plane, shape and frequency


def _spectra(side: int) -> NDArray:
    """How each function of a DCT spreads its energy over the frequencies."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(side), _FREQUENCIES))
    power = np.abs(dct_matrix(side) @ waves) ** 2
    return np.asarray(power / power.sum(axis=1, keepdims=True))


def new_masking() -> Masking:
    """A small block's functions span many frequencies, so each takes the mean weight of its spectrum."""
    scales, matrices = np.ones((3, ACTIVITIES), np.float32), np.ones(MATRICES_SHAPE, np.float32)
    scales[0] = np.exp2(_CLASS_OCTAVES * (np.arange(ACTIVITIES) - _PLAIN_CLASS))
    octaves = np.log2(np.hypot(_FREQUENCIES[:, None], _FREQUENCIES))
    for plane, curve in zip(matrices, _FREQUENCY_OCTAVES, strict=True):
        weights = 4 ** -np.interp(octaves, np.arange(-len(curve), 0), curve)
        for h, w in shapes():
            steps = (_spectra(h) @ weights @ _spectra(w).T) ** -0.5
            plane[h : 2 * h, w % SIDE :][:, :w] = np.rint(128 * steps) / 128  # Which compresses well.
    return Masking(scales, matrices)


def _cell_means(plane: NDArray) -> NDArray:
    rows = plane[0::4] + plane[1::4] + plane[2::4] + plane[3::4]
    return np.asarray((rows[:, 0::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4]) / 16)


def _blurred(cells: NDArray) -> NDArray:
    for _ in range(2):
        padded = np.pad(cells, ((len(_SPREAD) // 2,) * 2, (0, 0)), "edge")
        cells = np.sum([share * padded[at : at + len(cells)] for at, share in enumerate(_SPREAD)], axis=0).T
    return cells


def _activity(squares: NDArray, means: NDArray, unit: float) -> NDArray:
    return np.asarray(1 + np.maximum(squares - means * means, 0) / unit)


def _activity_around(means: NDArray, unit: float) -> NDArray:
    return _activity(_blurred(means * means), _blurred(means), unit)


def cell_weights(planes: NDArray) -> NDArray:
    """The weight of an error in each 4×4 pixels, int8 (height / 4, width / 4, planes), on a log scale."""
    luma, *chromas = planes[..., :-MARGIN]
    means = _cell_means(luma)
    # An error shows in every window that holds it, so a busy cell beside a flat one is masked less.
    weights = _blurred(_activity_around(means, _MASKING_VARIANCE) ** _COARSE_POWER)
    weights *= _activity(_cell_means(luma * luma), means, _MASKING_VARIANCE) ** _FINE_POWER
    weights *= ((1 + _cell_means(edge_bits(luma))) / (1 + _PLAIN_EDGE_BITS)) ** _EDGE_POWER
    octaves = [np.log2(weights) + _BRIGHTNESS_OCTAVES * means + _FLAT_OCTAVES]
    for chroma in chromas:
        octaves.append(_COLOUR_POWER * np.log2(_activity_around(_cell_means(chroma), _COLOUR_VARIANCE)))
    return np.rint(WEIGHT_GRADES * np.stack(octaves, axis=2)).clip(-127, 127).astype(np.int8)
