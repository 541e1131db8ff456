"""What all quantizers share whose code is the index of one codeword."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dvq.design.prices import PRICE
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Choice, Quantizer
from dvq.storage.model import StoredModel


@dataclass(frozen=True)
class Flat(Quantizer):
    changes_symbols = True

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return (self.k,)

    def choice(
        self, model: StoredModel, distortion: Distortion, batch: Batch, codes: NDArray, at: int
    ) -> Choice:
        return Choice(batch, distortion.forward(model.codebook), prices_of(model))

    def decode(self, model: StoredModel, codes: NDArray) -> NDArray:
        return model.codebook.take(codes[:, 0], axis=0)


def prices_of(model: StoredModel) -> NDArray | None:
    """What a balanced or entropy-constrained model adds to the distance of each codeword."""
    return model[PRICE] if PRICE in model.arrays else None
