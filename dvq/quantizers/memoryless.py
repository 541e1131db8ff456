"""Plain vector quantization: each vector becomes the index of its nearest codeword."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dvq.design.labels import nearest_labels
from dvq.design.lbg import design_codebook, warn_of_unused
from dvq.design.options import Options
from dvq.design.partition import Partition
from dvq.design.training_set import TrainingSet
from dvq.engine import Run
from dvq.measures import Batch, Distortion
from dvq.pictures.scheme import Designed, Scheme
from dvq.storage import schema
from dvq.storage.model import Model


@dataclass(frozen=True)
class Memoryless(Scheme):
    for_pictures = False
    takes_codebook = True

    def design(self, training: TrainingSet, options: Options, run: Run) -> Designed:
        fit = design_codebook(training, self.k, options, run)
        warn_of_unused(fit)
        codebook = training.distortion.inverse(fit["codebook"])
        return Designed({schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, codebook)}, fit["distortion"])

    def alphabets(self, model: Model) -> tuple[int, ...]:
        return (self.k,)

    def encode(self, model: Model, distortion: Distortion, batch: Batch) -> NDArray:
        return nearest_labels(batch, distortion.forward(model.codebook))[:, None]

    def training_symbols(self, model: Model, distortion: Distortion, partition: Partition) -> NDArray:
        return partition.labels(distortion.forward(model.codebook))[:, None]

    def decode(self, model: Model, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        assert model.layout is not None
        return model.layout.pixels(model.codebook).take(symbols[:, 0], axis=0)
