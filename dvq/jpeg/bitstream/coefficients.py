"""What a JPEG file holds, once its entropy coding is undone."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

ColourSpace = Literal["grey", "ycbcr", "rgb", "cmyk", "ycck"]


@dataclass(frozen=True, eq=False)
class Component:
    """One plane. Its samples are ``128 + idct(indices * table)``, with the orthonormal 8×8 DCT.

    A damaged file that still parses can hold any int16 index, so kernels must not trust their range.
    """

    indices: np.ndarray  # int16 (ceil(height / 8), ceil(width / 8), 64), contiguous, row-major, absolute DC
    table: np.ndarray  # uint16 (64,), the quantizer steps in row-major order, none zero
    height: int  # in samples of this plane
    width: int
    sampling: tuple[int, int] = (1, 1)  # horizontal and vertical factors, as in the frame header


@dataclass(frozen=True, eq=False)
class Jpeg:
    """A picture as quantized DCT coefficients. Sizes are as stored, before the orientation is applied."""

    components: tuple[Component, ...]
    height: int
    width: int
    colour_space: ColourSpace
    orientation: int = 1  # EXIF, 1 to 8
    icc_profile: bytes | None = None
    precision: int = 8  # bits a sample; with 12, the level shift is 2048

    def is_chroma(self, place: int) -> bool:
        """Whether the component at this place is Cb or Cr."""
        return self.colour_space in ("ycbcr", "ycck") and place in (1, 2)

    def subsampling(self, component: Component) -> tuple[float, float]:
        """The pixels that one sample of `component` spans, horizontally and vertically."""
        across, down = (max(other.sampling[axis] for other in self.components) for axis in (0, 1))
        return across / component.sampling[0], down / component.sampling[1]
