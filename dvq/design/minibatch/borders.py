"""What regions trade when they meet: the codewords near their borders, and their rows' sums for those.

Between meetings a foreign codeword stands still, and its owner repeats the last pull of the foreign rows in
its cell: a control variate, as in SCAFFOLD (arXiv 1910.06378). Vectors travel as bytes, relative to the
centre of their home group.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.averages import Cells
from dvq.design.minibatch.lists import BLOCK, Lists, Seen, margins_of, scores_of, whole_tiles
from dvq.design.minibatch.pilot import Atlas
from dvq.design.minibatch.sums import BatchStatistics
from dvq.kernels.forms import frozen
from dvq.kernels.search.rounded import middle_of
from dvq.kernels.sums.batches import COLUMNS, COUNT, ERROR, MASS, SQUARES, UTILITY, TouchedCells, add_rows

# A group looks as far as this share of its own list's extras. Foreign codewords then about double the list.
_REACH = 0.8
_MOST_GROWTH = 3  # Of a list, by foreign codewords. If its own region cannot fill it, all seem near.
_LEAST_EXTRAS = 12  # So that rounding a list to whole tiles cuts none of the codewords at home.
# As a codeword follows the foreign rows' pull, that weakens by this share of the way. With 1, codewords at a
# border hardly move, though in truth their cells go with them. With 0, they overshoot.
_STIFFNESS = 0.2
_LEAST_SHARE = 0.25  # Fewer of its rows say too little of a cell's spread to be scaled up further.
_LEAST_OWN = 0.05  # Of a cell's mass. Its own rows' part is a difference of two noisy averages.


class Bytes(NamedTuple):
    """Vectors, each as a unit and a signed byte for each component."""

    values: NDArray  # (n, d) int8
    units: NDArray  # (n, 1) float32

    @classmethod
    def of(cls, vectors: NDArray) -> "Bytes":
        units = np.maximum(np.abs(vectors).max(axis=1, keepdims=True) / np.float32(127), np.float32(1e-30))
        return cls(np.rint(vectors / units).astype(np.int8), units)

    def take(self, picks: NDArray) -> "Bytes":
        return Bytes(self.values[picks], self.units[picks])

    @property
    def vectors(self) -> NDArray:
        return np.asarray(self.values * self.units)


class BorderWords(NamedTuple):
    """Some codewords of one region, for another."""

    cells: NDArray  # (n,) int32: their numbers in their own region
    homes: NDArray  # (n,) int16
    offsets: Bytes  # from their homes' centres


class BorderSums(NamedTuple):
    """The rows of one region that chose some codewords of another, as in one step."""

    cells: NDArray  # (n,) int32
    homes: NDArray  # (n,) int16
    centroids: Bytes  # from the centres of the codewords' homes
    totals: NDArray  # (n, SQUARES) float32: count, mass, error and utility


class ForeignRows(NamedTuple):
    """For each cell of a region, the rows that other regions have in it."""

    totals: NDArray  # (k, COLUMNS)
    targets: NDArray  # (k, d) float32: where their pull would end

    def own_shares(self, cells: Cells) -> NDArray:
        """How much of each cell's mass the region's own rows have."""
        return np.asarray(1 - self.totals[:, MASS] / np.maximum(cells.mass, 1e-30)).clip(_LEAST_SHARE, 1)

    def after_moves(self, cells: Cells, numbers: NDArray) -> "ForeignRows":
        """For cells that had these `numbers`. Of one that has just been split, nothing is known."""
        return ForeignRows(self.totals[numbers] * (cells.age > 0)[:, None], self.targets[numbers])

    def sums(self, means: NDArray) -> TouchedCells:
        """Their part in one step."""
        residuals = self.targets - means
        residuals *= (_STIFFNESS * self.totals[:, MASS, None]).astype(np.float32)
        return TouchedCells(np.arange(len(means), dtype=np.int32), self.totals, residuals, residuals[:0])


def reach_of(centres: NDArray, codebook: NDArray, lists: Lists) -> NDArray:
    """The margin up to which each group looks at foreign codewords, (g,) float32, given its own list."""
    homes = np.minimum(lists.homes, np.diff(lists.ends) - 1)
    places = lists.ends[:-1] + homes + (_REACH * (np.diff(lists.ends) - 1 - homes)).astype(int)
    return margins_of(centres, codebook[lists.lists[places]]).diagonal().copy()


def border_words(atlas: Atlas, region: int, codebook: NDArray, reach: NDArray) -> list[BorderWords]:
    """For each region, those of these codewords that lie within the reach of one of its groups."""
    homes, wanted = [], []
    for at in range(0, len(codebook), BLOCK):
        margins = margins_of(atlas.centres, codebook[at : at + BLOCK])
        near = margins <= reach[:, None]
        homes.append((margins == 0).argmax(axis=0).astype(np.int16))
        wanted.append([near[a:b].any(axis=0) for a, b in pairwise(atlas.firsts)])
    home, asked = np.concatenate(homes), np.concatenate(wanted, axis=1)
    asked[region] = False
    offsets = Bytes.of(codebook - atlas.centres[home])
    return [BorderWords(x.astype(np.int32), home[x], offsets.take(x)) for x in map(np.flatnonzero, asked)]


class Border:
    """The foreign codewords of one region during a round, and its rows' sums for them."""

    def __init__(self, atlas: Atlas, received: Sequence[BorderWords], k: int) -> None:
        self._ends = np.cumsum([0, *(len(each.cells) for each in received)])
        self._cells = np.concatenate([each.cells for each in received])
        self._homes = np.concatenate([each.homes for each in received])
        self._centres = atlas.centres
        self.words = np.concatenate([each.offsets.vectors for each in received])
        self.words += atlas.centres[self._homes]
        # The search numbers these codewords after the region's own k.
        self._k, (count, d) = k, self.words.shape
        self._totals, self._residuals = np.zeros((COLUMNS, k + count)), np.zeros((k + count, d), np.float32)
        self._steps, self._buffers = 0, dict[str, NDArray]()

    def appended(self, name: str, own: NDArray) -> NDArray:
        """An array (k, d), followed by the foreign codewords. The next of its name reuses the memory."""
        if name not in self._buffers:
            self._buffers[name] = np.concatenate([own, self.words])
        self._buffers[name][: self._k] = own
        return self._buffers[name]

    def seen(self, region: int, lists: Lists) -> Seen:
        return Seen(self.words, int(self._ends[region]), lists)

    def add(self, statistics: BatchStatistics) -> None:
        """Note one step's sums for the foreign codewords."""
        self._totals += statistics.totals
        self._steps, ones = self._steps + 1, frozen(np.ones(statistics.k), np.float32)
        for piece in statistics.pieces:
            touched = frozen(piece.cells, np.int32), frozen(piece.residuals, np.float32)
            add_rows(self._residuals, *touched, ones, self._k, statistics.k)

    def widened(self, centres: NDArray, codebook: NDArray, own: Lists, reach: NDArray) -> Lists:
        """Lists of all the codewords within reach, given those of the region's own."""
        if not len(self.words):
            return own
        middle = middle_of(centres)
        homes = self._centres[self._homes] - middle
        at_home = np.einsum("ij,ij->i", homes, homes / 2 - (self.words - middle))
        scores, margins = scores_of(centres, self.words, middle) - at_home, margins_of(centres, codebook)
        lengths, lists = np.diff(own.ends), []
        for group, listed in enumerate(np.split(own.lists, own.ends[1:-1])):
            foreign = np.flatnonzero(scores[group] <= reach[group])
            # The region's own codewords at home stay in front.
            keys = np.append(margins[group, listed], scores[group, foreign].clip(np.finfo(np.float32).tiny))
            within = np.minimum(np.count_nonzero(keys <= reach[group]), _MOST_GROWTH * lengths[group])
            order = np.argsort(keys, kind="stable")[
                : whole_tiles(np.maximum(within, own.homes[group] + _LEAST_EXTRAS))
            ]
            lists.append(np.append(listed, len(codebook) + foreign)[order])
        return Lists(np.concatenate(lists).astype(np.int32), np.cumsum([0, *map(len, lists)]), own.homes)

    def sums(self) -> list[BorderSums]:
        """For each region, the mean of the steps' sums for its codewords."""
        totals, residuals, steps = self._totals[:, self._k :], self._residuals[self._k :], self._steps
        touched = np.flatnonzero(totals[MASS] > 0)
        homes, totals = self._homes[touched], totals[:SQUARES, touched]
        offsets = self.words[touched] - self._centres[homes]
        offsets += residuals[touched] / totals[MASS, :, None].astype(np.float32)
        cells, centroids, means = (
            self._cells[touched],
            Bytes.of(offsets),
            (totals.T / steps).astype(np.float32),
        )
        spans = (np.arange(*span) for span in pairwise(touched.searchsorted(self._ends)))
        return [BorderSums(cells[x], homes[x], centroids.take(x), means[x]) for x in spans]


def absorbed(
    cells: Cells,
    sent: NDArray,
    before: ForeignRows | None,
    received: Sequence[BorderSums],
    centres: NDArray,
    share: float,
) -> tuple[Cells, ForeignRows]:
    """Cells whose foreign rows are replaced. The new sums have this `share` in those, and the old the rest.

    `sent` are the centroids as they were when the other regions got their codewords.
    """
    origins = sent + np.float32(_STIFFNESS) * (cells.means - sent)
    k, ones = len(cells.mass), frozen(np.ones(len(cells.mass)), np.float32)
    totals, residuals = np.zeros((k, COLUMNS)), np.zeros_like(cells.means)
    for sums in received:
        gaps = sums.centroids.vectors + (centres[sums.homes] - origins[sums.cells])
        gaps *= sums.totals[:, MASS, None]
        totals[sums.cells, :SQUARES] += sums.totals
        add_rows(residuals, frozen(sums.cells, np.int32), frozen(gaps, np.float32), ones, 0, k)
    old_totals, old_residuals = np.zeros_like(totals), np.zeros_like(residuals)
    if before is not None:
        old_totals, old_residuals = before.totals, before.sums(cells.means).residuals
        totals = old_totals + share * (totals - old_totals)
        residuals = old_residuals + np.float32(share) * (residuals - old_residuals)
    change = totals - old_totals
    mass = np.maximum(cells.mass - old_totals[:, MASS], _LEAST_OWN * cells.mass) + totals[:, MASS]

    def over(sums: NDArray, weights: NDArray) -> NDArray:
        return np.asarray(
            cells.means + sums / np.where(weights > 1e-30, weights, np.inf)[:, None].astype("f4")
        )

    return cells._replace(
        means=over(residuals - old_residuals, mass),
        mass=mass,
        utility=cells.utility + change[:, UTILITY],
        scatter=(cells.scatter + change[:, [COUNT, ERROR]]).clip(0),
    ), ForeignRows(totals, over(residuals, _STIFFNESS * totals[:, MASS]))
