"""Mean/gain/shape quantization of blocks, with a mean for each channel, added after companding."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.options import Options
from dvq.design.trainer import Trainer
from dvq.engine import Run
from dvq.measures import Distortion
from dvq.pictures.scheme import Scheme
from dvq.pictures.shading import Shading
from dvq.pictures.stretches import sample_of_scans
from dvq.quantizers import gain_shape
from dvq.quantizers.base import Designed
from dvq.storage.model import StoredModel


@dataclass(frozen=True)
class GainShape(gain_shape.GainShape, Scheme):
    def offsets(self, distortion: Distortion, model: StoredModel | None = None) -> Shading:
        return Shading.of(distortion) if model is None else Shading.stored(model, distortion)

    def check_encoding(self, model: StoredModel, distortion: Distortion) -> None:
        Shading.stored(model, distortion)

    def sample(self, whole: Trainer) -> AbstractContextManager[Trainer]:
        return sample_of_scans(whole, self.k)

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        shading = Shading.of(data.distortion)
        shading.show_on_grey(run, np.ptp(shading.limits) * np.linalg.norm(shading.shades) / 6)
        return super().fit(data, options, run)

    def codewords(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        return symbols[:, -1] % self.k

    def decode_picture(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        means = np.take_along_axis(model["mean"].T, symbols[:, :-1], axis=0)
        return Shading.stored(model).pixels(self.symbol_vectors(model)[-1], symbols[:, -1], means)
