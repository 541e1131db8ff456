"""The stages of the JPEG cascade on a frame's planes, in stacks of eight overlapping tiles."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.jpeg.bitstream.tables import coarseness
from dvq.jpeg.restore.stages import Filter
from dvq.jpeg.restore.tiles import Tiles, Workspace
from dvq.kernels.pictures.quadtree.blocks import MARGIN
from dvq.kernels.pictures.quadtree.layouts import cut_stack, paste_stack

# The next three are part of the format: the stages reach further than the halo, so the tiles show.
HALO, _TILE = 8, 256  # Tiles overlap by the halo.
_JPEG_STEP = 3.0  # The cascade takes a frame for a JPEG file whose steps are this many times the frame's.
_NO_INDICES = np.zeros((0, 0, 0), np.float32)

Filters = Sequence[tuple[Filter, NDArray]]  # Each with its weights.


class Windows(NamedTuple):
    """What the lanes of a stack hold: tiles with their halos, or strips of them."""

    shape: tuple[int, int]
    corners: NDArray  # (8, 2), in the plane
    kept: NDArray  # (8, 2): the range of each lane's rows that it is there to compute
    lanes: int  # The rest repeat the last of these.

    @classmethod
    def of(cls, shape: tuple[int, int], lanes: list[tuple[int, int, int, int]]) -> "Windows":
        table = np.array([*lanes, *lanes[-1:] * (8 - len(lanes))])
        return cls(shape, table[:, :2].copy(), table[:, 2:].copy(), len(lanes))

    @property
    def rows(self) -> tuple[int, int]:
        """The range of the plane's rows that holds all lanes, less their halos."""
        return int(self.corners[:, 0].min()) + HALO, int(self.corners[:, 0].max()) + self.shape[0] - HALO


def tile_windows(planes: NDArray) -> list[Windows]:
    """The tiles that cover planes, from the top down."""
    height, width = planes.shape[1], planes.shape[2] - MARGIN
    down, across = -(-height // _TILE), -(-width // _TILE)
    # A lane that is left empty costs as much as a full one.
    while down * across < 8:
        down, across = (2 * down, across) if height * across >= width * down else (down, 2 * across)
    h, w = -(-height // (8 * down)) * 8, -(-width // (8 * across)) * 8
    corners = product(range(0, height, h), range(0, width, w))
    lanes = [(top - HALO, left - HALO, HALO, HALO + h) for top, left in corners]
    return [Windows.of((h + 2 * HALO, w + 2 * HALO), lanes[at : at + 8]) for at in range(0, len(lanes), 8)]


def _first_needed(row: int, filters: Filters) -> int:
    """The row from which a stack must hold a tile, for `filters` to give the tile's bits from `row` on."""
    period = max(stage.period for stage, _ in filters)
    return max(row - sum(stage.reach for stage, _ in filters), 0) // period * period


def _halved(tiles: Windows, filters: Filters) -> Iterator[Windows]:
    """The upper and the lower strips of tiles, unless each would need its whole tile."""
    (height, width), corners = tiles.shape, tiles.corners[: tiles.lanes].tolist()
    if not (start := _first_needed(height // 2, filters)):
        yield tiles
        return
    upper = [(top, left, HALO, height // 2) for top, left in corners]
    lower = [(top + start, left, height // 2 - start, height - HALO - start) for top, left in corners]
    for lanes in [upper + lower] if tiles.lanes <= 4 else [upper, lower]:
        yield Windows.of((height - start, width), lanes)


def shared_windows(planes: NDArray, filters: Filters, threads: int) -> list[Windows]:
    """`tile_windows`, with tiles halved where that fills empty lanes, or lets threads finish together."""
    stacks, shared = tile_windows(planes), list[Windows]()
    for after, tiles in zip(range(len(stacks))[::-1], stacks, strict=True):
        is_halved = tiles.lanes <= 4 or (threads > 1 and after < threads)
        shared += _halved(tiles, filters) if is_halved else [tiles]
    return sorted(shared, key=lambda windows: windows.rows)


def stack_of(name: str, plane: NDArray, windows: Windows, workspace: Workspace) -> NDArray:
    cut_stack(plane, windows.corners, stack := workspace.array(name, (*windows.shape, 8)))
    return stack


def tiles_of(stack: NDArray, guide: NDArray | None, step: float, plane: int, workspace: Workspace) -> Tiles:
    steps = np.full((64, 8), _JPEG_STEP * step, np.float32)
    tiles = Tiles(stack, _NO_INDICES, steps, guide, workspace, plane)
    tiles.coarseness = np.full(8, coarseness(steps[:, 0]), np.float32)  # All lanes have the same.
    return tiles


def apply_filters(
    filters: Filters,
    step: float,
    source: NDArray,
    luma: NDArray | None,
    out: NDArray,
    windows: Windows,
    workspace: Workspace,
) -> None:
    """Filter some windows of the planes `source` into `out`. Chroma has `luma` for its guide."""
    guide = None if luma is None else stack_of("guide", luma, windows, workspace)
    stacks = [stack_of(f"even {number}", plane, windows, workspace) for number, plane in enumerate(source)]
    first, last, top = int(windows.kept.min()), int(windows.kept.max()), 0
    for number, (stage, weights) in enumerate(filters):
        # A strip sheds the rows that only earlier stages needed.
        start = _first_needed(first, filters[number:])
        end = last + sum(later.reach for later, _ in filters[number:])
        part = None if guide is None else guide[start:end]
        planes = [
            tiles_of(stack[start - top : end - top], part, step, plane, workspace)
            for plane, stack in enumerate(stacks)
        ]
        stage.apply_to_each(planes, weights)
        stacks, top = [tiles.pixels for tiles in planes], start
    for stack, plane in zip(stacks, out, strict=True):
        paste_stack(stack, windows.corners + np.array([top, 0]), windows.kept - top, HALO, plane)
