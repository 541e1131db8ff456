"""A user's function W(x)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dvq.errors import InputError
from dvq.measures.base import Measure
from dvq.measures.kinds.matrix import symmetric
from dvq.types import Json

_SHAPES = "a weight a row (n,), diagonals (n, d) or matrices (n, d, d)"


@dataclass(frozen=True, eq=False)
class Function(Measure):
    """`function` takes float64 rows (n, d) of the signal, and gives each its weight, diagonal or matrix.

    A model stores no code, so a stored one holds only the function's name.
    """

    function: Callable[[NDArray], ArrayLike] | str

    @property
    def label(self) -> str:
        function = self.function
        return (
            function if isinstance(function, str) else getattr(function, "__name__", type(function).__name__)
        )

    def settings(self) -> dict[str, Json]:
        return {"name": self.name, "function": self.label}

    def __str__(self) -> str:
        return f"function {self.label}"

    def weights(self, rows: NDArray, picture: NDArray | None) -> NDArray | None:
        if isinstance(self.function, str):
            raise InputError(
                f"this model was designed with the weight function {self.label}, and a model stores no code: "
                'give a measure again, either that function or one such as "mse"'
            )
        if not len(rows):
            return None
        (n, d), name = rows.shape, f"the result of the weight function {self.label}"
        weights = np.asarray(self.function(rows.astype(np.float64)))
        if weights.dtype.kind not in "biuf" or weights.shape not in ((n,), (n, d), (n, d, d)):
            raise InputError(
                f"{name} must be {_SHAPES}; for rows {rows.shape} it is {weights.dtype} {weights.shape}"
            )
        weights = weights.astype(np.float64, copy=False)
        if not np.isfinite(weights).all():
            raise InputError(f"{name} holds NaN or infinity")
        if weights.ndim == 3:
            # In pieces, for the checks make several copies.
            pieces = np.array_split(weights, 1 + weights.size // max(1 << 20, 2 * d * d))
            return np.concatenate([_positive_definite(symmetric(piece, name), name) for piece in pieces])
        largest = weights.reshape(n, -1).max(axis=1)
        if weights.min() < 0 or largest.min() == 0:
            raise InputError(
                f"{name} is not positive definite: a weight is negative, or a row's are all zero"
            )
        if weights.ndim == 2 and not 1e-30 < largest.min() <= largest.max() < 1e30:
            raise InputError(f"{name} must have each row's largest weight between 1e-30 and 1e30")
        return weights.astype(np.float32) if weights.ndim == 2 else weights


def _positive_definite(matrices: NDArray, name: str) -> NDArray:
    try:
        pivots = np.linalg.cholesky(matrices).diagonal(0, 1, 2) ** 2
    except np.linalg.LinAlgError:
        pivots = np.zeros(())
    # Rounding can leave a singular matrix with a tiny positive pivot.
    if not pivots.all() or (pivots <= 1e-14 * matrices.diagonal(0, 1, 2)).any():
        raise InputError(f"{name} holds a matrix that is not positive definite")
    return matrices
