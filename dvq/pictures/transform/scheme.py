"""Kitajima's coder: an orthonormal transform of the windowed block, and a scalar quantizer a coefficient."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq import transforms
from dvq.datasets.dataset import Dataset
from dvq.design.options import Options
from dvq.engine.run import Progress, Run
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.pictures.scheme import Scheme
from dvq.pictures.transform import coding
from dvq.pictures.transform.basis import Basis, moments
from dvq.pictures.transform.steps import MIDDLE, StepScale, allocate, quantize
from dvq.quantizers.base import Designed, distortion_of
from dvq.storage import schema
from dvq.storage.model import StoredModel

_CHOICES = {"basis": ("klt", "dct", "wavelet"), "fit": ("picture", "set")}
_WIDEST = 1024
_FILE_BITS = 8 * 36  # The header, the checksum, the rung and the coder's last words.


@dataclass(frozen=True)
class Transform(Scheme):
    """A block's symbols are its coefficients, counted 0, -1, 1, -2, ..., and then its picture's rung."""

    rate: float | None = None  # Bits a pixel; by default those of a codebook of k words.
    basis: str = "klt"
    order: int = 2  # Of the Daubechies wavelet.
    # What meets the rate: each picture, or the training set as a whole.
    target: str = field(default="picture", metadata={"key": "fit"})

    codes_itself = True

    def check(self, distortion: Distortion) -> None:
        assert distortion.layout is not None
        for key, choices in _CHOICES.items():
            if (value := self.options[key]) not in choices:
                raise InputError(f"transform: {key} must be one of {', '.join(choices)}, not {value!r}")
        if (rate := self.rate) is not None and (isinstance(rate, str) or not 0 < rate <= 48):
            raise InputError(f"transform: rate must be above 0 and at most 48 bits a pixel, not {rate!r}")
        if self.order not in range(1, 21):
            raise InputError(f"transform: order must be a whole number from 1 to 20, not {self.order!r}")
        if distortion.width > _WIDEST:
            raise InputError(f"transform: a block holds at most {_WIDEST} samples, not {distortion.width}")
        if self.basis == "wavelet" and any(side & (side - 1) for side in distortion.layout[:2]):
            raise InputError("transform: the wavelet basis needs a block whose sides are powers of two")
        if varying := distortion.names & {"edge", "function"}:
            raise InputError(
                f"the transform scheme cannot use the {min(varying)} measure: one transform serves all "
                "blocks, so a pixel's weight cannot change from block to block"
            )

    def check_encoding(self, model: StoredModel, distortion: Distortion) -> None:
        own, probe = distortion_of(model), model.codebook
        self.check(distortion)
        if not np.allclose(distortion.forward(probe), own.forward(probe), rtol=1e-9, atol=0):
            raise InputError(f"a transform model encodes only under the measure of its design, {own}")

    def check_count(self, vectors: int) -> None:
        """Any number of blocks will do."""

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        distortion, total = data.distortion, run.stage("covariance", lambda: data.reduce(moments))
        basis = Basis.fitted(total, distortion, self._side, self.basis == "klt")
        step, bits, probabilities, error = allocate(data, basis, self._bits_a_block(distortion), run)
        error /= total[-1, -1] * distortion.width
        run.stage("report", lambda: run.report(Progress("bit allocation", 1, 1, error)))
        each, both = ("coefficient",), ("coefficient", "component")
        pictures = distortion.inverse(basis.mean + np.sqrt(basis.variance)[:, None] * basis.basis)
        arrays = {
            schema.CODEBOOK: (both, pictures),
            "mean": (("component",), basis.mean),
            "basis": (both, basis.basis),
            "variance": (each, basis.variance),
            "predicted": (each, basis.predicted),
            "step": (each, np.full(len(bits), step)),
            "bits": (each, bits),
            "probability": (("band", "context", "size"), probabilities),
        }
        return Designed(arrays, float(error))

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return *[2 * coding.LARGEST + 1] * len(model["basis"]), coding.RUNGS

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        basis, scale, symbols = Basis.of(model), _scale(model), []

        def bits_at(planes: NDArray, rung: int) -> float:
            counts = coding.count(basis.differences(quantize(planes, scale.step(rung))))
            return coding.cost(counts, model["probability"]).sum()

        for planes in basis.coefficients(batch):
            rung, budget = MIDDLE, self._bits_a_block(distortion) * planes[0].size
            if self.target == "picture":
                # A picture so small that the header takes most of its budget still gets half of it.
                budget = max(budget - _FILE_BITS, budget / 2)
                rung = scale.finest(partial(bits_at, planes), budget, distortion)
            symbols.append(_symbols(quantize(planes, scale.step(rung)), rung))
        return np.concatenate(symbols)

    def codewords(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> None:
        """A block is a sum of basis vectors, and no codeword."""

    def decode_picture(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        assert model.layout is not None
        return model.layout.pixels(_blocks(model, symbols))

    def decode_half(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        """The low quarter of the unwindowed block's coefficients, through the transform of half the size."""
        layout = model.layout
        assert layout is not None
        if layout.height % 2 or layout.width % 2:
            raise InputError(f"half needs blocks with even sides, not {layout.width}x{layout.height}")
        down, across = (self._side(n // 2).T @ self._side(n)[: n // 2] for n in layout[:2])
        blocks = _blocks(model, symbols).reshape(-1, *layout[:3])
        blocks = np.einsum("nixc,jx->nijc", np.einsum("nyxc,iy->nixc", blocks, down), across)
        return layout.pixels(blocks.reshape(len(blocks), -1) / 2)

    def pack(self, model: StoredModel, symbols: NDArray) -> bytes:
        basis, pictures = Basis.of(model), []
        for picture in symbols:
            planes = np.array(np.moveaxis(_values(picture), 2, 0), np.int32, order="C")
            pictures.append((basis.differences(planes), int(picture[0, 0, -1])))
        return coding.pack(pictures, model["probability"])

    def unpack(self, model: StoredModel, payload: bytes, shape: tuple[int, ...]) -> NDArray:
        basis = Basis.of(model)
        pictures = coding.unpack(payload, (shape[0], len(basis.mean), *shape[1:]), model["probability"])
        symbols = [_symbols(basis.differences(planes, 1), rung) for planes, rung in pictures]
        return np.reshape(symbols, (*shape, -1))

    def _bits_a_block(self, distortion: Distortion) -> float:
        layout = distortion.layout
        assert layout is not None
        return math.log2(self.k) if self.rate is None else self.rate * layout.height * layout.width

    def _side(self, size: int) -> NDArray:
        """The transform along one side of the block. The DCT serves a KLT model's half-size decode."""
        return transforms.block_wavelet(size, self.order) if self.basis == "wavelet" else transforms.dct(size)


def _scale(model: StoredModel) -> StepScale:
    return StepScale(float(model["step"][0]))


def _symbols(planes: NDArray, rung: int) -> NDArray:
    values = planes.reshape(len(planes), -1).T
    symbols = np.full((len(values), len(planes) + 1), rung, np.int32)
    symbols[:, :-1] = (values << 1) ^ (values >> 31)
    return symbols


def _values(symbols: NDArray) -> NDArray:
    return (symbols[..., :-1] >> 1) ^ -(symbols[..., :-1] & 1)


def _blocks(model: StoredModel, symbols: NDArray) -> NDArray:
    """The real-valued pixels (n, d) of one picture."""
    coefficients = np.multiply(_values(symbols), _scale(model).step(int(symbols[0, -1])), order="C")
    return distortion_of(model).inverse(Basis.of(model).blocks(coefficients))
