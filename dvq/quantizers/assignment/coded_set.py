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

    def last_costs(self, rows: NDArray) -> NDArray:
        """What each value of the last symbol costs some rows, (n, k), but for a constant in each row."""
        (quantizer, model, distortion), at = self.coder, self.codes.shape[1] - 1
        left, codebook, own = quantizer.choice(
            model, distortion, Batch(self.rows[rows]), self.codes[rows], at
        )
        words = codebook - (origin := codebook.mean(axis=0, dtype=np.float64))
        costs = (left.rows - origin) @ (-2 * words.T)
        costs += np.square(words).sum(axis=1) + (0 if own is None else own)
        return np.asarray(costs)
