"""What a quantizer is: a design, an encoder and a decoder."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from fractions import Fraction
from re import sub
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.design.options import Options
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.storage.model import Arrays, StoredModel
from dvq.types import Json


class Designed(NamedTuple):
    """A design's result."""

    arrays: Arrays  # One is `codebook`, with its components on the last axis.
    distortion: float  # The weighted mean for one component, on the training set.
    estimated: bool = False  # Whether that is from mini-batches, not from an exact pass.
    counts: NDArray | None = None  # (k,) vectors in each cell, if there is one codebook


class Choice(NamedTuple):
    """One symbol of a code, as a search for the nearest codeword."""

    left: Batch  # What the symbol has to code.
    codebook: NDArray  # (k, d), in the space of `left`
    prices: NDArray | None = None  # (k,) added to each distance


@dataclass(frozen=True)
class Quantizer(ABC):
    """Each vector becomes a code of s symbols. What was learned lives in a model's arrays.

    A subclass's own fields are its options, typed as `--scheme NAME:key=value` and stored in the model.
    """

    k: int

    takes_codebook: ClassVar[bool] = False  # Whether a design takes `init`, such as given codewords.
    changes_symbols: ClassVar[bool] = False  # Whether it has a `choice`, which unique codes need.
    balances: ClassVar[bool] = False  # Whether each `choice` depends only on the symbols before it.

    @abstractmethod
    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        """Design the model's arrays."""

    @abstractmethod
    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        """How many values each of the s symbols can take."""

    @abstractmethod
    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        """The codes (n, s) of a batch that `distortion` made, which need not be the design's."""

    @abstractmethod
    def decode(self, model: StoredModel, codes: NDArray) -> NDArray:
        """The vectors (n, d) that codes (n, s) stand for, in the signal space."""

    @property
    def name(self) -> str:
        return sub("(?<=.)(?=[A-Z])", "-", type(self).__name__).lower()

    @classmethod
    def parameters(cls) -> dict[str, str]:
        """Each option's key, and its field."""
        own = (field for field in fields(cls)[1:] if not field.kw_only)
        return {field.metadata.get("key", field.name): field.name for field in own}

    @property
    def options(self) -> dict[str, Json]:
        return {key: getattr(self, name) for key, name in self.parameters().items()}

    @property
    def size(self) -> int:
        """How many codewords are trained."""
        return self.k

    def settings(self) -> dict[str, Json]:
        """What a model stores of its quantizer."""
        return {"scheme": self.name, "k": self.k, "states": None, "options": self.options}

    def check(self, distortion: Distortion) -> None:  # noqa: B027
        """Refuse an option that is out of range, or a measure or width that has no meaning here."""

    def check_encoding(self, model: StoredModel, distortion: Distortion) -> None:
        """Refuse a measure that this model cannot encode under."""
        self.check(distortion)

    def check_count(self, vectors: int) -> None:
        """Refuse a training set that is too small."""
        if self.size > vectors:
            raise InputError(f"there are more codewords ({self.size:,}) than training vectors ({vectors:,})")

    def code_type(self, model: StoredModel) -> np.dtype:
        """The integers in which users get codes."""
        return np.dtype(np.int32)

    def choice(
        self, model: StoredModel, distortion: Distortion, batch: Batch, codes: NDArray, at: int
    ) -> Choice:
        """The search for symbol `at` of a batch's codes (n, s), while the others stay as they are."""
        raise NotImplementedError

    def training_symbols(self, model: StoredModel, distortion: Distortion, partition: Partition) -> NDArray:
        """What `encode` gives for a partition of the training set."""
        return self.encode(model, distortion, partition.batch)

    def codewords_in_full(self, model: StoredModel) -> NDArray:
        """The codewords (..., d), each as wide as a vector."""
        return model.codebook

    def symbol_vectors(self, model: StoredModel) -> list[NDArray]:
        """For each symbol, the vector (or the one number) that each of its values stands for."""
        return list(model.codebook.reshape(len(self.alphabets(model)), -1, model.codebook.shape[-1]))


def distortion_of(model: StoredModel, measure: object = None) -> Distortion:
    """The distortion that a model was designed for, or else `measure` on its vectors."""
    width, layout = model.settings["width"], model.layout
    if measure is not None:
        return Distortion.parse(measure, width, layout)
    return Distortion.from_settings(model.settings["measure"], width, layout)


def require_euclidean(batch: Batch, what: str) -> None:
    """Refuse a measure that weights the components of each vector in its own way."""
    if batch.pixel_weights is not None or batch.matrices is not None:
        raise InputError(f"{what} cannot be had under a measure that weighs each vector's components anew")


def check_balance(balance: object) -> None:
    if not isinstance(balance, int | float) or not 1 <= balance < math.inf:
        raise InputError(
            f"balance must be a number of at least 1, not {balance!r}: "
            "it is the largest cell's size as a multiple of the mean"
        )


def capacity_of(balance: float, count: int, k: int) -> int:
    """ceil(balance · count / k), for the decimal that the user typed: in floats, 1.1 · 100 is above 110."""
    return min(math.ceil(Fraction(str(balance)) * count / k), count)


def with_balance(scheme: str, balance: float | None) -> str:
    """The spec of a scheme, with `--balance` as one of its options."""
    if balance is None:
        return scheme
    check_balance(balance)
    name, _, options = scheme.partition(":")
    if name.strip().lower() not in ("memoryless", "residual"):
        raise InputError(f"balance needs the memoryless or the residual scheme, not {name.strip()}")
    return f"{name}:{options},balance={balance}"
