"""The postfilter that Quesnel's thesis proposes for block codebooks: a sigma filter, which spares edges."""

import math

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.errors import InputError
from dvq.kernels.pictures.sigma import sigma_filter, squared_steps
from dvq.pictures.schemes import scheme_of
from dvq.readers.pictures.colour import colours_of
from dvq.storage.model import StoredModel

# Both were chosen for PSNR on training photographs, under five codebooks of 0.3 to 1.5 bits a pixel. A higher
# threshold, or a lighter centre, gains more at the lowest rate and harms some pictures at the others.
WEIGHTS = np.array([[1, 2, 1], [2, 12, 2], [1, 2, 1]], np.float32)
THRESHOLD = 4.0  # Times the `blockiness`.


def check_smoothing(model: StoredModel | None) -> Layout:
    """The block of a model whose pictures can be smoothed."""
    if model is None:
        raise InputError(
            "smooth is for pictures coded with block codebooks, so it needs their model: give it with -m. "
            "The shipped codec's decoder smooths already"
        )
    scheme, layout = scheme_of(model), model.layout
    assert layout is not None
    if scheme.codes_itself:
        raise InputError(
            f"smooth is for pictures coded with block codebooks, and this is a {scheme.name} model: "
            "decode without it"
        )
    if layout.height == layout.width == 1:
        raise InputError("smooth softens the edges between blocks, and this model codes single pixels")
    return layout


def blockiness(planes: NDArray, layout: Layout) -> float:
    """By how much steps between blocks exceed those within them, as the root of a mean square.

    It comes from the decoded planes (channels, h, w), so it follows the picture, its depth and any measure.
    On photographs it is one to two times the root mean square error.
    """
    channels, height, width = planes.shape
    squared_steps(planes, down := np.zeros(height - 1, np.int64), across := np.zeros(width - 1, np.int64))
    excesses = []
    for sums, side, length in (down, layout.height, width), (across, layout.width, height):
        if 1 < side <= len(sums):
            between = np.arange(1, len(sums) + 1) % side == 0
            excesses.append((sums[between].mean() - sums[~between].mean()) / (channels * length))
    return math.sqrt(max(sum(excesses) / len(excesses), 0)) if excesses else 0.0


def smoothed(pixels: NDArray, layout: Layout) -> NDArray:
    """A decoded picture (h, w, 1 to 4), with the edges between its blocks softened. Opacity is left alone."""
    planes, result = np.array(np.moveaxis(colours_of(pixels), 2, 0), order="C"), pixels.copy()
    threshold = THRESHOLD * blockiness(planes, layout)
    sigma_filter(np.pad(planes, ((0, 0), (1, 1), (1, 1)), "edge"), WEIGHTS, threshold, planes)
    result[..., : len(planes)] = np.moveaxis(planes, 0, 2)
    return result
