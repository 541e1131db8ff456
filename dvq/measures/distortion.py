"""Measures composed into one distortion."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dvq.blocks import Layout
from dvq.errors import InputError
from dvq.measures import specs
from dvq.measures.base import Measure, Survey
from dvq.measures.batch import Batch
from dvq.types import Json


@dataclass(frozen=True)
class Surveys:
    """The survey of each measure that needs one. Those of two sets of rows add."""

    each: tuple[Survey, ...]

    def __add__(self, other: "Surveys") -> "Surveys":
        return Surveys(tuple(a + b for a, b in zip(self.each, other.each, strict=True)))


@dataclass(frozen=True, eq=False)
class Distortion:
    """d(x, y) = a(x) · Σᵢ wᵢ(x) · (A(f(x) − f(y)))ᵢ², for vectors of one width.

    Vectors and codewords come from the signal space. The search runs on z = A f(x), the search space.
    """

    measures: tuple[Measure, ...]
    width: int
    layout: Layout | None = None

    @classmethod
    def parse(cls, measure: object, width: int, layout: Layout | None = None) -> "Distortion":
        """From None, a spec such as "vddm:alpha=0.7", a matrix, a function W(x), or a list of those."""
        if isinstance(measure, Distortion):
            return measure
        return cls._composed(specs.from_user(measure, width, layout), width, layout)

    @classmethod
    def from_settings(
        cls, settings: Iterable[Json], width: int, layout: Layout | None = None
    ) -> "Distortion":
        """The distortion whose `settings()` these are."""
        return cls._composed([specs.from_stored(item, width, layout) for item in settings], width, layout)

    @classmethod
    def _composed(cls, measures: list[Measure], width: int, layout: Layout | None) -> "Distortion":
        measures = sorted((m for m in measures if m.name != "mse"), key=lambda m: (m.stage, m.name))
        for measure in measures:
            others = [other for other in measures if other is not measure]
            if any(other.name == measure.name for other in others):
                raise InputError(f"the {measure.name} measure is given twice")
            measure.check_company(others)
        return cls(tuple(measures), width, layout)

    def settings(self) -> list[dict[str, Json]]:
        """What a model stores, as JSON. Of a function, that is only its name."""
        return [measure.settings() for measure in self.measures]

    def __str__(self) -> str:
        return " + ".join(map(str, self.measures)) or "mse"

    @property
    def is_plain(self) -> bool:
        """Whether this is plain squared error."""
        return not self._active

    @property
    def names(self) -> set[str]:
        """The measures that make this differ from plain squared error."""
        return {measure.name for measure in self._active}

    @property
    def needs_survey(self) -> bool:
        """Whether a design must first sum `survey` over the training set, and go on with `fitted`."""
        return any(measure.needs_survey for measure in self._active)

    def survey(self, rows: NDArray, weights: NDArray | None = None) -> Surveys:
        """Additive statistics of rows in the signal space."""
        return Surveys(tuple(m.survey(rows, weights) for m in self._active if m.needs_survey))

    def fitted(self, total: Surveys) -> "Distortion":
        """This distortion, given the sum of its surveys."""
        totals = dict(zip((m for m in self._active if m.needs_survey), total.each, strict=True))
        return replace(self, measures=tuple(m.fitted(totals[m]) if m in totals else m for m in self.measures))

    def vectors(self, rows: NDArray, weights: NDArray | None = None) -> Batch:
        """Rows (n, d) in the search space. `weights` (n,) multiply a(x)."""
        return self._batch(rows, weights, None)

    def picture(self, picture: NDArray) -> Batch:
        """The blocks of a picture (h, w, channels) in the search space."""
        assert self.layout is not None
        batch = self._batch(self.layout.cut(picture), None, picture)
        return batch._replace(grids=(self.layout.grid(picture.shape),))

    def forward(self, codebook: NDArray) -> NDArray:
        """Codewords (..., d) from the signal space to the search space, in float64."""
        codebook = np.asarray(codebook, np.float64)
        return self._forward(codebook.reshape(-1, self.width), np.float64).reshape(codebook.shape)

    def inverse(self, codebook: NDArray) -> NDArray:
        """Codewords (..., d) from the search space to the signal space, in float64."""
        rows = np.asarray(codebook, np.float64).reshape(-1, self.width)
        for measure in reversed(self._active):
            rows = measure.inverse(rows)
        return rows.reshape(np.shape(codebook))

    def constrain(self, codebook: NDArray) -> NDArray:
        """The best allowed codewords, given centroids (k, d) in the search space."""
        for measure in self._active:
            codebook = measure.constrain(codebook)
        return codebook

    def weight_map(self, picture: NDArray) -> NDArray:
        """What a small squared error in each single pixel of a picture costs, (h, w)."""
        assert self.layout is not None
        rows = self.layout.cut(picture)
        total = np.ones(rows.shape)
        for measure in self._active:
            total *= measure.fixed_weights(rows)
            if (weights := measure.weights(rows, picture)) is not None:
                total *= weights.diagonal(0, 1, 2) if weights.ndim == 3 else weights.reshape(len(rows), -1)
        return self.layout.paste(total, picture.shape).mean(axis=2)

    @property
    def _active(self) -> list[Measure]:
        return [measure for measure in self.measures if not measure.is_neutral]

    def _forward(self, rows: NDArray, dtype: DTypeLike) -> NDArray:
        for measure in self._active:
            rows = measure.forward(rows, dtype) if measure.stage else rows
        return rows

    def _batch(self, rows: NDArray, weights: NDArray | None, picture: NDArray | None) -> Batch:
        by_rank = {1: weights, 2: None, 3: None}
        for measure in self._active:
            if (factor := measure.weights(rows, picture)) is not None:
                so_far = by_rank[factor.ndim]
                by_rank[factor.ndim] = factor if so_far is None else so_far * factor
        weights, pixel_weights, matrices = by_rank.values()
        if matrices is not None and pixel_weights is not None:
            roots = np.sqrt(pixel_weights, dtype=np.float64)
            pixel_weights, matrices = None, matrices * (roots[:, :, None] * roots[:, None, :])
        dtype = np.float32 if np.can_cast(rows.dtype, np.float32) else np.float64
        return Batch(self._forward(rows, dtype), weights, pixel_weights, matrices)
