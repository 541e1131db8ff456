"""A data set on the workers, whose codes the driver holds and changes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.capacity import Candidates, cheapest
from dvq.design.dataset import Dataset
from dvq.design.partition import Partition
from dvq.measures import Distortion
from dvq.quantizers.base import Quantizer, require_euclidean
from dvq.storage.model import StoredModel


class _Question(NamedTuple):
    at: int  # Which symbol.
    wanted: int
    prices: NDArray | None  # Beside the model's own.
    among: NDArray | None  # The values that may be chosen.


class _Coder(NamedTuple):
    quantizer: Quantizer
    model: StoredModel
    distortion: Distortion


class CodedSet:
    """`codes` (n, s) starts as what the model gives each row on its own."""

    def __init__(self, data: Dataset, quantizer: Quantizer, model: StoredModel) -> None:
        self._data, self._coder = data, _Coder(quantizer, model, data.distortion)
        self.alphabets = quantizer.alphabets(model)
        self._starts, parts = zip(*data.reduce(_encoded, self._coder), strict=True)
        self._cuts = np.cumsum([0, *map(len, parts)])
        self.codes = np.concatenate(parts)

    def by_partition(self, codes: NDArray) -> dict[int, NDArray]:
        """An array with an item for each row, cut into partitions, under the number of each one's start."""
        return dict(zip(self._starts, np.split(codes, self._cuts[1:-1]), strict=True))

    def candidates(
        self, at: int, rows: NDArray, count: int, prices: NDArray | None = None, among: NDArray | None = None
    ) -> Candidates:
        """For `rows`, in rising order, the `count` best values of symbol `at`, given their other symbols."""
        parts = zip(
            self._starts, self._cuts, np.split(rows, rows.searchsorted(self._cuts[1:-1])), strict=False
        )
        asked = {start: ((part - first).astype(np.int32), self.codes[part]) for start, first, part in parts}
        answers = self._data.reduce(_candidates, self._coder, asked, _Question(at, count, prices, among))
        return Candidates(*map(np.concatenate, zip(*answers, strict=True)))


def _encoded(partition: Partition, coder: _Coder) -> list[tuple[int, NDArray]]:
    quantizer, model, distortion = coder
    require_euclidean(partition.batch, "balanced or unique codes")
    codes = quantizer.encode(model, distortion, partition.batch)
    return [(partition.start, codes.astype(quantizer.code_type(model)))]


def _candidates(
    partition: Partition, coder: _Coder, asked: dict[int, tuple[NDArray, NDArray]], question: _Question
) -> list[Candidates]:
    (rows, codes), (quantizer, model, distortion) = asked[partition.start], coder
    if not len(rows):
        return []
    left, codebook, prices = quantizer.choice(
        model, distortion, partition.batch.take(rows), codes, question.at
    )
    prices = np.zeros(len(codebook)) + sum(each for each in (prices, question.prices) if each is not None)
    return [cheapest(left, codebook, question.wanted, prices, question.among)]
