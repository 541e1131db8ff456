"""The one place that picks how a codebook is designed, and says why."""

import math
from enum import Enum
from typing import NamedTuple

from dvq.design.minibatch import schedule
from dvq.design.options import Options
from dvq.design.refine import sample_size
from dvq.kernels.search.approximate import MAX_WIDTH, padded

# A *large* design has all of these. It always goes by mini-batches, and aims at unseen vectors.
LARGE_CODEWORDS, _LARGE_WIDTH, _LARGE_ROWS, _LARGE_PRODUCTS = 512, 32, 1 << 14, 1 << 31
# Any other goes by the quicker method. These are seconds on one core, fitted to benchmarks/grid.py.
# For a value of the exact method's sample, times the root of k. A row costs as much as four more values.
_SAMPLE_SECONDS, _ROW_VALUES = {"fast": 6e-9, "default": 22e-9, "best": 60e-9}, 4
_PASS_SECONDS = 10e-9  # For a value of the data: what its exact passes take.
_START_SECONDS, _EPOCH_SECONDS, _WORD_SECONDS = 0.05, 0.008, 1e-4  # Of mini-batches, whatever their rows.
_ROW_SECONDS, _BYTE_SECONDS = 150e-9, 0.6e-9  # For each row of an epoch.
_GROUPING_SECONDS = 200e-9  # For each row of the data.
_TRANSFER_SECONDS = 0.05  # Only small sets have transfers, so their size hardly matters.
# In cells of fewer vectors, single transfers gain over 0.7% after mini-batches.
_SMALL_CELL, _SMALL_NARROW_CELL, _NARROW = 64, 256, 16
BATCH_TOL = 1e-3  # About the most that an exact iteration gains after mini-batches.
NOT_EUCLIDEAN = "the measure gives the components of each vector weights of their own"


class Method(Enum):
    LLOYD = "Lloyd's iteration"
    EXACT = "a start on a sample, then Lloyd's iteration"
    MINI_BATCHES = "mini-batches, in regions that own their rows"
    TRANSFERS = "mini-batches, then transfers of single vectors"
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

    @property
    def has_batches(self) -> bool:
        return self.method in (Method.MINI_BATCHES, Method.TRANSFERS)

    def __str__(self) -> str:
        return f"{self.method.value}, since {self.reason}"


def _exact_seconds(shape: Shape, effort: str, held: int) -> float:
    n, d, k, _ = shape
    return _SAMPLE_SECONDS[effort] * min(n, held) * (d + _ROW_VALUES) * math.sqrt(k) + _PASS_SECONDS * n * d


def _batch_seconds(shape: Shape, name: str) -> float:
    (n, d, k, _), effort = shape, schedule.EFFORTS[name]
    size = schedule.sample_size(n, d, k, effort)
    epoch = _EPOCH_SECONDS + size * (_ROW_SECONDS + _BYTE_SECONDS * padded(d))
    return (
        _START_SECONDS
        + _WORD_SECONDS * k
        + _GROUPING_SECONDS * n
        + schedule.epoch_count(size, d, k, effort) * epoch
    )


def choose(shape: Shape, options: Options) -> Choice:
    """The method for one codebook. The workers have no say in it."""
    n, d, k, is_euclidean = shape
    if not isinstance(options.init, str) and options.tol == 0:
        return Choice(Method.LLOYD, "the start is given and tol is 0")
    against = (
        (not is_euclidean, NOT_EUCLIDEAN),
        (d > MAX_WIDTH, f"the vectors have over {MAX_WIDTH:,} components"),
        (n < 4 * k, "there are under four vectors for each codeword"),
        (k < 2, "there is one codeword"),
    )
    for holds, reason in against:
        if holds:
            return Choice(Method.EXACT, reason)
    if k >= LARGE_CODEWORDS and d >= _LARGE_WIDTH and n >= _LARGE_ROWS and n * k * d >= _LARGE_PRODUCTS:
        return Choice(Method.MINI_BATCHES, "the codebook and the data are large")
    held = 2 * sample_size(d, 4 * d, k, options.effort)  # The driver holds a set of up to so many.
    is_small = n <= held and n < k * (_SMALL_CELL if d > _NARROW else _SMALL_NARROW_CELL)
    seconds = _batch_seconds(shape, options.effort) + _TRANSFER_SECONDS * is_small
    if _exact_seconds(shape, options.effort, held) < seconds:
        return Choice(Method.EXACT, "that is as quick for so few values")
    if is_small:
        return Choice(Method.TRANSFERS, "that is quicker, and the cells are small")
    return Choice(Method.MINI_BATCHES, "that is quicker")
