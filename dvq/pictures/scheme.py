"""A quantizer of the blocks of pictures, which may depend on their neighbours."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Quantizer
from dvq.storage.model import StoredModel
from dvq.types import Json

Tune = Literal["psnr", "look"]


@dataclass(frozen=True)
class Scheme(Quantizer):
    """A batch holds whole pictures, each as its blocks row by row."""

    states: int | None = field(default=None, kw_only=True)

    default_states: ClassVar[int | None] = None  # None: the scheme has no states.
    codes_itself: ClassVar[bool] = False  # Whether `pack` and `unpack` replace the codec's own codings.

    @property
    def size(self) -> int:
        return self.k * (self.states or 1)

    def settings(self) -> dict[str, Json]:
        return super().settings() | {"states": self.states}

    def decode(self, model: StoredModel, codes: NDArray) -> NDArray:
        raise InputError(f"a {self.name} model decodes whole pictures: use dvq.encode and dvq.decode")

    def decode_picture(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        """The pixels (n, d), of the layout's dtype, of one picture's `grid` of blocks."""
        assert model.layout is not None
        if symbols.shape[1] > 1:
            return model.layout.pixels(self.decode(model, symbols))
        every = np.arange(self.alphabets(model)[0])[:, None]
        return model.layout.pixels(self.decode(model, every)).take(symbols[:, 0], axis=0)

    def decode_half(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        """The pixels (n, d / 4) of the same blocks at half their height and width."""
        raise InputError(f"half applies to the transform scheme, and this is a {self.name} model")

    def codewords(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray | None:
        """Each block's row of `codebook.reshape(-1, d)`, or None if blocks are not made of codewords."""
        return symbols[:, 0]

    def transitions(self, model: StoredModel) -> NDArray | None:
        """The state that follows each codeword, (states * k,), if the scheme has states."""
        return None

    def pack(self, model: StoredModel, symbols: NDArray) -> bytes:
        """The payload of symbols (planes, rows, columns, s), if the scheme `codes_itself`."""
        raise NotImplementedError

    def unpack(self, model: StoredModel, payload: bytes, shape: tuple[int, ...]) -> NDArray:
        """The symbols of `shape` (planes, rows, columns) in a payload. Raises ValueError for damage."""
        raise NotImplementedError


class Target(NamedTuple):
    """What a user asks of one file. A rate and a quality exclude each other."""

    rate: float | None = None  # Bits a pixel, of the whole file.
    quality: float | None = None
    tune: Tune | None = None  # By default, the model's.


@dataclass(frozen=True)
class VariableRateScheme(Scheme):
    """One model serves all rates. With no fixed grid of blocks, it goes from pixels straight to bytes."""

    codes_itself = True

    @property
    @abstractmethod
    def tuned_for(self) -> Tune:
        """The one tune that its model serves."""

    @abstractmethod
    def compress(
        self, model: StoredModel, pixels: NDArray, target: Target, overhead: int
    ) -> tuple[bytes, NDArray]:
        """The payload of a picture (h, w, channels), for a file with `overhead` more bytes.

        The symbols (1, rows, columns, s) that come with it only describe the file, for a report.
        """

    @abstractmethod
    def decompress(self, model: StoredModel, payload: bytes, shape: tuple[int, ...], depth: int) -> NDArray:
        """The picture of `shape` (h, w, channels) in a payload. Raises ValueError for damage."""

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        raise InputError(f"a {self.name} model codes whole pictures: use dvq.encode")

    def codewords(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> None:
        """Blocks are not made of codewords."""
