"""A fixed weight matrix of the user's."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.errors import InputError
from dvq.kernels.linear import multiply
from dvq.measures.base import Measure, Stage


def symmetric(matrices: NDArray, name: str) -> NDArray:
    """Matrices (..., d, d) without the lack of symmetry that rounding leaves. More than that is refused."""
    mirrored = np.swapaxes(matrices, -1, -2)
    if (np.abs(matrices - mirrored) > 1e-5 * np.abs(matrices).max((-1, -2), keepdims=True)).any():
        raise InputError(f"{name} must be symmetric and positive definite, but is not symmetric")
    return (matrices + mirrored) / 2


@dataclass(frozen=True, eq=False)
class Matrix(Measure):
    """d = (x − y)ᵀ W (x − y), with `values` W (d, d) or its diagonal (d,).

    A is the symmetric root of W, which keeps each component tied to its pixel under pixel weights.
    """

    values: NDArray = field(repr=False)  # `check` makes an array of whatever was given.

    stage = Stage.MATRIX

    def check(self) -> None:
        values, d = np.asarray(self.values, object), self.width
        try:
            values = values.astype(np.float64)
        except (TypeError, ValueError):
            values = np.zeros(())
        if not values.ndim:
            raise InputError(
                f"a measure must be a name, a matrix of real numbers or a function, not {self.values!r:.80}"
            )
        if values.shape not in ((d,), (d, d)):
            raise InputError(
                f"the weight matrix must be {d} x {d}, as vectors are {d} wide, not {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError("the weight matrix holds NaN or infinity")
        if values.ndim == 2 and np.count_nonzero(values) == np.count_nonzero(values.diagonal()):
            values = values.diagonal().copy()
        if values.ndim == 2:
            values = symmetric(values, "the weight matrix")
        strengths, axes = np.linalg.eigh(values) if values.ndim == 2 else (values, None)
        # Below this, an eigenvalue cannot be told from the rounding error of a singular matrix.
        floor = 0 if axes is None else max(strengths.max(), 0) * d * np.finfo(np.float64).eps
        if strengths.min() <= floor:
            raise InputError(
                f"the weight matrix is not positive definite: its eigenvalues run from {strengths.min():.3g} "
                f"to {strengths.max():.3g}"
            )
        self.put("values", values)
        self.put(
            "_roots", [strengths**p if axes is None else axes * strengths**p @ axes.T for p in (0.5, -0.5)]
        )

    @property
    def is_neutral(self) -> bool:
        return self.values.ndim == 1 and bool((self.values == 1).all())

    def __str__(self) -> str:
        return "matrix"

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        # Extreme weights could take float32 rows out of their range.
        moderate = 1e-20 < self.values.max() < 1e20
        return self._times(np.array(rows, dtype if moderate else np.float64, order="C"), 0)

    def inverse(self, rows: NDArray) -> NDArray:
        return self._times(np.array(rows, np.float64, order="C"), 1)

    def fixed_weights(self, rows: NDArray) -> NDArray:
        return self.values if self.values.ndim == 1 else self.values.diagonal()

    def _times(self, rows: NDArray, which: int) -> NDArray:
        root = vars(self)["_roots"][which]
        if root.ndim == 1:
            rows *= root
        else:
            multiply(rows, root)
        return rows
