"""Classified quantization: shade, and edges of four directions, each have their own part of the codebook."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dvq.design.trainer import Trainer
from dvq.errors import InputError
from dvq.measures import Batch, Distortion
from dvq.measures.specs import switch
from dvq.pictures.finite_state.predictive import GroupDesign, Predictive
from dvq.pictures.finite_state.scan import Scan
from dvq.storage.model import Arrays

CLASSES = ("shade", "vertical", "rising", "horizontal", "falling")


def classify(rows: NDArray, distortion: Distortion, threshold: float) -> NDArray:
    """Which of CLASSES each row in the search space is, by the structure tensor of its brightness."""
    layout = distortion.layout
    assert layout is not None
    signal = rows if distortion.is_plain else distortion.inverse(rows)
    # With the blocks on the last axis, each step runs over long rows.
    grey = np.array(signal.T, np.float32, order="C").reshape(*layout[:3], -1).sum(axis=2)
    rising, falling = grey[:-1, 1:] - grey[1:, :-1], grey[1:, 1:] - grey[:-1, :-1]
    across, down = falling + rising, falling - rising
    xx, yy, xy = (np.einsum("ijn,ijn->n", a, b) for a, b in ((across, across), (down, down), (across, down)))
    unit = 2 * layout.channels * layout.peak / 255
    is_edge = xx + yy > (threshold * unit) ** 2 * (layout.height - 1) * (layout.width - 1)
    edges = np.where(np.abs(xx - yy) >= 2 * np.abs(xy), np.where(xx >= yy, 1, 3), np.where(xy > 0, 2, 4))
    return (edges * is_edge).astype(np.int32)


def _groups(rows: NDArray, distortion: Distortion, threshold: float, sizes: NDArray) -> NDArray:
    """A class that training never saw has no codewords, and borrows those of the largest."""
    groups = np.where(sizes > 0, np.arange(len(sizes)), sizes.argmax()).astype(np.int32)
    return groups[classify(rows, distortion, threshold)]


@dataclass(frozen=True)
class Classified(Predictive):
    """The k codewords are shared out among the classes, so that the index tells the class too."""

    threshold: float = 8  # The root mean square gradient, in 8-bit levels a pixel, up to which is shade.
    predict: str = "false"

    @property
    def predicts(self) -> bool:
        return switch(self.predict, "classified: predict")

    def check(self, distortion: Distortion) -> None:
        assert distortion.layout is not None
        switch(self.predict, "classified: predict")
        if isinstance(self.threshold, str) or not 0 <= self.threshold <= 255:
            raise InputError(f"classified: threshold must be a number from 0 to 255, not {self.threshold!r}")
        if min(distortion.layout[:2]) < 2:
            raise InputError("the classified scheme needs blocks of at least 2x2, to see an edge's direction")
        if self.k < len(CLASSES):
            raise InputError(f"the classified scheme has {len(CLASSES)} classes, so k must be at least that")

    def start(self, sample: Trainer, batch: Batch, left: Batch) -> GroupDesign:
        classes = classify(batch.rows, sample.data.distortion, self.threshold)
        sizes = self._shares(sample, left, classes)
        books = [sample.lbg(left.take(np.flatnonzero(classes == at)), k) for at, k in enumerate(sizes) if k]
        return {"codebook": np.concatenate(books), "sizes": sizes}

    def _shares(self, sample: Trainer, left: Batch, classes: NDArray) -> NDArray:
        """Each class's codewords, in step with its part of the cells of a codebook that has no classes."""
        labels = left.vectors().labels(sample.lbg(left, self.k))
        wanted = np.bincount(classes, 1 / np.bincount(labels)[labels], len(CLASSES))
        spare = (self.k - np.count_nonzero(wanted)) * wanted.cumsum() / wanted.sum()
        return np.asarray(np.diff(np.rint(spare).astype(int), prepend=0) + (wanted > 0))

    def grouped(self, codebook: NDArray, sizes: NDArray, distortion: Distortion) -> Scan:
        groups = partial(_groups, distortion=distortion, threshold=self.threshold, sizes=sizes)
        return Scan(codebook, sizes, classify=groups)

    def arrays(self, design: GroupDesign, distortion: Distortion) -> Arrays:
        sizes = design["sizes"].astype(np.int32)
        return {**super().arrays(design, distortion), "class_size": (("class",), sizes)}
