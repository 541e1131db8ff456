"""Each group's list: the codewords among which its rows are searched.

A codeword's *margin* for a group is its squared distance from that group's centre, less that from the nearest
centre. It is 0 in the codeword's *home* group. A list holds the codewords of least margin, in that order.
Plain distance would favour the codewords near the middle of the data, which are near to every centre.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.engine import Threads
from dvq.kernels.search.rounded import middle_of
from dvq.kernels.sums.batches import RANK_BINS

BLOCK = 4096  # Codewords whose margins are held at once.
_STRIDE = 8  # One margin in so many is sorted, to find how far a list reaches.
_WORTH_TWO_THREADS = 1 << 18  # Values in the codebook.
_MULTIPLE = 48  # The search scores so many at once with AVX-512, and half as many with AVX2.
_TAIL_PARTS = 4  # The last of so many parts of a list shows what its end is worth.
_MOST_CHANGE = 1.5  # Of a list's length, in one revision.
# A key has a group, a margin without its lowest bits, and a codeword.
_WORD_BITS, _DROPPED_BITS = 28, 7
_GROUP_BIT = _WORD_BITS + 31 - _DROPPED_BITS


class Lists(NamedTuple):
    """Group i has the codewords `lists[ends[i] : ends[i + 1]]`."""

    lists: NDArray  # int32
    ends: NDArray  # (g + 1,) int64
    homes: NDArray  # (g,) how many codewords are at home in each group


class Seen(NamedTuple):
    """The foreign codewords that a region has seen in a round. Its lists number them after its own."""

    words: NDArray  # (f, d) float32, by region
    earlier: int  # how many are from the regions before it
    lists: Lists


def margins_of(centres: NDArray, codebook: NDArray) -> NDArray:
    """Half of each codeword's margin for each group, (g, k) float32."""
    margins = scores_of(centres, codebook, middle_of(centres))
    margins -= margins.min(axis=0)
    return margins


def scores_of(centres: NDArray, codebook: NDArray, middle: NDArray) -> NDArray:
    """The same, plus a number for each codeword. float32 is finest near zero, so `middle` is put there."""
    centres = middle - centres
    scores = centres @ (codebook - middle).T
    scores += np.square(centres).sum(axis=1, keepdims=True) / 2
    return np.asarray(scores)


def whole_tiles(lengths: NDArray) -> NDArray:
    """Lengths near these that leave none of the search's lanes idle."""
    return np.asarray((np.ceil(lengths / _MULTIPLE - 0.25) * _MULTIPLE).clip(_MULTIPLE), np.int64)


def _candidates(
    centres: NDArray, codebook: NDArray, at: int, blocks: int, extras: NDArray
) -> tuple[NDArray, NDArray]:
    """For the codewords `at::blocks`: a key for each likely entry of a list, and each group's count at home.

    Keys sort by group, then by margin, then by codeword. The bits of a positive float sort as it does.
    """
    margins = margins_of(centres, codebook[at::blocks])
    # A part of the margins shows how far a list must reach, with some to spare.
    part = np.sort(margins[:, ::_STRIDE], axis=1)
    wanted = np.count_nonzero(part == 0, axis=1) + (extras + _MULTIPLE) / blocks / _STRIDE
    places = (wanted + 2 * np.sqrt(wanted) + 1).astype(int)
    reach = np.where(
        places < part.shape[1], part[np.arange(len(part)), places.clip(0, part.shape[1] - 1)], np.inf
    )
    picks = np.flatnonzero(margins <= reach[:, None])
    (groups, words), bits = np.divmod(picks, margins.shape[1]), margins.ravel()[picks].view(np.int32)
    keys = groups << _GROUP_BIT | bits.astype(np.int64) >> _DROPPED_BITS << _WORD_BITS | words * blocks + at
    return keys, np.bincount(groups[bits == 0], minlength=len(centres))


def lists_of(centres: NDArray, codebook: NDArray, extras: NDArray, threads: Threads) -> Lists:
    """Lists with the codewords at home and about `extras` (g,) more."""
    blocks = max(1 + (codebook.size >= _WORTH_TWO_THREADS), -(-len(codebook) // BLOCK))
    tasks = [(centres, codebook, at, blocks, extras) for at in range(blocks)]
    found, at_home = zip(*threads.submit(_candidates, tasks), strict=True)
    keys, homes = np.sort(np.concatenate(found)), np.sum(at_home, axis=0)
    firsts = keys.searchsorted(np.arange(len(centres) + 1) << _GROUP_BIT)
    lengths = np.minimum(whole_tiles(homes + extras), np.diff(firsts))
    ends = np.append(0, lengths.cumsum())
    places = np.arange(ends[-1]) + (firsts - ends)[:-1].repeat(lengths)
    return Lists((keys[places] & (1 << _WORD_BITS) - 1).astype(np.int32), ends, homes)


def revised(extras: NDArray, by_rank: NDArray, lengths: NDArray, tail: float, k: int) -> NDArray:
    """New `extras`, so that a hundred codewords at a list's end hold the share `tail` of its utility."""
    last, whole = by_rank[:, -RANK_BINS // _TAIL_PARTS :].sum(axis=1), by_rank.sum(axis=1)
    aim = tail * lengths / (100 * _TAIL_PARTS) * whole
    change = np.cbrt(np.divide(last, aim, out=np.ones(len(aim)), where=aim > 0))
    return np.clip(extras * change.clip(1 / _MOST_CHANGE, _MOST_CHANGE), _MULTIPLE / 2, k)
