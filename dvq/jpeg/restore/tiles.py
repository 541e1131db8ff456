"""Eight tiles on their way through the cascade, and the memory that they work in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dvq.jpeg.bitstream.tables import coarseness
from dvq.jpeg.restore.additive import Codebooks
from dvq.kernels.jpeg.blend import measure_contrast
from dvq.kernels.jpeg.cell import survey
from dvq.kernels.jpeg.lanes import interleave
from dvq.kernels.search.tile import aligned


class Workspace:
    """Arrays that one group of tiles leaves to the next: fresh pages cost more than a stage does."""

    def __init__(self) -> None:
        self._arrays: dict[tuple[str, tuple[int, ...]], np.ndarray] = {}

    def array(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """float32, and zero at first."""
        if (name, shape) not in self._arrays:
            self._arrays[name, shape] = aligned(shape, np.float32)
        return self._arrays[name, shape]

    def stack(self, name: str, tiles: np.ndarray) -> np.ndarray:
        """(8, ...) as float32 (..., 8)."""
        stack = self.array(name, (*tiles.shape[1:], 8))
        interleave(tiles.reshape(8, -1), stack.reshape(-1, 8))
        return stack


@dataclass(eq=False)
class Tiles:
    """The tiles as stacks, with pixels in -128 ... 127."""

    pixels: np.ndarray  # (8 * rows, 8 * columns, 8)
    indices: np.ndarray  # (rows, columns, 64, 8)
    steps: np.ndarray  # (64, 8)
    guide: np.ndarray | None  # for chroma: luma, in 0 to 255, with the shape of `pixels`
    workspace: Workspace

    @classmethod
    def decode(
        cls,
        codebooks: Codebooks,
        indices: np.ndarray,
        steps: np.ndarray,
        guide: np.ndarray | None,
        workspace: Workspace,
    ) -> "Tiles":
        """The additive decode of `indices`, int16 (8, rows, columns, 64), with `steps`, (8, 64).

        `guide` is float32 (8, 8 * rows, 8 * columns).
        """
        guide = None if guide is None else workspace.stack("guide", guide)
        planes = workspace.array("lanes", (8, 8 * indices.shape[1], 8 * indices.shape[2]))
        for lane, plane in enumerate(planes):
            np.clip(codebooks.decode(indices[lane], steps[lane], level=0, out=plane), -128, 127, out=plane)
        pixels, indices = workspace.stack("even", planes), workspace.stack("indices", indices)
        return cls(pixels, indices, workspace.stack("steps", steps.astype(np.float32)), guide, workspace)

    @cached_property
    def coarseness(self) -> np.ndarray:
        return np.array([coarseness(steps) for steps in self.steps.T], np.float32)

    @cached_property
    def memory(self) -> np.ndarray:
        """What the cell stages pass on to each other."""
        memory = self.workspace.array("memory", (*self.indices.shape[:3], 3, 8))
        survey(self.indices, memory)
        return memory

    @cached_property
    def guide_contrast(self) -> np.ndarray:
        assert self.guide is not None
        return self.contrast(self.guide, "guide contrast")

    def contrast(self, stack: np.ndarray, name: str) -> np.ndarray:
        contrast = self.workspace.array(name, stack.shape)
        contrast.fill(0.1)
        measure_contrast(stack, contrast)
        return contrast

    def advance(self) -> np.ndarray:
        """A copy that now stands for the pixels, so that a stage can add to it while it reads them."""
        even, odd = (self.workspace.array(name, self.pixels.shape) for name in ("even", "odd"))
        before, self.pixels = (even, odd) if self.pixels is even else (odd, even)
        np.copyto(self.pixels, before)
        return self.pixels
