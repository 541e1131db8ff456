"""The stages of the JPEG cascade on a frame's planes, in stacks of overlapping tiles or of their strips."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.jpeg.bitstream.tables import coarseness
from dvq.jpeg.restore.stages import Filter
from dvq.jpeg.restore.tiles import Tiles, Workspace
from dvq.kernels.pictures.quadtree.blocks import MARGIN
from dvq.kernels.pictures.quadtree.layouts import cut_stack, paste_stack, restack

# The next three are part of the format: the stages reach further than the halo, so the tiles show.
HALO, _TILE = 8, 256  # Tiles overlap by the halo.
_JPEG_STEP = 3.0  # The cascade takes a frame for a JPEG file whose steps are this many times the frame's.
_NO_INDICES = np.zeros((0, 0, 0), np.float32)
_LEAST_STRIP = 24  # Rows. Lower strips lose more by their overlap than threads gain by sharing them.
_LAST_TILES = 16  # Of a picture. They go in small groups, since no other work is left to fill the threads.

Filters = Sequence[tuple[Filter, NDArray]]  # Each with its weights.


class Group(NamedTuple):
    """The 1, 2, 4 or 8 tiles that share a stack. Fewer than eight are cut into strips, to fill its lanes."""

    shape: tuple[int, int]  # Of a tile with its halo.
    corners: tuple[tuple[int, int], ...]  # In the plane.

    @property
    def rows(self) -> tuple[int, int]:
        """The range of the plane's rows that holds all tiles, less their halos."""
        return self.corners[0][0] + HALO, self.corners[-1][0] + self.shape[0] - HALO


class Strips(NamedTuple):
    """How each tile of a group is cut: lane i holds strip i // n of tile i % n."""

    height: int
    tops: tuple[int, ...]  # In the tile.
    reach: int  # So many rows at a cut are only there as the surroundings of the others.

    @property
    def bounds(self) -> list[int]:
        """The tile's rows between which each strip has the bits of the whole tile."""
        return [0, *(top + self.reach for top in self.tops[1:]), self.tops[-1] + self.height]


def tile_corners(planes: NDArray) -> tuple[tuple[int, int], list[tuple[int, int]]]:
    """The shape and the corners of the tiles that cover planes, with their halos, from the top down."""
    height, width = planes.shape[1], planes.shape[2] - MARGIN
    down, across = -(-height // _TILE), -(-width // _TILE)
    while down * across < 8:
        down, across = (2 * down, across) if height * across >= width * down else (down, 2 * across)
    h, w = -(-height // (8 * down)) * 8, -(-width // (8 * across)) * 8
    corners = product(range(-HALO, height - HALO, h), range(-HALO, width - HALO, w))
    return (h + 2 * HALO, w + 2 * HALO), list(corners)


def groups_of(planes: NDArray, threads: int) -> list[Group]:
    """Whole tiles take the least work, but a small group can start sooner and ends sooner."""
    (shape, corners), groups, first = tile_corners(planes), list[Group](), 0
    while left := len(corners) - first:
        size = 8
        if threads > 1 and left <= _LAST_TILES:
            size = next((n for n in (2, 4) if shape[0] - 2 * HALO >= _LEAST_STRIP * 8 // n), 8)
        size = min(size, 1 << left.bit_length() - 1)
        groups.append(Group(shape, tuple(corners[first : first + size])))
        first += size
    return groups


@lru_cache(256)
def _strips(tile: int, count: int, stage: Filter) -> Strips:
    """The lowest strips with which a stage can do a tile of this height."""
    for height in range(tile % stage.period, tile, stage.period):
        gap = (height - 2 * stage.reach) // stage.period * stage.period
        if gap > 0 and (count - 1) * gap + height >= tile:
            return Strips(height, tuple(min(n * gap, tile - height) for n in range(count)), stage.reach)
    return Strips(tile, (0,) * count, 0)


@lru_cache(256)
def _origins(before: Strips, after: Strips) -> NDArray:
    """What `restack` needs to turn one cut of a group into another."""
    tiles = 8 // len(after.tops)
    rows = np.arange(after.height)[:, None] + np.repeat(after.tops, tiles)
    strips = np.searchsorted(before.bounds, rows, "right") - 1
    return np.asarray(8 * (rows - np.take(before.tops, strips)) + tiles * strips + np.arange(8) % tiles)


def stack_of(name: str, plane: NDArray, corners: NDArray, shape: tuple[int, int], room: Workspace) -> NDArray:
    cut_stack(plane, corners, stack := room.array(name, (*shape, 8)))
    return stack


@lru_cache(16)
def _noise(step: float) -> tuple[NDArray, NDArray]:
    steps = np.full((64, 8), _JPEG_STEP * step, np.float32)
    return steps, np.full(8, coarseness(steps[:, 0]), np.float32)


def tiles_of(stack: NDArray, guide: NDArray | None, step: float, plane: int, workspace: Workspace) -> Tiles:
    steps, noise = _noise(step)
    tiles = Tiles(stack, _NO_INDICES, steps, guide, workspace, plane)
    tiles.coarseness = noise
    return tiles


def apply_filters(
    filters: Filters,
    step: float,
    source: NDArray,
    luma: NDArray | None,
    out: NDArray,
    group: Group,
    room: Workspace,
) -> None:
    """Filter a group's tiles of the planes `source` into `out`. Chroma has `luma` for its guide.

    Each stage has strips of its own, so that they overlap by its reach alone.
    """
    (height, width), count = group.shape, len(group.corners)
    cuts, stacks = [_strips(height, 8 // count, stage) for stage, _ in filters], list[NDArray]()
    for (stage, weights), strips, before in zip(filters, cuts, [None, *cuts], strict=False):
        if strips.reach or strips != before:  # Whole tiles can stay where they are.
            shape = strips.height, width
            corners = np.array([(y + top, x) for top in strips.tops for y, x in group.corners])
            guide = None if luma is None else stack_of("guide", luma, corners, shape, room)
            earlier, stacks = stacks, [room.array(f"cut {n}", (*shape, 8)) for n in range(len(source))]
            for number, stack in enumerate(stacks):
                if before is None:
                    cut_stack(source[number], corners, stack)
                else:
                    restack(earlier[number], _origins(before, strips), stack)
        planes = [tiles_of(stack, guide, step, plane, room) for plane, stack in enumerate(stacks)]
        stage.apply_to_each(planes, weights)
        stacks = [tiles.pixels for tiles in planes]
    bounds = [min(max(row, HALO), height - HALO) for row in strips.bounds]
    kept = np.array(
        [(bounds[n] - top, bounds[n + 1] - top) for n, top in enumerate(strips.tops) for _ in range(count)]
    )
    for stack, plane in zip(stacks, out, strict=True):
        paste_stack(stack, corners, kept, HALO, plane)
