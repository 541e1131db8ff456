"""Predictive quantization: a codeword is added to the mean of the block that was reproduced last."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.lloyd import update_codebook
from dvq.design.loop import Design, Fit
from dvq.design.options import Options
from dvq.design.trainer import Trainer
from dvq.engine import Run
from dvq.kernels.pictures.sequence import predict
from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch, Distortion
from dvq.pictures.finite_state.scan import HALF_WAY, Scan
from dvq.pictures.scheme import Scheme
from dvq.pictures.serpentine import scanned, scans
from dvq.pictures.shading import Shading
from dvq.pictures.stretches import sample_of_scans
from dvq.quantizers.base import Designed
from dvq.storage import schema
from dvq.storage.model import Arrays, StoredModel

_PATIENCE = 4


class GroupDesign(Design):
    sizes: NDArray  # of the runs of codewords, of which a block searches one


@dataclass(frozen=True)
class Predictive(Scheme):
    """The codebook holds differences in the companded space. `step` is the mean of each.

    One mean serves all channels: with one for each, few codewords correct the hue, and it drifts in streaks.
    """

    @property
    def predicts(self) -> bool:
        return True

    def check_encoding(self, model: StoredModel, distortion: Distortion) -> None:
        self.check(distortion)
        if self.predicts:
            Shading.stored(model, distortion)

    def start(self, sample: Trainer, batch: Batch, left: Batch) -> GroupDesign:
        """A `codebook` for what prediction has `left` of a batch, and the `sizes` of its groups."""
        return {"codebook": sample.lbg(left, self.k), "sizes": np.array([self.k])}

    def grouped(self, codebook: NDArray, sizes: NDArray, distortion: Distortion) -> Scan:
        """The search of a design, without its prediction."""
        return Scan(codebook, sizes)

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        whole, distortion = Trainer(data, options, run), data.distortion
        shading = Shading.of(distortion)
        if self.predicts:
            shading.show_on_grey(run)

        def scan(design: GroupDesign) -> Scan:
            plain = self.grouped(design["codebook"], design["sizes"], distortion)
            steps = shading.mean(design["codebook"])
            return replace(plain, shading=shading, steps=steps) if self.predicts else plain

        def improve(design: GroupDesign, cells: CellStatistics, _: int) -> GroupDesign:
            return design | {
                "codebook": update_codebook(design["codebook"], cells, design["sizes"], HALF_WAY)
            }

        def refined(trainer: Trainer, name: str, design: GroupDesign, patience: int) -> Fit[GroupDesign]:
            return trainer.best(name, design, lambda design: scan(design).cells, improve, patience)

        def start() -> GroupDesign:
            with sample_of_scans(whole, self.k) as sample:
                batch = sample.batch
                left = _open_loop(batch, shading) if self.predicts else batch
                design = run.stage("open loop", lambda: self.start(sample, batch, left))
                return (
                    refined(sample, "closed loop", design, _PATIENCE)["design"] if self.predicts else design
                )

        best = refined(whole, "refine", run.stage("start", start), 2 if self.predicts else 1)
        return Designed(self.arrays(best["design"], distortion), best["distortion"])

    def arrays(self, design: GroupDesign, distortion: Distortion) -> Arrays:
        codebook, shading = design["codebook"], Shading.of(distortion)
        if not self.predicts:
            return {schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, distortion.inverse(codebook))}
        return {
            schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, shading.linear.inverse(codebook)),
            "step": (("codeword",), shading.mean(codebook)),
            **shading.arrays(),
        }

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return (self.k,)

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        sizes = model["class_size"] if "class_size" in model.arrays else np.array([self.k])
        if not self.predicts:
            return self.grouped(distortion.forward(model.codebook), sizes, distortion).labels(batch)[:, None]
        shading = Shading.stored(model, distortion)
        scan = self.grouped(shading.linear.forward(model.codebook), sizes, distortion)
        return replace(scan, shading=shading, steps=model["step"]).labels(batch)[:, None]

    def decode_picture(self, model: StoredModel, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        shading, labels = Shading.stored(model), symbols[:, 0].astype(np.int32)
        if not self.predicts:
            return shading.layout.pixels(model.codebook).take(labels, axis=0)
        means = np.full(len(labels), shading.limits.mean())
        predict(scanned(labels, grid), model["step"].copy(), shading.limits, means)
        return shading.pixels(model.codebook, labels, scanned(means, grid)[:, None])


def _open_loop(batch: Batch, shading: Shading) -> Batch:
    """Each block less the mean of the original block before it."""
    means = shading.mean(batch.rows)
    for order in scans(batch.grids):
        means[order] = np.insert(means[order[:-1]], 0, shading.limits.mean())
    return batch._replace(rows=shading.without(batch.rows, means[:, None]))
