"""The sample of a design: drawn from each partition, rounded to bytes, and grouped into regions."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.datasets.sampling import SamplingWeights, uniforms
from dvq.design.grouped import GroupedCodebook
from dvq.design.minibatch.pilot import Atlas, Pilot
from dvq.design.minibatch.schedule import sample_bytes
from dvq.engine import Threads
from dvq.engine.backends.scratch import ScratchPart
from dvq.engine.grouping import GroupedRows, Rows, joined
from dvq.kernels.forms import all_frozen
from dvq.kernels.search.approximate import ByteRows
from dvq.kernels.search.rounded import MAX_DISTANCE, RoundedVectors, middle_of, narrowed, write_rounded
from dvq.kernels.sums.batches import Groups
from dvq.measures import Batch

# A row that costs this many times the mean is cut into lighter copies, so that every mini-batch sees it.
_COSTLY, _MOST_COPIES = 16, 64
_CACHED_VALUES = 1 << 19  # So many are searched and then rounded, while they stay in a cache.
_KEY_BITS = 24  # Of the random number that orders the rows of a group.


class Shard(NamedTuple):
    """Some whole groups of a region, from its number `first` on."""

    first: int
    groups: Groups


class RegionRows(NamedTuple):
    """A region's rows, by group. Those of each group are in a random order."""

    rows: ByteRows
    weights: NDArray  # (n,) float32: the data's, divided by their mean
    centres: NDArray  # (g, d) float32
    bounds: NDArray  # (g + 1,) each group's first row
    firsts: NDArray  # each shard's first group, and the end

    def shards(self) -> list[Shard]:
        whole = self.rows, self.rows.quads.view(np.int8), self.weights
        return [
            Shard(a, all_frozen(Groups(*whole, self.centres[a:b], self.bounds[a : b + 1])))
            for a, b in pairwise(self.firsts.tolist())
        ]


class Survey(NamedTuple):
    """What a region's rows show. The sums are in the unit of their weights."""

    rows: int
    error: float  # as the pilot's; infinite if float32 cannot hold the data
    noise: float  # what the rounding adds to any weighted sum of squared distances


@dataclass
class _GroupSearch:
    """Finds each row's group, and rounds it relative to that centre. A near miss does no harm."""

    centres: NDArray

    @cached_property
    def _listed(self) -> GroupedCodebook | None:
        with closing(Threads(1)) as threads:
            return GroupedCodebook.of(self.centres.astype(np.float64), threads)

    def __call__(self, rows: NDArray) -> tuple[NDArray, ByteRows]:
        (n, d), middle = rows.shape, middle_of(self.centres)
        listed = self._listed if n else None
        groups = listed.labels(Batch(rows)) if listed else np.empty(n, np.int32)
        out, step = ByteRows.empty(n, d), max(_CACHED_VALUES // d, len(self.centres))
        for part in (slice(at, at + step) for at in range(0, n, step)):
            some = narrowed(rows[part])
            if not listed:
                groups[part] = RoundedVectors(some, middle).labels(self.centres)
            write_rounded(some, self.centres, groups[part], ByteRows(*(x[part] for x in out)))
        return groups, out


def _rounded(
    partition: Partition, search: _GroupSearch, rates: SamplingWeights, unit: float, usual: float, seed: int
) -> Rows:
    batch = partition.batch
    groups, rows = search(batch.rows)
    count, weights = len(groups), np.ones(len(groups)) if batch.weights is None else batch.weights
    is_beyond = ~(rows.norms < MAX_DISTANCE / 2)
    rows.norms[is_beyond], errors = np.inf, np.where(is_beyond, MAX_DISTANCE, 2 * rows.norms)
    picks, weights = rates.pick(uniforms(partition.start, count, seed, 3), weights, errors)
    costs = weights * errors[picks]
    copies = np.clip(costs / (_COSTLY * max(usual, costs.sum() / max(len(costs), 1))), 1, _MOST_COPIES)
    copies = copies.astype(int)
    picks, weights = picks.repeat(copies), (weights / copies / unit).astype(np.float32).repeat(copies)
    if len(picks) != count or copies.max(initial=0) > 1:
        groups, rows = groups[picks], ByteRows(*(array.take(picks, axis=0) for array in rows))
    keys, rng = np.empty(len(picks), np.int32), np.random.default_rng([seed, 4, partition.start])
    # Drawn by group, so that a checkpoint's places in the groups still name the same rows.
    keys[np.argsort(groups.astype(np.uint16), kind="stable")] = rng.integers(1 << _KEY_BITS, size=len(picks))
    return Rows(groups, partition.start + picks, (*rows, weights, keys))


def grouped_sample(data: Dataset, pilot: Pilot, atlas: Atlas, size: int, seed: int) -> GroupedRows:
    """About `size` vectors. If that is not all, costly vectors are the likelier to be drawn."""
    count, weight = data.census
    rates = SamplingWeights.by_importance(data, size, pilot.error)
    rows_of = partial(
        _rounded,
        search=_GroupSearch(atlas.centres),
        rates=rates if size < count else SamplingWeights(1),
        unit=weight / size,
        usual=pilot.error / size,
        seed=seed,
    )
    return data.grouped(rows_of, atlas.firsts, sample_bytes(size, data.distortion.width))


def _shuffled(rows: Rows) -> NDArray:
    return np.asarray(rows.cells.astype(np.int64) << _KEY_BITS | rows.columns[-1])


def join_region(
    pieces: Sequence[ScratchPart[Rows]], first: int, centres: NDArray, firsts: NDArray
) -> tuple[list[RegionRows], Survey]:
    """A task that keeps the `RegionRows` of the groups from `first` on."""
    groups, _, (*arrays, weights, _) = joined(pieces, _shuffled)
    rows, bounds = ByteRows(*arrays), groups.searchsorted(first + np.arange(len(centres) + 1))
    with np.errstate(all="ignore"):
        error = 2 * np.sum(weights * rows.norms.astype(float))
        # Rounding leaves an error that is uniform over one unit, in each component.
        noise = np.sum(weights * np.square(rows.units, dtype=float)) * centres.shape[1] / 12
    survey = Survey(len(weights), float(error), float(noise))
    return [RegionRows(rows, weights, centres.copy(), bounds, firsts)], survey
