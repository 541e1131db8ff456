"""What a quantizer is: a design, an encoder and a decoder."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from re import sub
from typing import Any, ClassVar, NamedTuple

from numpy.typing import NDArray

from dvq.design.dataset import Dataset
from dvq.design.options import Options
from dvq.design.partition import Partition
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.storage.model import Arrays, StoredModel


class Designed(NamedTuple):
    """A design's result."""

    arrays: Arrays  # One is `codebook`, with its components on the last axis.
    distortion: float  # The weighted mean for one component, on the training set.


@dataclass(frozen=True)
class Quantizer(ABC):
    """Each vector becomes a code of s symbols. What was learned lives in a model's arrays.

    A subclass's own fields are its options, typed as `--scheme NAME:key=value` and stored in the model.
    """

    k: int

    takes_codebook: ClassVar[bool] = False  # Whether a design takes `init`, such as given codewords.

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
    def options(self) -> dict[str, Any]:
        return {key: getattr(self, name) for key, name in self.parameters().items()}

    @property
    def size(self) -> int:
        """How many codewords are trained."""
        return self.k

    def settings(self) -> dict[str, Any]:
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

    def training_symbols(self, model: StoredModel, distortion: Distortion, partition: Partition) -> NDArray:
        """What `encode` gives for a partition of the training set."""
        return self.encode(model, distortion, partition.batch)

    def symbol_vectors(self, model: StoredModel) -> list[NDArray]:
        """For each symbol, the vector (or the one number) that each of its values stands for."""
        return list(model.codebook.reshape(len(self.alphabets(model)), -1, model.codebook.shape[-1]))


def distortion_of(model: StoredModel, measure: Any = None) -> Distortion:
    """The distortion that a model was designed for, or else `measure` on its vectors."""
    width, layout = model.settings["width"], model.layout
    if measure is not None:
        return Distortion.parse(measure, width, layout)
    return Distortion.from_settings(model.settings["measure"], width, layout)
