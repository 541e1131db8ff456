"""The serpentine scan, in which successive blocks are neighbours."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray


def snake(blocks: NDArray) -> NDArray:
    """Blocks (rows, columns, ...) with every second row reversed: into the scan, or out of it."""
    turned = blocks.copy()
    turned[1::2] = blocks[1::2, ::-1]
    return turned


def scanned(values: NDArray, grid: tuple[int, int]) -> NDArray:
    """The same for one picture's values (n, ...)."""
    return snake(values.reshape(*grid, *values.shape[1:])).reshape(values.shape)


def scans(grids: tuple[tuple[int, int], ...]) -> Iterator[NDArray]:
    """For each picture of a batch, its rows in the order of the scan."""
    start = 0
    for grid in grids:
        yield scanned(np.arange(start, start := start + grid[0] * grid[1]), grid)
