"""A dataset, rounded to bytes and regrouped so that like vectors lie on one worker.

A *group* is the cell of one of a few coarse centres. A *shard* is a partition that holds some whole groups.
"""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.dataset import Dataset
from dvq.design.labels import for_one_search
from dvq.design.partition import Partition
from dvq.design.sampling import SamplingWeights, luck_of
from dvq.engine import Partitions
from dvq.kernels.forms import all_frozen, compact, frozen
from dvq.kernels.search.approximate import ByteRows, padded, round_rows
from dvq.kernels.sums.batches import Groups

_LEAST_BYTES, _MOST_BYTES = 1 << 23, 1 << 27  # Of a shard.
_SHARDS = 8  # Where the data allows: enough for a laptop's cores.
# A row that costs this many times the mean is cut into lighter copies, so that every mini-batch sees it.
_COSTLY, _MOST_COPIES = 16, 64
MAX_DISTANCE = 1e24  # Squared. Sums of greater ones may overflow float32.


class Pilot(NamedTuple):
    """The groups' centres, and what a small sample says of them."""

    centres: NDArray  # (g, d)
    counts: NDArray  # (g,) vectors in each group
    error: float  # the weighted sum of squared distances from the centres


@dataclass
class Shard:
    """Some whole groups, from the number `first` on. The rows of each are in a random order."""

    first: int
    groups: Groups
    error: float  # The weighted sum of the squared distances from the centres.

    def __post_init__(self) -> None:
        self.groups = all_frozen(self.groups)

    def __reduce__(self) -> tuple[Any, ...]:
        # `values` is only a view, and must not travel as a copy.
        return _shard, (self.first, self.groups.rows, *self.groups[2:], self.error)

    def __sizeof__(self) -> int:
        return int(self.groups.values.nbytes + 16 * len(self.groups.weights))


def _shard(
    first: int, rows: ByteRows, weights: NDArray, centres: NDArray, bounds: NDArray, error: float
) -> Shard:
    return Shard(first, Groups(rows, rows.quads.view(np.int8), weights, centres, bounds), error)


class Shards(NamedTuple):
    """A sample on the workers. Its weights are those of the data, divided by `unit`."""

    partitions: Partitions
    centres: NDArray  # (g, d) float32
    sizes: NDArray  # (g,) rows in each group
    unit: float
    error: float  # as the pilot's; infinite if float32 cannot hold the data
    noise: float  # what the rounding adds to any weighted sum of squared distances


class _Piece(NamedTuple):
    rows: ByteRows
    weights: NDArray
    keys: NDArray  # int64: the group's number, 24 random bits, and 28 left free for the row's place
    error: float


def _cut(
    partition: Partition,
    pilot: Pilot,
    firsts: NDArray,
    rates: SamplingWeights,
    unit: float,
    usual: float,
    seed: int,
) -> list[_Piece]:
    batch, (_, d) = partition.batch, pilot.centres.shape
    rows, weights = compact(batch.rows), np.ones(len(batch.rows)) if batch.weights is None else batch.weights
    groups, errors = for_one_search(batch._replace(rows=rows), 1).nearest(pilot.centres)
    chances = np.minimum(rates.chances(weights, errors), 1)
    picks = np.flatnonzero(luck_of(partition, len(rows), seed, 3) < chances)
    weights = weights[picks] / chances[picks]
    costs = weights * errors[picks]
    copies = np.clip(
        costs / (_COSTLY * max(usual, costs.sum() / max(len(costs), 1))), 1, _MOST_COPIES
    ).astype(int)
    error = costs.sum() if errors[picks].max(initial=0) <= MAX_DISTANCE else np.inf
    picks, weights = picks.repeat(copies), (weights / copies / unit).astype(np.float32).repeat(copies)
    order = np.argsort(groups[picks].astype(np.uint16), kind="stable")
    picks, weights, groups = picks[order], weights[order], groups[picks[order]]
    luck = np.random.default_rng([seed, 4, partition.start]).integers(1 << 24, size=len(picks))
    keys = groups.astype(np.int64) << 52 | luck << 28
    rounded, cuts = _mapped_rows(len(picks), d), groups.searchsorted(firsts)
    round_rows(
        rows, picks, frozen(pilot.centres, np.float32), groups, np.zeros(padded(d), np.float32), rounded
    )
    return [
        _Piece(ByteRows(*(array[part] for array in rounded)), weights[part], keys[part], 0 if at else error)
        for at, part in enumerate(map(slice, cuts, cuts[1:]))
    ]


def _mapped_rows(n: int, d: int) -> ByteRows:
    """Rows whose memory goes back to the system with them. malloc would keep as much as the shards take."""
    memory = mmap.mmap(-1, max(n, 1) * padded(d), mmap.MAP_PRIVATE)
    quads = np.ndarray((n, padded(d) // 4), np.float32, memory)
    return ByteRows(quads, *np.empty((3, n), np.float32))


def _join(number: int, pieces: list[_Piece], centres: NDArray, firsts: NDArray) -> Shard:
    first, last = firsts[number : number + 2]
    keys = np.concatenate([piece.keys for piece in pieces])
    keys, places = np.sort(keys | np.arange(len(keys))), np.empty_like(keys)
    places[keys & (1 << 28) - 1] = np.arange(len(keys))
    rows, weights, at = ByteRows.empty(len(keys), centres.shape[1]), np.empty(len(keys), np.float32), 0
    for piece in pieces:
        for whole, part in zip((*rows, weights), (*piece.rows, piece.weights), strict=True):
            whole[places[at : at + len(part)]] = part
        at += len(piece.keys)
    bounds = keys.searchsorted(np.arange(first, last + 1) << 52)
    return _shard(
        int(first), rows, weights, centres[first:last].copy(), bounds, sum(each.error for each in pieces)
    )


def _survey(shard: Shard) -> tuple[NDArray, float, float]:
    data = shard.groups
    with np.errstate(all="ignore"):
        # Rounding leaves an error that is uniform over one unit, in each component.
        noise = np.sum(data.weights * np.square(data.rows.units, dtype=float)) * data.centres.shape[1] / 12
    return np.diff(data.bounds), shard.error, float(noise)


def _divided(pilot: Pilot, members: NDArray, parts: int) -> list[NDArray]:
    """Sets of near groups, with about as many rows each: cut again and again across the principal axis."""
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


@contextmanager
def sharded(data: Dataset, pilot: Pilot, size: int, seed: int) -> Iterator[Shards]:
    """About `size` vectors, as shards. If that is not all, costly vectors are the likelier to be drawn."""
    (count, weight), (g, d) = data.census, pilot.centres.shape
    nbytes = size * (padded(d) + 16)
    wanted = max(
        min(_SHARDS, 1 << max(nbytes // _LEAST_BYTES, 1).bit_length() - 1), -(-nbytes // _MOST_BYTES)
    )
    parts = _divided(pilot, np.arange(g), min(wanted, g))
    centres = pilot.centres[np.concatenate(parts)].astype(np.float32)
    firsts = np.cumsum([0, *map(len, parts)])
    rates = SamplingWeights.even(data, size / 2)._replace(c=size / 2 / pilot.error)
    cut = partial(
        _cut,
        pilot=pilot._replace(centres=centres),
        firsts=firsts,
        rates=rates if size < count else SamplingWeights(1),
        unit=weight / size,
        usual=pilot.error / size,
        seed=seed,
    )
    join = partial(_join, centres=centres, firsts=firsts)
    with data.shuffled(cut, join, len(parts)) as partitions:
        sizes, errors, noises = zip(*partitions.map(_survey), strict=True)
        unit = weight / size
        yield Shards(partitions, centres, np.concatenate(sizes), unit, sum(errors), unit * sum(noises))
