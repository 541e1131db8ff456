"""Some rows in one task, with codes that it may change."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.capacity import Candidates, cheapest
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Quantizer, require_euclidean
from dvq.storage.model import StoredModel


class Coder(NamedTuple):
    quantizer: Quantizer
    model: StoredModel
    distortion: Distortion

    @property
    def alphabets(self) -> tuple[int, ...]:
        return self.quantizer.alphabets(self.model)

    def encode(self, batch: Batch) -> NDArray:
        """What the model gives each row on its own, (n, s)."""
        require_euclidean(batch, "balanced or unique codes")
        dtype = self.quantizer.code_type(self.model)
        if not len(batch.rows):
            return np.empty((0, len(self.alphabets)), dtype)
        return self.quantizer.encode(self.model, self.distortion, batch).astype(dtype)


class CodedSet(NamedTuple):
    coder: Coder
    rows: NDArray  # (n, d), in the search space
    codes: NDArray  # (n, s)

    def candidates(
        self, at: int, rows: NDArray, count: int, prices: NDArray | None = None, among: NDArray | None = None
    ) -> Candidates:
        """For some rows, the `count` best values of symbol `at` `among` some, given their other symbols.

        `prices` are added to the model's own.
        """
        (quantizer, model, distortion), batch = self.coder, Batch(self.rows).take(rows)
        left, codebook, own = quantizer.choice(model, distortion, batch, self.codes[rows], at)
        prices = np.zeros(len(codebook)) + sum(each for each in (own, prices) if each is not None)
        return cheapest(left, codebook, count, prices, among)
