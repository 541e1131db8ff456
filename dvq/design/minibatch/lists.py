"""Each group's list: the codewords among which its rows are searched.

A codeword's *margin* for a group is its squared distance from that group's centre, less that from the nearest
centre. It is 0 in the codeword's *home* group. A list holds the codewords of least margin, in that order.
Plain distance would favour the codewords near the middle of the data, which are near to every centre.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Threads
from dvq.kernels.sums.batches import RANK_BINS

_BLOCK = 8192  # Codewords whose margins are held at once.
_MULTIPLE = 48  # The search scores so many at once with AVX-512, and half as many with AVX2.
_MOST_CHANGE = 1.5  # Of a list's length, in one revision.


class Lists(NamedTuple):
    """Group i has the codewords `lists[ends[i] : ends[i + 1]]`."""

    lists: NDArray  # int32
    ends: NDArray  # (g + 1,) int64
    homes: NDArray  # (g,) how many codewords are at home in each group


def _least(centres: NDArray, words: NDArray, extra: int) -> tuple[NDArray, NDArray, NDArray]:
    """For each centre, the codewords of least margin and their margins, and how many are at home there."""
    middle = centres.mean(axis=0)  # float32 is finest near zero.
    centres = centres - middle
    margins = centres @ (middle - words).T
    margins += np.square(centres).sum(axis=1, keepdims=True) / 2
    margins -= margins.min(axis=0)
    homes = np.count_nonzero(margins == 0, axis=1)
    count = min(int(homes.max()) + extra, len(words))
    picks = np.argpartition(margins, count - 1, axis=1)[:, :count]
    return picks, np.take_along_axis(margins, picks, 1), homes


def lists_of(centres: NDArray, codebook: NDArray, extras: NDArray, threads: Threads) -> Lists:
    """Lists with the codewords at home and about `extras` (g,) more."""
    # Each block takes every so many codewords, so it has about its share of every list.
    k, blocks = len(codebook), max(2, -(-len(codebook) // _BLOCK))
    extra = int(1.25 * extras.max() + 2 * _MULTIPLE) // blocks + 1
    found = threads.submit(_least, [(centres, codebook[at::blocks], extra) for at in range(min(blocks, k))])
    picks = np.hstack([each[0] * blocks + at for at, each in enumerate(found)]).astype(np.int32)
    margins, homes = np.hstack([each[1] for each in found]), np.sum([each[2] for each in found], 0)
    # The bits of a float that is not negative sort as it does. Ties go by the codeword's number.
    ranked = np.sort(margins.view(np.int32).astype(np.int64) << 32 | picks, axis=1).astype(np.int32)
    lengths = np.ceil((homes + extras) / _MULTIPLE - 0.25) * _MULTIPLE
    lengths = np.minimum(lengths.clip(_MULTIPLE), ranked.shape[1]).astype(np.int64)
    return Lists(ranked[np.arange(ranked.shape[1]) < lengths[:, None]], np.append(0, lengths.cumsum()), homes)


def revised(extras: NDArray, by_rank: NDArray, tail: float, k: int) -> NDArray:
    """New `extras`, so that the last quarter of each list comes to hold the share `tail` of the utility."""
    last, whole = by_rank[:, -RANK_BINS // 4 :].sum(axis=1), by_rank.sum(axis=1)
    # A few rows are lucky or unlucky, so the aim counts as evidence too.
    share = (last + tail * whole / 4 + 1e-300 * tail) / (1.25 * whole + 1e-300)
    return np.clip(extras * np.sqrt(share / tail).clip(1 / _MOST_CHANGE, _MOST_CHANGE), _MULTIPLE / 2, k)
