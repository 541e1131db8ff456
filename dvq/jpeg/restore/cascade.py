"""Run the cascade over whole planes, eight overlapping tiles at a time, so that its memory is bounded."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dvq.jpeg.bitstream.coefficients import Component
from dvq.jpeg.restore.additive import Codebooks
from dvq.jpeg.restore.stages import FOLLOW, HALO, STAGES, fit_lines
from dvq.jpeg.restore.subsampling import Span
from dvq.jpeg.restore.tiles import Tiles, Workspace
from dvq.kernels.jpeg.lanes import separate

# The longest side of a tile, in blocks.
_TILE = 48
# Mirroring a block negates its odd frequencies.
_DOWN_SIGNS, _ACROSS_SIGNS = (1 - 2 * (part % 2) for part in np.divmod(np.arange(64, dtype=np.int16), 8))
Window = tuple[int, int, int, int]  # top, left, height and width, in blocks


@dataclass(frozen=True, eq=False)
class PlaneDecoder:
    """All that restores one kind of plane, luma or chroma."""

    codebooks: Codebooks
    stages: tuple[tuple[str, np.ndarray], ...] = ()  # names and weights, in order

    def refine(
        self, indices: np.ndarray, steps: np.ndarray, guide: np.ndarray | None, workspace: Workspace
    ) -> Tiles:
        """Take eight tiles through every stage that gives pixels. See `Tiles.decode`."""
        tiles = Tiles.decode(self.codebooks, indices, steps, guide, workspace)
        for name, weights in self.stages:
            if name != FOLLOW:
                STAGES[name].apply(tiles, weights)
        return tiles

    def restore(
        self, component: Component, guide: np.ndarray | None = None, span: Span = (1, 1)
    ) -> np.ndarray:
        """A component as a float32 plane of whole blocks.

        Chroma's `guide` is the restored luma at the same size. If each of its samples has a `span` of several
        pixels, the result is two planes: the offsets and the slopes that give chroma from luma.
        """
        rows, columns, _ = component.indices.shape
        height, width, corners = _layout(rows, columns)
        follow = dict(self.stages).get(FOLLOW) if span != (1, 1) else None
        planes = np.empty((1 if follow is None else 2, 8 * rows, 8 * columns), np.float32)
        indices = np.zeros((8, height + 2 * HALO, width + 2 * HALO, 64), np.int16)
        workspace = Workspace()
        lanes = workspace.array("lanes", (8, 8 * indices.shape[1], 8 * indices.shape[2]))
        steps = np.tile(component.table, (8, 1))
        for first in range(0, len(corners), 8):
            group = corners[first : first + 8]
            for lane, (top, left) in enumerate(group):
                window = (top - HALO, left - HALO, height + 2 * HALO, width + 2 * HALO)
                _cut_blocks(component.indices, window, indices[lane])
                if guide is not None:
                    _cut_samples(guide, window, lanes[lane])
            tiles = self.refine(indices, steps, None if guide is None else lanes, workspace)
            stacks = [tiles.pixels] if follow is None else fit_lines(tiles, [span] * 8, follow)
            for plane, stack, level in zip(planes, stacks, (128, 0), strict=False):
                separate(stack.reshape(-1, 8), lanes.reshape(8, -1))
                for tile, (top, left) in zip(lanes, group, strict=False):
                    target = plane[8 * top :, 8 * left :][: 8 * height, : 8 * width]
                    np.add(tile[8 * HALO :, 8 * HALO :][*map(slice, target.shape)], level, out=target)
        return planes[0] if follow is None else planes


def _layout(rows: int, columns: int) -> tuple[int, int, list[tuple[int, int]]]:
    """The height, the width and the corners of the tiles, in blocks, that cover a plane with least work."""

    def work(size: tuple[int, int]) -> int:
        tiles = -(-rows // size[0]) * -(-columns // size[1])
        return -(-tiles // 8) * (size[0] + 2 * HALO) * (size[1] + 2 * HALO)

    heights, widths = (range(1, min(side, _TILE) + 1) for side in (rows, columns))
    height, width = min(product(heights, widths), key=work)
    return height, width, list(product(range(0, rows, height), range(0, columns, width)))


def _mirror(start: int, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where `count` places from `start` lie in an axis mirrored at its ends, and which are mirrored."""
    places = np.arange(start, start + count) % (2 * size)
    return np.minimum(places, 2 * size - 1 - places), places >= size


def _cut_blocks(indices: np.ndarray, window: Window, out: np.ndarray) -> None:
    top, left, height, width = window
    rows, flipped_rows = _mirror(top, height, indices.shape[0])
    columns, flipped_columns = _mirror(left, width, indices.shape[1])
    np.take(indices.reshape(-1, 64), rows[:, None] * indices.shape[1] + columns, axis=0, out=out, mode="clip")
    out[flipped_rows] *= _DOWN_SIGNS
    out[:, flipped_columns] *= _ACROSS_SIGNS


def _cut_samples(plane: np.ndarray, window: Window, out: np.ndarray) -> None:
    top, left, height, width = window
    rows, _ = _mirror(8 * top, 8 * height, plane.shape[0])
    columns, flipped = _mirror(8 * left, 8 * width, plane.shape[1])
    near = plane[rows, columns.min() : columns.max() + 1]
    out[:] = near.take(columns - columns.min(), axis=1) if flipped.any() else near
