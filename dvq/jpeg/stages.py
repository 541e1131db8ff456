"""The stages that follow the additive decoder in the cascade.

Each adds a correction that is linear in its table of weights, so the best table solves normal equations
that workers can sum. A stage's `features` are those equations' rows, with the wanted correction last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dvq.jpeg.additive import Codebooks, dct_basis
from dvq.jpeg.sampling import Span
from dvq.jpeg.tables import coarseness
from dvq.kernels.jpeg import blend, cell, follow, shrink, steer
from dvq.kernels.jpeg.lanes import interleave

# The blocks around a tile that are computed only to give it surroundings.
HALO = 2


def to_stack(tiles: np.ndarray) -> np.ndarray:
    """(8, ...) as float32 (..., 8)."""
    stack = np.empty((*tiles.shape[1:], 8), np.float32)
    interleave(tiles.reshape(8, -1), stack.reshape(-1, 8))
    return stack


@dataclass(eq=False)
class Tiles:
    """Eight tiles on their way through the cascade, as stacks, with pixels in -128 ... 127."""

    pixels: np.ndarray  # (8 * rows, 8 * columns, 8)
    indices: np.ndarray  # (rows, columns, 64, 8)
    steps: np.ndarray  # (64, 8)
    guide: np.ndarray | None = None  # for chroma: luma, with the shape of `pixels`
    spare: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.spare = np.empty_like(self.pixels)

    @classmethod
    def decode(
        cls, codebooks: Codebooks, indices: np.ndarray, steps: np.ndarray, guide: np.ndarray | None
    ) -> "Tiles":
        """The additive decode of `indices`, int16 (8, rows, columns, 64), with `steps`, (8, 64)."""
        planes = np.empty((8, 8 * indices.shape[1], 8 * indices.shape[2]), np.float32)
        for lane in range(8):
            codebooks.decode(indices[lane], steps[lane], level=0, out=planes[lane])
        pixels = to_stack(planes)
        np.clip(pixels, -128, 127, out=pixels)
        return cls(pixels, to_stack(indices), np.ascontiguousarray(steps.T, np.float32), guide)

    @cached_property
    def coarseness(self) -> np.ndarray:
        return np.array([coarseness(steps) for steps in self.steps.T], np.float32)

    @cached_property
    def memory(self) -> np.ndarray:
        """What the cell stages pass on to each other."""
        memory = np.empty((*self.indices.shape[:3], 3, 8), np.float32)
        cell.survey(self.indices, memory)
        return memory

    @cached_property
    def guide_contrast(self) -> np.ndarray:
        assert self.guide is not None
        return _contrast(self.guide)

    def advance(self) -> np.ndarray:
        """A copy that now stands for the pixels, so that a stage can add to it while it reads them."""
        np.copyto(self.spare, self.pixels)
        self.pixels, self.spare = self.spare, self.pixels
        return self.pixels


def _contrast(guide: np.ndarray) -> np.ndarray:
    contrast = np.full_like(guide, 0.1)
    blend.measure_contrast(guide, contrast)
    return contrast


def _rows(terms: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Terms, (n, ..., 8), and a stack as one system's rows, (1, weights + 1, n, 8)."""
    columns = [terms.reshape(len(places), -1, 8).swapaxes(0, 1), wanted[None, places[:, 0], places[:, 1]]]
    return np.concatenate(columns)[None]


class Stage:
    """`shape` is that of the weights: (independent systems, weights in each)."""

    shape: tuple[int, int]

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        raise NotImplementedError

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """float32 (systems, weights + 1, samples, 8), for the pixels at `places`, (n, 2)."""
        raise NotImplementedError


class Shrink(Stage):
    def __init__(self, *starts: int) -> None:
        """For each row of a block, the column at which a grid starts there, or -1."""
        self.starts, self.size = np.array(starts), len(starts)
        # A frequency shares its weights with its transpose.
        self.groups = np.array(
            [max(k) * (max(k) + 1) // 2 + min(k) for k in np.ndindex(self.size, self.size)]
        )
        self.shape = (1, (int(self.groups.max()) + 1) * shrink.TERMS)

    def _inputs(self, tiles: Tiles) -> tuple[np.ndarray, ...]:
        steps = tiles.steps.reshape(8, 8, 8)[:: 8 // self.size, :: 8 // self.size].reshape(-1, 8)
        # Off the grid, a frequency also gathers the noise of others.
        return tiles.pixels, steps**-0.8 * tiles.coarseness**-0.2, self.starts

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        shrink.shrink(*self._inputs(tiles), weights.reshape(-1, shrink.TERMS)[self.groups], tiles.advance())

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        out = np.zeros((len(places), self.groups.max() + 1, shrink.TERMS, 8), np.float32)
        shrink.shrink_features(*self._inputs(tiles), dct_basis(self.size), self.groups, places, out)
        return _rows(out, truth - tiles.pixels, places)


class Steer(Stage):
    shape = (1, steer.SHAPES * steer.TERMS)

    def __init__(self, sigma: float, guided: bool = False) -> None:
        """The orientation is that within a Gaussian window of `sigma` pixels, in luma if `guided`."""
        window = np.exp(-0.5 * (np.arange(-3, 4) / sigma) ** 2)
        self.window, self.guided = (window / window.sum()).astype(np.float32), guided

    def _inputs(self, tiles: Tiles) -> tuple[np.ndarray, ...]:
        guide = tiles.guide if self.guided and tiles.guide is not None else tiles.pixels
        field = np.empty((*guide.shape[:2], 3, 8), np.float32)
        steer.orient(guide, self.window, 3 / tiles.coarseness**2, field)
        return tiles.pixels, field

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        steer.steer(*self._inputs(tiles), weights.reshape(steer.SHAPES, -1), tiles.advance())

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        out = np.empty((len(places), steer.SHAPES, steer.TERMS, 8), np.float32)
        steer.steer_features(*self._inputs(tiles), places, out)
        return _rows(out, truth - tiles.pixels, places)


class Blend(Stage):
    def __init__(self, reach: Sequence[tuple[int, int]], guided: bool = False) -> None:
        """Pixels pair with those at the offsets of `reach`, mirrored and turned in every way."""
        self.guided, self.groups = guided, len(reach)
        self.shape = (1, len(reach) * blend.TERMS)
        offsets = {
            (down, sign * across, group)
            for group, pair in enumerate(reach)
            for down, across in (pair, pair[::-1])
            for sign in ((1, -1) if down else (1,))
        }
        self.offsets = np.array(sorted(offsets))

    def _inputs(self, tiles: Tiles) -> tuple[np.ndarray, ...]:
        if self.guided and tiles.guide is not None:
            guide, contrast = tiles.guide, tiles.guide_contrast
        else:
            guide, contrast = tiles.pixels, _contrast(tiles.pixels)
        return tiles.pixels, guide, contrast, 0.75 / tiles.coarseness**2, self.offsets

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        blend.blend(*self._inputs(tiles), weights.reshape(self.groups, -1), tiles.advance())

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        out = np.zeros((len(places), self.groups, blend.TERMS, 8), np.float32)
        blend.blend_features(*self._inputs(tiles), places, out)
        return _rows(out, truth - tiles.pixels, places)


class Cell(Stage):
    shape = (64, cell.TERMS)

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        cell.settle(tiles.pixels, tiles.indices, tiles.steps, tiles.memory, weights)

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Takes every block within the halo, whatever `places` are."""
        rows, columns = (count - 2 * HALO for count in tiles.indices.shape[:2])
        out = np.empty((64, cell.TERMS + 1, rows * columns, 8), np.float32)
        cell.cell_features(tiles.pixels, tiles.indices, tiles.steps, tiles.memory, truth, HALO, out)
        return out


def fit_lines(tiles: Tiles, spans: Sequence[Span], weights: np.ndarray) -> np.ndarray:
    """Two stacks: the offsets and the slopes that give subsampled chroma from luma."""
    lines = np.zeros((2, *tiles.pixels.shape), np.float32)
    blurred = np.ascontiguousarray(np.transpose(spans) > 1, np.float32)
    follow.fit_lines(tiles.pixels, tiles.guide, blurred, weights, lines)
    return lines


_WIDE = ((0, 1), (1, 1), (0, 3), (2, 2), (0, 6))
# Models name their stages, so a stage's definition never changes under its name.
STAGES: dict[str, Stage] = {
    "cell": Cell(),
    "shrink": Shrink(4, 7, 2, 5, 0, 3, 6, 1),
    "shrink-half": Shrink(-1, 3, -1, 7, -1, 1, -1, 5),
    "shrink-small": Shrink(2, 1, 0, 3),
    "steer": Steer(3),
    "steer-fine": Steer(1),
    "steer-guided": Steer(1.2, guided=True),
    "blend": Blend(_WIDE),
    "blend-between": Blend(((0, 2), (1, 2), (0, 5), (4, 4))),
    "blend-guided": Blend(_WIDE, guided=True),
}
FOLLOW = "follow"
SHAPES = {name: stage.shape for name, stage in STAGES.items()} | {FOLLOW: (1, follow.TERMS)}
