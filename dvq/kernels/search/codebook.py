"""A codebook in each form that the search reads."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import frozen
from dvq.kernels.search.pairs import PAIRS_ARE_FASTER
from dvq.kernels.search.screen import write_pairs
from dvq.kernels.search.tile import write_words

_SCREENED_WIDTH = 32  # A narrower score costs less than the bounds that screening puts round it.


class PreparedCodebook(NamedTuple):
    exact: NDArray  # (k, d) float64
    centred: NDArray  # (k, d) float64, in the units of a tile
    floats: NDArray  # as `score` takes it
    pairs: NDArray  # as `screen` takes it; with no rows, nothing is screened


def prepare_codebook(
    codebook: NDArray, gain: float, shift: NDArray, by_pixel: bool, screened: bool
) -> PreparedCodebook:
    """A codebook, for tiles that hold `rows * gain + shift`."""
    k, d = codebook.shape
    exact = frozen(codebook, np.float64)
    centred, floats = np.empty((k, d)), np.zeros((k, d * (1 + by_pixel) + 1), np.float32)
    write_words(exact, gain, shift.astype(np.float64), centred, floats)
    screened = screened and PAIRS_ARE_FASTER and d >= _SCREENED_WIDTH and not by_pixel
    pairs = np.zeros((k * screened, (d + 1) // 2 + 2), np.float32)
    if screened:
        write_pairs(floats, pairs, pairs.view(np.int16))
    return PreparedCodebook(exact, centred, floats, pairs)
