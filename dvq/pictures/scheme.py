"""What a coding scheme is: a design, an encoder and a decoder."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

from numpy.typing import NDArray

from dvq.design.options import Options
from dvq.design.partition import Partition
from dvq.design.training_set import TrainingSet
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.storage.model import Arrays, Model


class Designed(NamedTuple):
    """A design's result."""

    arrays: Arrays  # One is `codebook`, with its components on the last axis.
    distortion: float  # The weighted mean for one component, on the training set.


@dataclass(frozen=True)
class Scheme(ABC):
    """A subclass's own fields are its options, typed as `--scheme NAME:key=value` and stored in the model.

    Each vector becomes a few symbols. A batch holds whole pictures, each as its blocks row by row.
    """

    k: int
    states: int | None

    for_pictures: ClassVar[bool] = True
    default_states: ClassVar[int | None] = None  # None: the scheme has no states.
    takes_codebook: ClassVar[bool] = False  # Whether a design takes `init`, such as given codewords.
    codes_itself: ClassVar[bool] = False  # Whether `pack` and `unpack` replace the codec's own codings.

    @property
    def name(self) -> str:
        return type(self).__module__.rpartition(".")[2].replace("_", "-")

    @classmethod
    def parameters(cls) -> list[str]:
        return [field.name for field in fields(cls)[2:]]

    def settings(self) -> dict[str, Any]:
        """What a model stores of its scheme."""
        options = {name: getattr(self, name) for name in self.parameters()}
        return {"scheme": self.name, "k": self.k, "states": self.states, "options": options}

    def check(self, distortion: Distortion) -> None:  # noqa: B027
        """Refuse an option that is out of range, or a measure or block that has no meaning here."""

    def check_encoding(self, model: Model, distortion: Distortion) -> None:
        """Refuse a measure that this model cannot encode under."""
        self.check(distortion)

    def check_count(self, vectors: int) -> None:
        """Refuse a training set that is too small."""
        if (codewords := self.k * (self.states or 1)) > vectors:
            raise InputError(f"there are more codewords ({codewords:,}) than training vectors ({vectors:,})")

    @abstractmethod
    def design(self, training: TrainingSet, options: Options, run: Run) -> Designed:
        """Design the model's arrays."""

    @abstractmethod
    def alphabets(self, model: Model) -> tuple[int, ...]:
        """How many values each of a vector's s symbols can take."""

    @abstractmethod
    def encode(self, model: Model, distortion: Distortion, batch: Batch) -> NDArray:
        """The symbols (n, s) of a batch that `distortion` made, which need not be the design's."""

    @abstractmethod
    def decode(self, model: Model, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        """The pixels (n, d), of the layout's dtype, of one picture's `grid` of blocks."""

    def decode_half(self, model: Model, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        """The pixels (n, d / 4) of the same blocks at half their height and width."""
        raise InputError(f"half applies to the transform scheme, and this is a {self.name} model")

    def codewords(self, model: Model, symbols: NDArray, grid: tuple[int, int]) -> NDArray | None:
        """Each block's row of `codebook.reshape(-1, d)`, or None if blocks are not made of codewords."""
        return symbols[:, 0]

    def training_symbols(self, model: Model, distortion: Distortion, partition: Partition) -> NDArray:
        """What `encode` gives for a partition of the training set."""
        return self.encode(model, distortion, partition.batch)

    def symbol_vectors(self, model: Model) -> list[NDArray]:
        """For each symbol, the block (or the one number) that each of its codewords stands for."""
        return [model.codebook.reshape(-1, model.codebook.shape[-1])]

    def transitions(self, model: Model) -> NDArray | None:
        """The state that follows each codeword, (states * k,), if the scheme has states."""
        return None

    def pack(self, model: Model, symbols: NDArray) -> bytes:
        """The payload of symbols (planes, rows, columns, s), if the scheme `codes_itself`."""
        raise NotImplementedError

    def unpack(self, model: Model, payload: bytes, shape: tuple[int, ...]) -> NDArray:
        """The symbols of `shape` (planes, rows, columns) in a payload. Raises ValueError for damage."""
        raise NotImplementedError
