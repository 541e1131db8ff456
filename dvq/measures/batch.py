"""Vectors in the search space, with their weights."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.search.vectors import Vectors


class Batch(NamedTuple):
    """Rows z = A f(x), on which a measure is a weighted squared distance."""

    rows: NDArray  # (n, d)
    weights: NDArray | None = None  # (n,)
    pixel_weights: NDArray | None = None  # (n, d)
    matrices: NDArray | None = None  # (n, d, d); never together with pixel weights
    grids: tuple[tuple[int, int], ...] = ()  # The rows and columns of blocks of each picture in `rows`.

    @classmethod
    def join(cls, batches: Iterable["Batch"]) -> "Batch":
        """One batch with the rows of all. There must be at least one."""
        parts = list(batches)
        if len(parts) == 1:
            return parts[0]
        grids = tuple(grid for part in parts for grid in part.grids)
        parts = [part for part in parts if len(part.rows)] or parts[:1]
        if any(part.weights is not None for part in parts):
            parts = [p._replace(weights=np.ones(len(p.rows))) if p.weights is None else p for p in parts]
        columns = zip(*(part[:4] for part in parts), strict=True)
        rows, *weights = (None if arrays[0] is None else np.concatenate(arrays) for arrays in columns)
        return cls(rows, *weights, grids=grids)  # type: ignore[arg-type, misc]

    def take(self, picks: NDArray | slice) -> "Batch":
        """Some of the rows, with their weights."""
        pick = (lambda a: a[picks]) if isinstance(picks, slice) else (lambda a: a.take(picks, axis=0))
        return Batch(*(None if array is None else pick(array) for array in self[:4]))  # type: ignore[arg-type]

    def vectors(self, *, prune: bool = True) -> Vectors:
        """These rows, ready to search."""
        if self.matrices is None:
            return Vectors(self.rows, self.weights, self.pixel_weights, prune=prune)
        from dvq.kernels.search.quadratic import MatrixVectors

        return cast(Vectors, MatrixVectors(self.rows, self.weights, self.matrices))
