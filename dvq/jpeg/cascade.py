"""Run the cascade over whole planes, eight overlapping tiles at a time, so that its memory is bounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dvq.jpeg.additive import Codebooks
from dvq.jpeg.coefficients import Component
from dvq.jpeg.stages import DOUBLE, HALO, STAGES, Tiles, double_stack, to_stack
from dvq.kernels.jpeg.lanes import separate

# The longest side of a tile, in blocks.
_TILE = 48
# Mirroring a block negates its odd frequencies.
_DOWN_SIGNS, _ACROSS_SIGNS = (1 - 2 * (part % 2) for part in np.divmod(np.arange(64, dtype=np.int16), 8))


@dataclass(frozen=True, eq=False)
class PlaneDecoder:
    """All that restores one kind of plane, luma or chroma."""

    codebooks: Codebooks
    stages: tuple[tuple[str, np.ndarray], ...] = ()  # names and weights, in order

    def refine(self, indices: np.ndarray, steps: np.ndarray, guide: np.ndarray | None) -> Tiles:
        """Take eight tiles through every stage that keeps their size. See `Tiles.decode`."""
        tiles = Tiles.decode(self.codebooks, indices, steps, guide)
        for name, weights in self.stages:
            if name != DOUBLE:
                STAGES[name].apply(tiles, weights)
        return tiles

    def restore(
        self, components: Sequence[Component], luma: np.ndarray | None = None, span: tuple[int, int] = (1, 1)
    ) -> list[np.ndarray]:
        """Components of one size as float32 planes of whole blocks.

        Chroma is guided by the restored `luma`, of which each sample spans (across, down) pixels. If
        `doubles(span)`, the planes come back at luma's resolution.
        """
        rows, columns, _ = components[0].indices.shape
        height, width, corners = _layout(rows, columns)
        across, down = (8 * span[0], 8 * span[1]) if self.doubles(span) else (8, 8)
        planes = [np.empty((down * rows, across * columns), np.float32) for _ in components]
        for first in range(0, len(corners), 8):
            group = corners[first : first + 8]
            windows = [(top - HALO, left - HALO, height + 2 * HALO, width + 2 * HALO) for top, left in group]
            guides = [] if luma is None else _guides(luma, windows, span)
            for component, plane in zip(components, planes, strict=True):
                indices = np.zeros((8, *windows[0][2:], 64), np.int16)
                for lane, window in enumerate(windows):
                    _cut_blocks(component.indices, window, indices[lane])
                stack = self.refine(
                    indices, np.tile(component.table, (8, 1)), next(iter(guides), None)
                ).pixels
                if self.doubles(span):
                    for guide, fine in zip(guides, guides[1:], strict=False):
                        stack = double_stack(stack, guide, fine, dict(self.stages)[DOUBLE])
                tiles = np.empty((8, *stack.shape[:2]), np.float32)
                separate(stack.reshape(-1, 8), tiles.reshape(8, -1))
                for tile, (top, left) in zip(tiles, group, strict=False):
                    target = plane[down * top :, across * left :][: down * height, : across * width]
                    np.add(tile[down * HALO :, across * HALO :][*map(slice, target.shape)], 128, out=target)
        return planes

    def doubles(self, span: tuple[int, int]) -> bool:
        return max(span) == 2 and DOUBLE in dict(self.stages)


def _layout(rows: int, columns: int) -> tuple[int, int, list[tuple[int, int]]]:
    """The height, the width and the corners of the tiles, in blocks, that cover a plane with least work."""

    def work(size: tuple[int, int]) -> int:
        tiles = -(-rows // size[0]) * -(-columns // size[1])
        return -(-tiles // 8) * (size[0] + 2 * HALO) * (size[1] + 2 * HALO)

    heights, widths = (range(1, min(side, _TILE) + 1) for side in (rows, columns))
    height, width = min(product(heights, widths), key=work)
    return height, width, list(product(range(0, rows, height), range(0, columns, width)))


def _mirror(start: int, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where `count` places from `start` lie in an axis that is mirrored at its ends, and which are mirrored."""
    places = np.arange(start, start + count) % (2 * size)
    return np.minimum(places, 2 * size - 1 - places), places >= size


def _cut_blocks(indices: np.ndarray, window: tuple[int, ...], out: np.ndarray) -> None:
    top, left, height, width = window
    rows, flipped_rows = _mirror(top, height, indices.shape[0])
    columns, flipped_columns = _mirror(left, width, indices.shape[1])
    np.take(indices.reshape(-1, 64), rows[:, None] * indices.shape[1] + columns, axis=0, out=out, mode="clip")
    out[flipped_rows] *= _DOWN_SIGNS
    out[:, flipped_columns] *= _ACROSS_SIGNS


def _guides(luma: np.ndarray, windows: Sequence[tuple[int, ...]], span: tuple[int, int]) -> list[np.ndarray]:
    """Stacks of luma over the windows: at chroma's resolution, then at its full height, then in full."""
    across, down = span
    height, width = 8 * down * windows[0][2], 8 * across * windows[0][3]
    tiles = np.zeros((8, height, width), np.float32)
    for tile, (top, left, _, _) in zip(tiles, windows, strict=False):
        rows, _ = _mirror(8 * down * top, height, luma.shape[0])
        columns, flipped = _mirror(8 * across * left, width, luma.shape[1])
        near = luma[rows, columns.min() : columns.max() + 1]
        tile[:] = near.take(columns - columns.min(), axis=1) if flipped.any() else near
    guides = [to_stack(tiles)]
    for axis, factor in ((1, across), (0, down)):
        if factor > 1:
            guides.insert(0, average(guides[0], factor, axis))
    return guides


def average(array: np.ndarray, factor: int, axis: int) -> np.ndarray:
    """The means of each `factor` samples along an axis."""
    parts = [array[(slice(None),) * axis + (slice(first, None, factor),)] for first in range(factor)]
    total = sum(parts[2:], parts[0] + parts[1]) if factor > 1 else array.copy()
    total *= np.float32(1 / factor)
    return total
