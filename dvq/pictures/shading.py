"""Flat blocks, for schemes that code a block's mean apart from the rest.

Means add up in the companded space: after a measure's pointwise map f, and before its matrix A.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.engine import Run
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.measures.base import Stage
from dvq.quantizers.offsets import Offsets
from dvq.storage.model import Arrays, StoredModel


@dataclass(frozen=True)
class Shading(Offsets):
    layout: Layout
    levels: NDArray | None  # f of each pixel value, unless f changes nothing.

    @classmethod
    def of(cls, distortion: Distortion) -> "Shading":
        layout, levels = distortion.layout, None
        assert layout is not None
        for measure in distortion.measures:
            if measure.stage == Stage.POINTWISE and not measure.is_neutral:
                levels = measure.forward(np.arange(layout.peak + 1.0)[None], np.float64)[0]
        others = tuple(measure for measure in distortion.measures if measure.stage != Stage.POINTWISE)
        return cls(replace(distortion, measures=others), layout.channels, layout, levels)

    @classmethod
    def stored(cls, model: StoredModel, distortion: Distortion | None = None) -> "Shading":
        """With the model's own table of f, so that every machine decodes alike."""
        given = cls.of(distortion or Distortion((), model.settings["width"], model.layout))
        levels = model["level"] if "level" in model.arrays else None
        if distortion is not None and not np.allclose(given._curve, replace(given, levels=levels)._curve):
            raise InputError(
                f"a {model.settings['scheme']} model adds up means after companding, so it encodes only "
                "with the brightness measure of its design, or with none if that had none"
            )
        return replace(given, levels=levels)

    def arrays(self) -> Arrays:
        return {} if self.levels is None else {"level": (("pixel_value",), self.levels)}

    @property
    def limits(self) -> NDArray:
        """Black and white."""
        return self._curve[[0, -1]]

    @property
    def flat(self) -> NDArray:
        """A flat block of 1 in all channels, (d,)."""
        return np.asarray(self.shades.sum(axis=0))

    def mean(self, rows: NDArray) -> NDArray:
        """The mean of each row in the search space, (n,)."""
        return np.asarray(self.linear.inverse(rows).mean(axis=1))

    def show_on_grey(self, run: Run, gain: float = 1) -> None:
        """Have those who watch a run see its codewords, times a gain, on middle grey."""
        if show := run.as_blocks:
            grey = self.limits.mean() * self.flat
            run.as_blocks = lambda codebook: show(gain * codebook + grey)

    def pixels(self, codebook: NDArray, labels: NDArray, means: NDArray) -> NDArray:
        """The pixels (n, d) of companded codewords, each on its means (n, channels or 1)."""
        layout = self.layout
        pixels, step = np.empty((len(labels), layout.size), layout.dtype), max((1 << 15) // layout.size, 1)
        edges = None if self.levels is None else (self.levels[:-1] + self.levels[1:]) / 2
        for at in range(0, len(labels), step):
            values = codebook.take(labels[at : at + step], axis=0)
            values += np.tile(means[at : at + step], layout.size // means.shape[1])
            pixels[at : at + step] = layout.pixels(values) if edges is None else edges.searchsorted(values)
        return pixels

    @property
    def _curve(self) -> NDArray:
        return np.arange(self.layout.peak + 1.0) if self.levels is None else self.levels
