"""Mean/gain/shape quantization: a vector is its mean, plus a gain times a shape of length 1."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.design.loop import Design, Fit
from dvq.design.options import Options
from dvq.design.trainer import Trainer
from dvq.engine import Run
from dvq.errors import InputError
from dvq.kernels.sums.cells import CellStatistics
from dvq.limits import MAX_CODEWORDS
from dvq.measures import Batch, Distortion
from dvq.measures.batch import nearest_labels
from dvq.quantizers.base import Designed, Quantizer
from dvq.quantizers.offsets import Offsets
from dvq.storage import schema
from dvq.storage.model import StoredModel


class _GainShape(Design):
    """Its `codebook` has the shapes."""

    gain: NDArray  # (gains,) rising from 0
    mean: NDArray  # (channels, means) rising


@dataclass(frozen=True)
class GainShape(Quantizer):
    """A vector's symbols are the level of each channel's mean, and then gain level * k + shape.

    Gain level 0 is a flat vector, and its shape is always 0, which entropy coding makes free.
    """

    means: int = 32
    gains: int = 8

    def check(self, distortion: Distortion) -> None:
        for key, value in self.options.items():
            if value not in range(2, 1025):
                raise InputError(f"gain-shape: {key} must be a whole number from 2 to 1024, not {value!r}")
        if self.gains * self.k > MAX_CODEWORDS:
            raise InputError(f"gain-shape: gains times k must be at most {MAX_CODEWORDS:,}")
        if distortion.width == self.offsets(distortion).channels:
            raise InputError("the gain-shape scheme needs wider vectors: one pixel has no shape")

    def offsets(self, distortion: Distortion, model: StoredModel | None = None) -> Offsets:
        """How means are added, under a design's or an encoder's distortion."""
        return Offsets(distortion, 1)

    def sample(self, whole: Trainer) -> AbstractContextManager[Trainer]:
        return whole.sample(self.k)

    def fit(self, data: Dataset, options: Options, run: Run) -> Designed:
        whole, offsets = Trainer(data, options, run), self.offsets(data.distortion)

        def refined(trainer: Trainer, name: str, design: _GainShape) -> Fit[_GainShape]:
            return trainer.best(name, design, lambda design: partial(_cells, design, offsets), _improved, 1)

        def start() -> _GainShape:
            with self.sample(whole) as sample:
                first = run.stage("parts", lambda: self._start(sample, offsets))
                return refined(sample, "shapes", first)["design"]

        best = (fit := refined(whole, "refine", run.stage("start", start)))["design"]
        arrays = {
            schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, offsets.linear.inverse(best["codebook"])),
            "mean": (("channel", "mean_level"), best["mean"]),
            "gain": (("gain_level",), best["gain"]),
        }
        return Designed({**arrays, **offsets.arrays()}, fit["distortion"])

    def _start(self, sample: Trainer, offsets: Offsets) -> _GainShape:
        batch = sample.batch
        means, weights = _means(batch.rows, offsets), batch.weights

        def levels(values: NDArray, count: int) -> NDArray:
            return np.sort(sample.lbg(Batch(values[:, None], weights), count)[:, 0])

        left = offsets.without(batch.rows, means)
        lengths = np.linalg.norm(left, axis=1).astype(np.float64)
        # An error in direction costs the square of the length. Flat vectors keep a trace of weight.
        costs = (lengths**2 + 1e-6) * (1 if weights is None else weights)
        shapes = sample.lbg(Batch(_unit(left).astype(np.float32), costs, batch.pixel_weights), self.k)
        gains = np.append(0, levels(lengths, self.gains)[1:])
        mean = np.array([levels(channel, self.means) for channel in means.T])
        return {"codebook": _unit(shapes), "gain": gains, "mean": mean}

    def alphabets(self, model: StoredModel) -> tuple[int, ...]:
        return *[self.means] * len(model["mean"]), self.gains * self.k

    def symbol_vectors(self, model: StoredModel) -> list[NDArray]:
        return [*model["mean"][:, :, None], _product(model["gain"], model.codebook)]

    def encode(self, model: StoredModel, distortion: Distortion, batch: Batch) -> NDArray:
        offsets = self.offsets(distortion, model)
        levels, left = _without_means(model["mean"], offsets, batch)
        details = _details(offsets.linear.forward(model.codebook), model["gain"], left)
        return np.column_stack([levels, details]).astype(np.int32)

    def decode(self, model: StoredModel, codes: NDArray) -> NDArray:
        means = np.take_along_axis(model["mean"].T, codes[:, :-1], axis=0)
        level, shape = np.divmod(codes[:, -1], self.k)
        return np.asarray(means + model["gain"][level, None] * model.codebook[shape])


def _unit(rows: NDArray) -> NDArray:
    """Rows of length 1. A row of zeros takes the first axis."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, rows / np.where(lengths > 0, lengths, 1), np.eye(1, rows.shape[1]))


def _product(gains: NDArray, shapes: NDArray) -> NDArray:
    return (gains[:, None, None] * shapes).reshape(-1, shapes.shape[1])


def _nearest_level(levels: NDArray, values: NDArray) -> NDArray:
    return np.asarray(((levels[:-1] + levels[1:]) / 2).searchsorted(values))


def _means(rows: NDArray, offsets: Offsets) -> NDArray:
    """The flat vector that is nearest to each row in the search space, as its means (n, channels)."""
    return np.asarray(np.einsum("nd,cd->nc", rows, np.linalg.pinv(offsets.shades).T.copy()))


def _without_means(mean: NDArray, offsets: Offsets, batch: Batch) -> tuple[NDArray, Batch]:
    """The level of each channel's mean, and what the levels leave of the vectors."""
    batch.require_diagonal()
    levels = np.column_stack(list(map(_nearest_level, mean, _means(batch.rows, offsets).T)))
    return levels, batch._replace(rows=offsets.without(batch.rows, np.take_along_axis(mean.T, levels, 0)))


def _details(shapes: NDArray, gains: NDArray, left: Batch) -> NDArray:
    """The best pair of a gain and a shape for each row, as gain level * k + shape."""
    if left.pixel_weights is not None or not np.allclose(np.linalg.norm(shapes, axis=1), 1, 1e-9):
        return nearest_labels(left, _product(gains, shapes))
    # Among shapes of one length, the nearest is the best at every gain.
    labels = nearest_labels(left, shapes)
    levels = _nearest_level(gains, np.einsum("nd,nd->n", left.rows, shapes.take(labels, axis=0)))
    return np.where(levels > 0, levels * len(shapes) + labels, 0)


def _cells(design: _GainShape, offsets: Offsets, batch: Batch) -> CellStatistics:
    _, left = _without_means(design["mean"], offsets, batch)
    shapes, gains = design["codebook"], design["gain"]
    return left.cells(_details(shapes, gains, left), _product(gains, shapes))


def _improved(design: _GainShape, cells: CellStatistics, _: int) -> _GainShape:
    """Least squares for the shapes given the gains, and then for the gains given the shapes."""
    shapes, gains = design["codebook"], design["gain"]
    size = len(gains), *shapes.shape
    mass = np.broadcast_to(cells.mass, cells.residual_sums.shape).reshape(size)
    sums = mass * cells.centroids(_product(gains, shapes)).reshape(size)
    weight = np.einsum("g,gkd->kd", gains**2, mass)
    shapes = np.divide(np.einsum("g,gkd->kd", gains, sums), weight, out=shapes.copy(), where=weight > 0)
    unused = np.flatnonzero(cells.count.reshape(size[:2])[1:].sum(axis=0) == 0)
    donors = np.argsort(-cells.far_error, kind="stable")[: len(unused)]
    shapes[unused] = cells.far[donors]
    weight = np.einsum("kd,gkd->g", (shapes := _unit(shapes)) ** 2, mass)
    gains = np.divide(np.einsum("kd,gkd->g", shapes, sums), weight, out=gains.copy(), where=weight > 0)
    return design | {"codebook": shapes, "gain": np.append(0, np.sort(np.maximum(gains[1:], 0)))}
