"""The one place that picks how a codebook is designed, and says why."""

from enum import Enum
from typing import NamedTuple

from dvq.design.options import Options
from dvq.kernels.search.approximate import MAX_WIDTH

# Below any of these, the exact search prunes so well, or has so little to do, that it is as quick.
LEAST_CODEWORDS, _LEAST_WIDTH, _LEAST_ROWS, _LEAST_PRODUCTS = 512, 32, 1 << 14, 1 << 31
BATCH_TOL = 1e-3  # About the most that an exact iteration gains after mini-batches.
NOT_EUCLIDEAN = "the measure gives the components of each vector weights of their own"


class Method(Enum):
    LLOYD = "Lloyd's iteration"
    EXACT = "a start on a sample, then Lloyd's iteration"
    MINI_BATCHES = "mini-batches, in regions that own their rows"
    SCHEME = "the scheme's own stages"


class Shape(NamedTuple):
    """k codewords for n vectors of d components."""

    n: int
    d: int
    k: int
    is_euclidean: bool = True  # False if the measure is known to weight each vector's components anew.


class Choice(NamedTuple):
    method: Method
    reason: str

    def __str__(self) -> str:
        return f"{self.method.value}, since {self.reason}"


def choose(shape: Shape, options: Options) -> Choice:
    """The method for one codebook. The workers have no say in it."""
    n, d, k, is_euclidean = shape
    if not isinstance(options.init, str) and options.tol == 0:
        return Choice(Method.LLOYD, "the start is given and tol is 0")
    against = (
        (not isinstance(options.init, str) or options.init != "split", "a start is named in init"),
        (k < LEAST_CODEWORDS, f"k is under {LEAST_CODEWORDS}"),
        (d < _LEAST_WIDTH, f"the vectors have under {_LEAST_WIDTH} components"),
        (d > MAX_WIDTH, f"the vectors have over {MAX_WIDTH:,} components"),
        (n < 4 * k, "there are under four vectors for each codeword"),
        (n < _LEAST_ROWS or n * k * d < _LEAST_PRODUCTS, "the data is small"),
        (not is_euclidean, NOT_EUCLIDEAN),
    )
    for holds, reason in against:
        if holds:
            return Choice(Method.EXACT, reason)
    return Choice(Method.MINI_BATCHES, "the codebook and the data are large")
