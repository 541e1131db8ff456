"""Plain vector quantization: each vector becomes the index of its nearest codeword."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dvq.design.dataset import Dataset
from dvq.design.labels import nearest_labels
from dvq.design.lbg import design_codebook, warn_of_unused
from dvq.design.options import Options
from dvq.design.partition import Partition
from dvq.engine import Run
from dvq.measures import Batch, Distortion
from dvq.quantizers.base import Designed
from dvq.quantizers.flat import Flat
from dvq.storage import schema
from dvq.storage.model import StoredModel


@dataclass(frozen=True)
class Memoryless(Flat):
    takes_codebook = True
    balances = True

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        fit = design_codebook(data, self.k, options, run)
        warn_of_unused(fit)
        codebook = data.distortion.inverse(fit["design"]["codebook"])
        arrays = {schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, codebook)}
        return Designed(arrays, fit["distortion"], fit.get("estimated", False))

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        return nearest_labels(batch, distortion.forward(model.codebook))[:, None]

    def training_symbols(self, model: StoredModel, distortion: Distortion, partition: Partition) -> NDArray:
        return partition.labels(distortion.forward(model.codebook))[:, None]
