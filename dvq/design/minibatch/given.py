"""A start from a whole codebook: each codeword goes to the region of its nearest group."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.pilot import Atlas
from dvq.design.minibatch.region import Region
from dvq.engine.backends.scratch import InlinePart
from dvq.kernels.search.rounded import RoundedVectors, middle_of

_LEAST_SHARE = 0.25  # Of the mean: a region with fewer codewords would be coded badly, as none may join it.


class GivenStart(NamedTuple):
    order: NDArray  # (k,) the codewords, by region
    sizes: NDArray  # (regions,)

    @classmethod
    def of(cls, codebook: NDArray, atlas: Atlas) -> "GivenStart":
        homes = RoundedVectors(codebook, middle_of(atlas.centres)).labels(atlas.centres)
        regions = atlas.firsts.searchsorted(homes, side="right") - 1
        return cls(np.argsort(regions, kind="stable"), np.bincount(regions, minlength=len(atlas.shards)))

    @property
    def is_lopsided(self) -> bool:
        return bool(self.sizes.min() < _LEAST_SHARE * self.sizes.mean())

    def regions(self, codebook: NDArray, atlas: Atlas, seed: int) -> list[InlinePart[Region]]:
        words = np.split(codebook[self.order].astype(np.float32), self.sizes.cumsum()[:-1])
        return [
            InlinePart(Region.first(own, int(groups), np.random.default_rng([seed, 5, at])))
            for at, (own, groups) in enumerate(zip(words, np.diff(atlas.firsts), strict=True))
        ]

    def restored(self, by_region: NDArray) -> NDArray:
        """An array with a row for each codeword, in the given order."""
        return by_region[np.argsort(self.order)]
