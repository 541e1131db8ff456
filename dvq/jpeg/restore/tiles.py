"""Eight tiles on their way through the cascade, and the memory that they work in."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from dvq.jpeg.bitstream.tables import coarseness
from dvq.jpeg.restore.additive import Codebooks
from dvq.kernels.jpeg.blend import measure_contrast
from dvq.kernels.jpeg.cell import survey
from dvq.kernels.jpeg.lanes import interleave
from dvq.kernels.search.tile import aligned

_MOST_KEPT = 96 << 20  # Bytes of all idle workspaces: enough to decode a megapixel on two threads.


class Workspace:
    """Arrays that one group of tiles leaves to the next: fresh pages cost more than a stage does."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    @property
    def nbytes(self) -> int:
        return sum(buffer.nbytes for buffer in list(self._buffers.values()))

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
        """It holds zeros, or else whatever the last array of this name held."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = aligned((size,), np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(shape)

    def stack(self, name: str, tiles: np.ndarray) -> np.ndarray:
        """(8, ...) as float32 (..., 8)."""
        stack = self.array(name, (*tiles.shape[1:], 8))
        interleave(tiles.reshape(8, -1), stack.reshape(-1, 8))
        return stack


# By their use, for the next picture. Lists need no lock, so a fork finds none held.
_IDLE = defaultdict[str, list[Workspace]](list)


@contextmanager
def reused_workspace(use: str) -> Iterator[Workspace]:
    """One that served the same `use` before, if any is idle."""
    try:
        workspace = _IDLE[use].pop()
    except IndexError:
        workspace = Workspace()
    yield workspace
    kept = [each for idle in list(_IDLE.values()) for each in idle]
    if workspace.nbytes + sum(each.nbytes for each in kept) <= _MOST_KEPT:
        _IDLE[use].append(workspace)


@dataclass(eq=False)
class Tiles:
    """The tiles as stacks, with pixels in -128 ... 127."""

    pixels: np.ndarray  # (8 * rows, 8 * columns, 8)
    indices: np.ndarray  # (rows, columns, 64, 8)
    steps: np.ndarray  # (64, 8)
    guide: np.ndarray | None  # for chroma: luma, in 0 to 255, with the shape of `pixels`
    workspace: Workspace
    plane: int = 0  # It keeps apart the pixels of planes that share a workspace.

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
        pixels, indices = workspace.stack("even 0", planes), workspace.stack("indices", indices)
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
        before = self.pixels
        even, odd = (self.workspace.array(f"{name} {self.plane}", before.shape) for name in ("even", "odd"))
        self.pixels = odd if np.may_share_memory(before, even) else even
        np.copyto(self.pixels, before)
        return self.pixels
