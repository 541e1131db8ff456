"""Codewords go to the regions by one price: the gain of one more codeword. The driver sees a few numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.splits import SURE

_LOT_GROWTH = 1.1  # The first codewords, which may matter most, are told of one by one.


class Lots(NamedTuple):
    """A sorted list of values, as the means of ever longer runs."""

    values: NDArray
    counts: NDArray

    @classmethod
    def of(cls, values: NDArray) -> "Lots":
        if not len(values):
            return cls(np.zeros(0), np.zeros(0, np.int64))
        powers = _LOT_GROWTH ** np.arange(np.log(len(values)) / np.log(_LOT_GROWTH))
        starts = np.unique(np.append(0, powers.astype(np.int64)))
        counts = np.diff(starts, append=len(values))
        return cls(np.add.reduceat(values, starts) / counts, counts)


class Offer(NamedTuple):
    """What a region would gain by more codewords, and lose by fewer."""

    gains: Lots  # of splitting its cells
    utilities: Lots  # of its idle codewords


class _Queue(NamedTuple):
    """The lots of all regions, in one order."""

    values: NDArray
    ends: NDArray
    regions: NDArray

    @classmethod
    def of(cls, lots: Sequence[Lots], sign: int) -> "_Queue":
        values, counts = map(np.concatenate, zip(*lots, strict=True))
        order = np.argsort(sign * values, kind="stable")
        regions = np.repeat(np.arange(len(lots)), [len(each.counts) for each in lots])
        return cls(values[order], counts[order].cumsum(), regions[order])

    def first(self, count: int, regions: int) -> NDArray:
        """How many of the first `count` each region has."""
        return np.bincount(self.regions, np.diff(self.ends.clip(0, count), prepend=0), regions).astype(
            np.int64
        )


def allotted(gains: Sequence[Lots], count: int) -> NDArray:
    """How many of `count` new codewords each region gets."""
    return _Queue.of(gains, -1).first(count, len(gains))


def traded(gains: Sequence[Lots], utilities: Sequence[Lots]) -> tuple[NDArray, float]:
    """How many codewords each region wins or loses, and what all the sure moves should gain.

    Only sure moves cross a border. Near one, a region that works alone misjudges both figures.
    """
    buyers, sellers = _Queue.of(gains, -1), _Queue.of(utilities, 1)
    ends = np.union1d(buyers.ends, sellers.ends)
    ends = ends[ends <= min(buyers.ends.max(initial=0), sellers.ends.max(initial=0))]
    surplus = (
        buyers.values[buyers.ends.searchsorted(ends)] - SURE * sellers.values[sellers.ends.searchsorted(ends)]
    )
    count = int(ends[surplus > 0].max(initial=0))
    gain = float(surplus.clip(0) @ np.diff(ends, prepend=0))
    return buyers.first(count, len(gains)) - sellers.first(count, len(gains)), gain
