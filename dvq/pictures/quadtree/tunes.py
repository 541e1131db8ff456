"""What a codec can be tuned for: the least squared error, or the best look."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import NDArray

from dvq.kernels.pictures.quadtree.search import Search
from dvq.pictures.quadtree import opsin, planes
from dvq.pictures.quadtree.masking import Masking, new_masking


class Tuning(NamedTuple):
    to_planes: Callable[[NDArray], NDArray]
    write_pixels: Callable[[NDArray, int, NDArray], None]
    search: Search
    ladder: tuple[str, ...]  # The stages that a design gives the decoder.
    finest_step: float  # Of quality 100, where errors are about as large as those of rounding to 8 bits.
    new_masking: Callable[[], Masking] | None = None


TUNINGS = {
    "psnr": Tuning(
        planes.to_planes,
        planes.write_pixels,
        Search(),
        ("seam", "luma_shrink", "luma_steer", "luma_blend", "chroma_blend-guided", "settle"),
        0.5,
    ),
    # A lower λ keeps more texture. `luma_blend` calms the ringing around text; other stages hardly show.
    "look": Tuning(
        opsin.to_planes,
        opsin.write_pixels,
        Search(price=0.265, knee=0.8, block_bits=7.8, misfit_bits=21.0),
        ("seam", "luma_blend"),
        0.25,
        new_masking,
    ),
}
