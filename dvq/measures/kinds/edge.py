"""Quesnel's edge weights: an error costs more where the picture's gradient is of a rare strength."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import to_grey
from dvq.errors import InputError
from dvq.kernels.pictures.maps import classify, sobel
from dvq.measures.base import Measure


@dataclass(frozen=True, eq=False)
class Edge(Measure):
    """A pixel weighs −log₂ of the share of its picture that is in its class of Sobel magnitude."""

    classes: int = 32

    for_pictures = True

    def check(self) -> None:
        self.require("classes", 1, 256, whole=True)

    @property
    def is_neutral(self) -> bool:
        return self.classes == 1

    def weights(self, rows: NDArray, picture: NDArray | None) -> NDArray:
        if picture is None:
            raise InputError("the edge measure needs whole pictures, not blocks cut from them")
        luma = to_grey(picture)[:, :, 0]
        magnitude, classes = np.empty(luma.shape), np.empty(luma.shape, np.uint8)
        counts = np.zeros(self.classes, np.int64)
        sobel(np.ascontiguousarray(np.pad(luma, 1, "edge"), np.float32), magnitude)
        classify(magnitude.ravel(), classes.ravel(), counts)
        flat = counts.max() == luma.size
        bits = np.ones(self.classes) if flat else np.log2(luma.size / np.maximum(counts, 1))
        by_sample = np.repeat(classes[:, :, None], self.block.channels, axis=2)
        return bits.astype(np.float32).take(self.block.cut(by_sample))
