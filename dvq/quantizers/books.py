"""What the quantizers share whose code has one symbol for each of several codebooks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dvq.design.additive import MOST_UNKNOWNS
from dvq.design.loop import Stopping
from dvq.design.options import Options
from dvq.design.refine import LEAST_SAMPLED_WORDS
from dvq.errors import InputError
from dvq.quantizers.base import Quantizer
from dvq.storage.model import StoredModel


class Budget(NamedTuple):
    """What an effort spends."""

    rows: int  # of the driver's sample, for each codeword of one book
    epochs: int  # of mini-batches, for each book's start
    rotations: int  # steps that turn a product quantizer's axes
    relaxations: int  # steps of an additive quantizer's annealing
    passes: int  # at most, over the whole set

    def sample_size(self, k: int) -> int:
        return self.rows * max(k, LEAST_SAMPLED_WORDS)


BUDGETS = {
    "fast": Budget(128, 2, 16, 12, 1),
    "default": Budget(512, 3, 40, 40, 2),
    "best": Budget(2048, 8, 200, 150, 40),
}


def whole_passes(options: Options, *, monotone: bool = False, most: int | None = None) -> Stopping:
    """When to stop refining on the whole set."""
    passes = min(options.max_iter, BUDGETS[options.effort].passes, options.max_iter if most is None else most)
    return Stopping(options.tol, passes, monotone=monotone)


@dataclass(frozen=True)
class Books(Quantizer):
    """`codebook` is (books, k, components), in the search space of the model's measure."""

    changes_symbols = True

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return (self.k,) * len(model.codebook)

    def code_type(self, model: StoredModel) -> np.dtype:
        return np.min_scalar_type(self.k - 1)

    def require_count(self, option: str, most: int) -> None:
        """Refuse an option that is not a whole number from 1 to `most`."""
        if type(value := getattr(self, option)) is not int or not 1 <= value <= most:
            raise InputError(
                f"{self.name}: {option} must be a whole number from 1 to {most:,}, not {value!r}"
            )

    def require_solvable(self, books: int, what: str) -> None:
        """Refuse more codewords than one least-squares solve can take."""
        if books * self.k > MOST_UNKNOWNS:
            raise InputError(
                f"{what} solves for all codewords at once, and takes at most {MOST_UNKNOWNS:,}; "
                f"{books} codebooks of {self.k:,} have {books * self.k:,}"
            )
