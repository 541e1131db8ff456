"""Cosine distance, for embeddings: only a vector's direction counts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.errors import InputError
from dvq.kernels.lengths import normalize
from dvq.measures.base import Measure, Stage


@dataclass(frozen=True, eq=False)
class Cosine(Measure):
    """Vectors and codewords have length 1, so that their squared distance is 2 · (1 − cosine).

    A row of zeros has no direction. It has no weight in a design, and is labelled as (1, ..., 1) is.
    """

    stage = Stage.LENGTH

    def check(self) -> None:
        if self.layout is not None:
            raise InputError(
                "the cosine measure is for plain vectors: it would discard each block's brightness. "
                "For pictures, the gain-shape scheme quantizes direction and length apart"
            )

    def check_company(self, others: list[Measure]) -> None:
        if any(other.name == "function" for other in others):
            raise InputError("the cosine measure cannot be composed with a weight function")

    def forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        result = np.array(rows, dtype, order="C")
        normalize(result)
        return result

    def constrain(self, codebook: NDArray) -> NDArray:
        return self.forward(codebook, np.result_type(codebook, np.float32))

    def weights(self, rows: NDArray, picture: NDArray | None) -> NDArray | None:
        has_direction = rows[:, 0] != 0  # Most rows need no further look.
        has_direction[~has_direction] = rows[~has_direction].any(axis=1)
        return None if has_direction.all() else has_direction.astype(np.float64)
