"""Groups and regions, from a small sample.

A *group* is the cell of one of a few coarse centres. A *region* is a set of neighbouring groups, with their
rows and their codewords: the unit of work. A *shard* is the part of a region that one thread takes.
"""

from contextlib import closing
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.sampling import Sample
from dvq.design.method import NOT_EUCLIDEAN
from dvq.design.starts import DOUBLING, by_splitting
from dvq.engine import Run, Threads
from dvq.kernels.search.rounded import MAX_DISTANCE, RoundedVectors, middle_of
from dvq.kernels.sums.cells import CellStatistics
from dvq.kernels.sums.moves import sum_halves
from dvq.measures import Batch

PILOT_ROWS = 32  # For each group.
_MIDDLE_ROWS = 64  # So many place the middle well enough.
BEYOND_FLOAT32 = "float32 cannot hold the data finely enough"
# A centre's crowd lies within so many times the squared distance of so many nearest ones. On SIFT
# descriptors, the load that follows from it has a correlation of 0.95 with a region's time.
_CROWD, _NEAREST, _BLOCK = 2, 3, 256
_SHARDS = 8  # Of a lone region, where its data allows: enough for a laptop's cores.
_SHARD_BYTES = 1 << 23, 3 << 23  # The least: in a lone region, and in one of many.


class Pilot(NamedTuple):
    """The groups' centres, and what a small sample says of them."""

    centres: NDArray  # (g, d)
    counts: NDArray  # (g,) vectors in each group
    error: float  # the weighted sum of squared distances from the centres


class _RoundedSample(Sample):
    """Its search is that of the mini-batches, which takes a fifth as long to compile as the exact one."""

    _labels: NDArray

    @cached_property
    def _vectors(self) -> RoundedVectors:
        return RoundedVectors(self.rows, middle_of(self.rows[:: 1 + self.count // _MIDDLE_ROWS]))

    def cells(self, codebook: NDArray) -> CellStatistics:
        if self._last is not None and self._last[0] is codebook:
            return self._last[1]
        (k, d), (labels, distances) = codebook.shape, self._vectors.nearest(codebook)
        errors, mass, sums = self.weights * distances, np.zeros(2 * k), np.zeros((2 * k, d))
        # With no normal, all of a cell lies behind its plane.
        origins, every = np.array(codebook, np.float64), np.arange(self.count)
        sum_halves(self.rows, self.weights, every, labels, origins, np.zeros((k, d)), mass, sums)
        far, order = np.zeros(k, int), np.argsort(errors, kind="stable")
        far[labels[order]] = order
        count, error = np.bincount(labels, minlength=k), np.bincount(labels, errors, k)
        cells = CellStatistics(count, mass[::2, None], sums[::2], error, errors[far], self.rows[far])
        self._last, self._labels = (codebook, cells), labels
        return cells

    def labels(self, codebook: NDArray) -> NDArray:
        self.cells(codebook)
        return self._labels


def find_pilot(batch: Batch, count: int, weight: float) -> tuple[list[None], Pilot | str]:
    """A task. Its summary is the pilot for data of this whole `weight`, or why the 8-bit search is unfit."""
    with closing(Threads(1)) as pool:
        sample = _RoundedSample.distinct(batch, pool)
    if not sample.is_euclidean:
        return [], NOT_EUCLIDEAN
    if sample.count < 4 * count:
        return [], "the data has few distinct vectors"
    if max(float(sample.rows.max()), -float(sample.rows.min())) > np.sqrt(MAX_DISTANCE):
        return [], BEYOND_FLOAT32
    centres = by_splitting(sample, count, Run(), DOUBLING)
    cells = sample.cells(centres)
    error, used = float(cells.error.sum()), cells.count > 0
    # float32 must resolve a hundredth of the groups' deviation. A lone vector that it holds is resolved.
    is_held = (cells.error == 0) & (centres == centres.astype(np.float32)).all(axis=1)
    blur = (cells.mass[:, 0] * ~is_held) @ np.square(centres).sum(axis=1) * np.finfo(np.float32).eps ** 2
    usable = blur < 1e-4 * error and 1 / MAX_DISTANCE < error / weight < MAX_DISTANCE
    return [], Pilot(centres[used], cells.count[used], error) if usable else BEYOND_FLOAT32


class Atlas(NamedTuple):
    """The groups, numbered so that those of a shard, and of a region, are consecutive."""

    centres: NDArray  # (g, d) float32
    firsts: NDArray  # (regions + 1,) each region's first group
    shards: list[NDArray]  # for each region: each shard's first group, counted from the region's, and the end
    costs: NDArray  # (regions,) about how long each takes, in any unit

    def groups_of(self, region: int) -> slice:
        return slice(*self.firsts[region : region + 2])


def _divided(pilot: Pilot, members: NDArray, parts: int) -> list[NDArray]:
    """Sets of near groups, with about the same counts: cut again and again across the principal axis."""
    if parts == 1:
        return [members]
    spread = pilot.centres[members] - pilot.centres[members].mean(axis=0)
    along = spread @ spread[np.square(spread).sum(axis=1).argmax()]
    for _ in range(4):
        along = spread @ (along / (np.abs(along).max() or 1) @ spread)
    members, half = members[np.argsort(along, kind="stable")], parts // 2
    total = np.cumsum(pilot.counts[members])
    cut = np.clip(np.abs(total - total[-1] * half / parts).argmin() + 1, half, len(members) - parts + half)
    return _divided(pilot, members[:cut], half) + _divided(pilot, members[cut:], parts - half)


def _loads(pilot: Pilot) -> NDArray:
    """About how long each group's steps take. Its list grows as the root of the crowd round its centre."""
    centres = (pilot.centres - middle_of(pilot.centres)).astype(np.float32)
    norms, crowds = np.square(centres).sum(axis=1), []
    for at in range(0, len(centres), _BLOCK):
        distances = norms[at : at + _BLOCK, None] + norms - 2 * centres[at : at + _BLOCK] @ centres.T
        nearest = np.sort(distances, axis=1)[:, 1 : 1 + _NEAREST].mean(axis=1, keepdims=True)
        crowds.append(np.count_nonzero(distances <= _CROWD * nearest, axis=1))
    return np.asarray(pilot.counts * np.sqrt(np.concatenate(crowds).clip(1)))


def shard_count(nbytes: int, regions: int) -> int:
    """In each region of a sample that takes `nbytes`."""
    return min(_SHARDS, 1 << max(nbytes // regions // _SHARD_BYTES[regions > 1], 1).bit_length() - 1)


def atlas_of(pilot: Pilot, regions: int, nbytes: int) -> Atlas:
    """So many regions, for a sample that takes `nbytes`."""
    count = shard_count(nbytes, regions)
    pilot = pilot._replace(counts=_loads(pilot)) if regions > 1 else pilot
    members = _divided(pilot, np.arange(len(pilot.centres)), regions)
    shards = [_divided(pilot, groups, min(count, len(groups))) for groups in members]
    order = np.concatenate([groups for region in shards for groups in region])
    return Atlas(
        pilot.centres[order].astype(np.float32),
        np.cumsum([0, *map(len, members)]),
        [np.array([0, *accumulate(map(len, region))]) for region in shards],
        np.array([pilot.counts[groups].sum() for groups in members], float),
    )
