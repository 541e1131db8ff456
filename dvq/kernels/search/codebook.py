"""A codebook in each form that the search reads."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.forms import frozen
from dvq.kernels.search.quads import QUADS_ARE_FASTER
from dvq.kernels.search.screen import HALF_NORM, QuadWords
from dvq.kernels.search.tile import write_words

_SCREENED_WIDTH = 32  # A narrower score costs less than the bounds that screening puts round it.


class PreparedCodebook(NamedTuple):
    exact: NDArray  # (k, d) float64
    centred: NDArray  # (k, d) float64, in the units of a tile
    floats: NDArray  # as `score` takes it
    rounded: QuadWords
    prices: NDArray  # (k,) float64, none negative: added to each distance
    margins: NDArray  # (k,) float32 under matrices: see `Quadratic.words`


def prepare_codebook(
    codebook: NDArray,
    gain: float,
    shift: NDArray,
    by_pixel: bool,
    screened: bool,
    prices: NDArray | None = None,
) -> PreparedCodebook:
    """A codebook, for tiles that hold `rows * gain + shift`."""
    k, d = codebook.shape
    exact = frozen(codebook, np.float64)
    centred, floats = np.empty((k, d)), np.zeros((k, d * (1 + by_pixel) + 1), np.float32)
    write_words(exact, gain, shift.astype(np.float64), centred, floats)
    screened = screened and QUADS_ARE_FASTER and d >= _SCREENED_WIDTH and not by_pixel
    rounded = QuadWords.of(floats[: k * screened])
    if prices is not None:
        # Beyond float32's range prices tie, and float64 decides.
        halves = np.minimum((prices := prices - prices.min()) * gain * gain, 1e30) / 2
        floats[:, -1] += halves
        rounded.facts[:, HALF_NORM] = floats[: k * screened, -1]
    prices = frozen(np.zeros(k) if prices is None else prices, np.float64)
    return PreparedCodebook(exact, centred, floats, rounded, prices, np.zeros(0, np.float32))
