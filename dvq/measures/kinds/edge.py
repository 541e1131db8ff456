"""Quesnel's edge weights: an error costs more where the picture's gradient is of a rare strength."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import to_grey
from dvq.errors import InputError
from dvq.kernels.pictures.maps import classify, sobel
from dvq.measures.base import Measure

_CLASSES = 32  # As in the thesis.


def edge_bits(luma: NDArray, classes: int = _CLASSES) -> NDArray:
    """The weight of each pixel of a plane, as float32. A flat plane has ones."""
    magnitude, labels = np.empty(luma.shape), np.empty(luma.shape, np.uint8)
    counts = np.zeros(classes, np.int64)
    sobel(np.ascontiguousarray(np.pad(luma, 1, "edge"), np.float32), magnitude)
    classify(magnitude.ravel(), labels.ravel(), counts)
    bits = np.ones(classes) if counts.max() == luma.size else np.log2(luma.size / np.maximum(counts, 1))
    return bits.astype(np.float32)[labels]


@dataclass(frozen=True, eq=False)
class Edge(Measure):
    """A pixel weighs −log₂ of the share of its picture that is in its class of Sobel magnitude."""

    classes: int = _CLASSES

    for_pictures = True

    def check(self) -> None:
        self.require("classes", 1, 256, whole=True)

    @property
    def is_neutral(self) -> bool:
        return self.classes == 1

    def weights(self, rows: NDArray, picture: NDArray | None) -> NDArray:
        if picture is None:
            raise InputError("the edge measure needs whole pictures, not blocks cut from them")
        bits = edge_bits(to_grey(picture)[:, :, 0], self.classes)
        return self.block.cut(np.repeat(bits[:, :, None], self.block.channels, axis=2))
