"""Mean/gain/shape quantization: a block is its mean, plus a gain times a shape of length 1."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.design.labels import nearest_labels
from dvq.design.options import Options
from dvq.design.passes import Design, Passes, cells_of, check_diagonal
from dvq.design.training_set import TrainingSet
from dvq.engine import Run
from dvq.errors import InputError
from dvq.kernels.sums.cells import CellStatistics
from dvq.limits import MAX_CODEWORDS
from dvq.measures import Batch, Distortion
from dvq.pictures.scheme import Designed, Scheme
from dvq.pictures.shading import Shading
from dvq.storage import schema
from dvq.storage.model import Model


@dataclass(frozen=True)
class GainShape(Scheme):
    """A block's symbols are the level of each channel's mean, and then gain level * k + shape.

    Gain level 0 is a flat block, and its shape is always 0, which entropy coding makes free.
    """

    means: int = 32
    gains: int = 8

    def check(self, distortion: Distortion) -> None:
        assert distortion.layout is not None
        for key in self.parameters():
            if (value := getattr(self, key)) not in range(2, 1025):
                raise InputError(f"gain-shape: {key} must be a whole number from 2 to 1024, not {value!r}")
        if self.gains * self.k > MAX_CODEWORDS:
            raise InputError(f"gain-shape: gains times k must be at most {MAX_CODEWORDS:,}")
        if distortion.width == distortion.layout.channels:
            raise InputError("the gain-shape scheme needs blocks of several pixels: one pixel has no shape")

    def check_encoding(self, model: Model, distortion: Distortion) -> None:
        Shading.stored(model, distortion)

    def design(self, training: TrainingSet, options: Options, run: Run) -> Designed:
        whole, shading = Passes(training, options, run), Shading.of(training.distortion)
        shading.show_on_grey(run, np.ptp(shading.limits) * np.linalg.norm(shading.shades) / 6)

        def refined(passes: Passes, name: str, design: Design) -> Design:
            return passes.best(name, design, lambda design: partial(_cells, design, shading), _improved, 1)

        def start() -> Design:
            with whole.excerpt(self.k, sequences=True) as excerpt:
                return refined(excerpt, "shapes", run.stage("parts", lambda: self._start(excerpt, shading)))

        best = refined(whole, "refine", run.stage("start", start))
        arrays = {
            schema.CODEBOOK: (schema.CODEBOOK_DIMENSIONS, shading.linear.inverse(best["codebook"])),
            "mean": (("channel", "mean_level"), best["mean"]),
            "gain": (("gain_level",), best["gain"]),
        }
        return Designed({**arrays, **shading.arrays()}, best["distortion"])

    def _start(self, excerpt: Passes, shading: Shading) -> Design:
        batch = excerpt.batch
        means, weights = _means(batch.rows, shading), batch.weights

        def levels(values: NDArray, count: int) -> NDArray:
            return np.sort(excerpt.lbg(Batch(values[:, None], weights), count)[:, 0])

        left = shading.without(batch.rows, means)
        lengths = np.linalg.norm(left, axis=1).astype(np.float64)
        # An error in direction costs the square of the length. Flat blocks keep a trace of weight.
        costs = (lengths**2 + 1e-6) * (1 if weights is None else weights)
        shapes = excerpt.lbg(Batch(_unit(left).astype(np.float32), costs, batch.pixel_weights), self.k)
        gains = np.append(0, levels(lengths, self.gains)[1:])
        mean = np.array([levels(channel, self.means) for channel in means.T])
        return {"codebook": _unit(shapes), "gain": gains, "mean": mean}

    def alphabets(self, model: Model) -> tuple[int, ...]:
        return *[self.means] * len(model["mean"]), self.gains * self.k

    def symbol_vectors(self, model: Model) -> list[NDArray]:
        return [*model["mean"][:, :, None], _product(model["gain"], model.codebook)]

    def codewords(self, model: Model, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        return symbols[:, -1] % self.k

    def encode(self, model: Model, distortion: Distortion, batch: Batch) -> NDArray:
        shading = Shading.stored(model, distortion)
        design = {"codebook": shading.linear.forward(model.codebook), "gain": model["gain"]}
        levels, left = _without_means(model["mean"], shading, batch)
        return np.column_stack([levels, _details(design, left)]).astype(np.int32)

    def decode(self, model: Model, symbols: NDArray, grid: tuple[int, int]) -> NDArray:
        means = np.take_along_axis(model["mean"].T, symbols[:, :-1], axis=0)
        return Shading.stored(model).pixels(self.symbol_vectors(model)[-1], symbols[:, -1], means)


def _unit(rows: NDArray) -> NDArray:
    """Rows of length 1. A row of zeros takes the first axis."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, rows / np.where(lengths > 0, lengths, 1), np.eye(1, rows.shape[1]))


def _product(gains: NDArray, shapes: NDArray) -> NDArray:
    return (gains[:, None, None] * shapes).reshape(-1, shapes.shape[1])


def _nearest_level(levels: NDArray, values: NDArray) -> NDArray:
    return np.asarray(((levels[:-1] + levels[1:]) / 2).searchsorted(values))


def _means(rows: NDArray, shading: Shading) -> NDArray:
    """The flat block that is nearest to each row in the search space, as its means (n, channels)."""
    return np.asarray(np.einsum("nd,cd->nc", rows, np.linalg.pinv(shading.shades).T.copy()))


def _without_means(mean: NDArray, shading: Shading, batch: Batch) -> tuple[NDArray, Batch]:
    """The level of each channel's mean, and what the levels leave of the blocks."""
    check_diagonal(batch)
    levels = np.column_stack(list(map(_nearest_level, mean, _means(batch.rows, shading).T)))
    return levels, batch._replace(rows=shading.without(batch.rows, np.take_along_axis(mean.T, levels, 0)))


def _details(design: Design, left: Batch) -> NDArray:
    """The best pair of a gain and a shape for each row, as gain level * k + shape."""
    shapes, gains = design["codebook"], design["gain"]
    if left.pixel_weights is not None or not np.allclose(np.linalg.norm(shapes, axis=1), 1, 1e-9):
        return nearest_labels(left, _product(gains, shapes))
    # Among shapes of one length, the nearest is the best at every gain.
    labels = nearest_labels(left, shapes)
    levels = _nearest_level(gains, np.einsum("nd,nd->n", left.rows, shapes.take(labels, axis=0)))
    return np.where(levels > 0, levels * len(shapes) + labels, 0)


def _cells(design: Design, shading: Shading, batch: Batch) -> CellStatistics:
    _, left = _without_means(design["mean"], shading, batch)
    return cells_of(left, _details(design, left), _product(design["gain"], design["codebook"]))


def _improved(design: Design, cells: CellStatistics, _: int) -> Design:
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
