"""Plain vector quantization: each vector becomes the index of its nearest codeword."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.design.lbg import design_codebook, warn_of_unused
from dvq.design.loop import Fit
from dvq.design.options import Options
from dvq.design.prices import PRICE, PricedDesign, balanced, entropy_constrained
from dvq.design.scattered import Scattered
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.measures.batch import for_one_search
from dvq.quantizers.base import Designed, check_balance, require_euclidean
from dvq.quantizers.flat import Flat, prices_of
from dvq.storage import schema
from dvq.storage.model import StoredModel
from dvq.types import Json

_PRICED = "balance or lambda"


@dataclass(frozen=True)
class Memoryless(Flat):
    """With `balance` or `lambda`, each codeword has a price, which is added to its distance."""

    balance: float | None = None
    multiplier: float | None = field(default=None, metadata={"key": "lambda"})

    takes_codebook = True
    balances = True

    def __post_init__(self) -> None:
        if self.balance is not None:
            check_balance(self.balance)
        if (value := self.multiplier) is None:
            return
        if not isinstance(value, int | float) or not 0 <= value < math.inf:
            raise InputError(
                f"memoryless: lambda must be a number of at least 0, not {value!r}: "
                "it is the squared distance that one bit is worth"
            )
        if self.balance is not None:
            raise InputError("balance evens the cells out, and lambda makes them uneven: give only one")

    @property
    def options(self) -> dict[str, Json]:
        # A plain model stores no options, so its fingerprint and its checkpoints are those of any version.
        return {key: value for key, value in super().options.items() if value is not None}

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        inverse, dimensions = data.distortion.inverse, schema.CODEBOOK_DIMENSIONS
        if self.options:
            priced = self._priced(data, options, run)
            arrays = {
                schema.CODEBOOK: (dimensions, inverse(priced["design"]["codebook"])),
                PRICE: (dimensions[:1], priced["design"][PRICE]),
            }
            return Designed(arrays, priced["distortion"], counts=priced["counts"])
        warn_of_unused(fit := design_codebook(data, self.k, options, run, run.only_writes))
        words = fit["design"]["codebook"]
        codebook = dimensions, words.mapped(inverse) if isinstance(words, Scattered) else inverse(words)
        return Designed(
            {schema.CODEBOOK: codebook}, fit["distortion"], fit.get("estimated", False), fit["counts"]
        )

    def _priced(self, data: Dataset, options: Options, run: Run) -> Fit[PricedDesign]:
        data.reduce(_check_measure)
        plain = run.stage("plain", lambda: design_codebook(data, self.k, options, run))["design"]["codebook"]
        if self.balance is not None:
            return balanced(data, plain, self.balance, options, run)
        assert self.multiplier is not None
        return entropy_constrained(data, plain, self.multiplier, options, run)

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        if self.options:
            require_euclidean(batch, _PRICED)
        return for_one_search(batch, self.k).labels(distortion.forward(model.codebook), prices_of(model))[
            :, None
        ]

    def training_symbols(self, model: StoredModel, distortion: Distortion, partition: Partition) -> NDArray:
        if self.options:
            return super().training_symbols(model, distortion, partition)
        return partition.labels(distortion.forward(model.codebook))[:, None]


def _check_measure(partition: Partition) -> int:
    require_euclidean(partition.take(np.zeros(0, np.intp)), _PRICED)
    return 0
