"""What a quantizer makes of a cube: a map of its labels, and the mean vector of each cell."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dvq.datasets.numbered import each_batch
from dvq.engine import Run
from dvq.measures import Batch, Distortion
from dvq.readers.base import VectorSource
from dvq.readers.cubes.grid import Grid
from dvq.readers.reading import Components
from dvq.schemes import quantizer_of
from dvq.storage.model import StoredModel

_LONGEST_SIDE = 1200  # of a map, in points: about as many as a page has pixels


class CubeCells(NamedTuple):
    """Cells are those of a code's first symbol."""

    grid: Grid
    components: Components
    steps: tuple[int, ...]  # The map has every so many points of each dimension, from the first.
    labels: NDArray  # on those points; -1 where masked
    counts: NDArray  # (k,)
    means: NDArray  # (k, d), in the data's units; NaN for an empty cell


def _steps(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The last two dimensions that have a length are thinned, and the others show only their first point."""
    drawn = [axis for axis, size in enumerate(shape) if size > 1][-2:]
    return tuple(
        math.ceil(size / _LONGEST_SIDE) if axis in drawn else size for axis, size in enumerate(shape)
    )


class _CubeTask(NamedTuple):
    model: StoredModel
    distortion: Distortion
    shape: tuple[int, ...]


def _survey(batch: Batch, numbers: NDArray, task: _CubeTask) -> tuple[NDArray, ...] | None:
    """Each cell's count and sum; and the places (dimensions, m) on the map of some rows, with their cells."""
    if not (n := len(batch.rows)):
        return None
    quantizer = quantizer_of(task.model)
    cells = quantizer.encode(task.model, task.distortion, task.distortion.vectors(batch.rows))[:, 0]
    members = csr_array((np.ones(n), (cells, np.arange(n))), (quantizer.alphabets(task.model)[0], n))
    places, rest = np.divmod(np.unravel_index(numbers, task.shape), np.array(_steps(task.shape))[:, None])
    drawn = ~rest.any(axis=0)
    return members.sum(axis=1), members @ batch.rows.astype(np.float64), places[:, drawn], cells[drawn]


def cube_cells(model: StoredModel, distortion: Distortion, source: VectorSource, run: Run) -> CubeCells:
    """One pass, whose memory does not grow with the cube."""
    assert source.grid is not None
    (_, width), shape, k = source.shape, source.grid.shape, quantizer_of(model).alphabets(model)[0]
    steps, counts, sums = _steps(shape), np.zeros(k), np.zeros((k, width))
    labels = np.full([math.ceil(size / step) for size, step in zip(shape, steps, strict=True)], -1, np.int32)
    plain, task = Distortion.parse(None, width), _CubeTask(model, distortion, shape)
    for count, total, places, cells in filter(None, each_batch(run, "map", source, plain, _survey, task)):
        counts, sums, labels[tuple(places)] = counts + count, sums + total, cells
    means = source.components.with_masked(sums / np.where(counts > 0, counts, np.nan)[:, None])
    return CubeCells(source.grid, source.components, steps, labels, counts.astype(np.int64), means)
