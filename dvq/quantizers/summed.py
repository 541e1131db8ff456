"""What the quantizers share whose code stands for a sum of codewords of the full width."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.additive import (
    MOST_UNKNOWNS,
    AdditiveStatistics,
    additive_statistics,
    nudge,
    refit,
    sum_codewords,
)
from dvq.design.averaging import shuffled_sample
from dvq.design.loop import Design, Fit, minimize
from dvq.design.options import Options
from dvq.engine import Run
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import distortion_of, require_euclidean
from dvq.quantizers.books import BUDGETS, Books, whole_passes
from dvq.quantizers.flat import prices_of
from dvq.storage.model import StoredModel

Encoder = Callable[[NDArray], NDArray]  # From rows (n, d) to codes (n, m).

MOST_BOOKS = 256  # A search's cost grows as their square, so more is surely a slip.
# An encoder's tables cost as much as a few thousand rows, so a model keeps them.
_ENCODERS: WeakKeyDictionary[StoredModel, Encoder] = WeakKeyDictionary()


@dataclass(frozen=True)
class Summed(Books):
    @abstractmethod
    def encoder(self, books: NDArray, prices: NDArray | None = None) -> Encoder:
        """The search of books (m, k, d)."""

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        require_euclidean(batch, f"{self.name} codes")
        if model not in _ENCODERS:
            _ENCODERS[model] = self.encoder(model.codebook, prices_of(model))
        return _ENCODERS[model](batch.rows)

    def decode(self, model: StoredModel, codes: NDArray) -> NDArray:
        return distortion_of(model).inverse(sum_codewords(model.codebook, codes))

    def sample(self, data: Dataset, options: Options) -> Batch:
        batch = shuffled_sample(data, BUDGETS[options.effort].sample_size(self.k), options.seed)
        require_euclidean(batch, f"{self.name} codes")
        return batch

    def refined(
        self, data: Dataset, books: NDArray, options: Options, run: Run, most: int | None = None
    ) -> Fit[Design]:
        """Encode the whole set and refit all books together, in turn."""
        joint = books.shape[0] * books.shape[1] <= MOST_UNKNOWNS

        def statistics(design: Design) -> CellStatistics:
            return data.total(partial(_statistics, quantizer=self, books=design["codebook"], pairs=joint))

        def solve(design: Design, cells: CellStatistics, _: int) -> Design:
            books = design["codebook"]
            return {"codebook": refit(books, cells)[0] if joint else nudge(books, cells)}

        return minimize(
            run, "refit", Design(codebook=books), statistics, solve, whole_passes(options, most=most)
        )


def _statistics(batch: Batch, quantizer: Summed, books: NDArray, pairs: bool) -> AdditiveStatistics:
    return additive_statistics(batch, quantizer.encoder(books)(batch.rows), books, pairs)
