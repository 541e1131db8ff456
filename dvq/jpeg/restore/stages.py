"""The stages that follow the additive decoder in the cascade.

Each adds a correction that is linear in its table of weights, so the best table solves normal equations
that workers can sum. A stage's `features` are those equations' rows, with the wanted correction last.
"""

from collections.abc import Sequence

import numpy as np

from dvq.jpeg.restore.additive import BASIS
from dvq.jpeg.restore.subsampling import Span
from dvq.jpeg.restore.tiles import Tiles
from dvq.kernels.jpeg import blend, cell, follow, shrink, steer

# The blocks around a tile that are computed only to give it surroundings.
HALO = 2
# The frequencies of a 16-point DCT that share their weights.
_BANDS_OF_16 = np.array([0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 6, 7, 7, 7, 7])


def _power(values: np.ndarray, exponent: float) -> np.ndarray:
    """A float32 power that is the same on every processor. NumPy's own differs with AVX-512."""
    return np.power(values, np.float32(exponent), dtype=np.float64).astype(np.float32)


def _rows(terms: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Terms, (n, ..., 8), and a stack as one system's rows, (1, weights + 1, n, 8)."""
    columns = [terms.reshape(len(places), -1, 8).swapaxes(0, 1), wanted[None, places[:, 0], places[:, 1]]]
    return np.concatenate(columns)[None]


class CascadeStage:
    """`shape` is that of the weights: (independent systems, weights in each)."""

    shape: tuple[int, int]

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        raise NotImplementedError

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """float32 (systems, weights + 1, samples, 8), for the pixels at `places`, (n, 2)."""
        raise NotImplementedError


class Filter(CascadeStage):
    """A stage that needs no indices.

    A strip of a stack gives the stack's own bits, `reach` rows or more from where it was cut, if it starts at
    a multiple of `period`.
    """

    reach: int
    period = 1

    def apply_to_each(self, planes: Sequence[Tiles], weights: np.ndarray) -> None:
        """For planes with the same steps and guide."""
        for tiles in planes:
            self.apply(tiles, weights)


class Shrink(Filter):
    def __init__(self, *starts: int) -> None:
        """For each row of a block of 4, 8 or 16, the column at which a grid starts there, or -1."""
        self.starts, size = np.array(starts), len(starts)
        self.reach, self.period = size - 1, size
        down, across = np.divmod(np.arange(size * size), size)
        self._frequencies = 8 * (down * 8 // size) + across * 8 // size  # the file's nearest
        if size == 16:
            down, across = _BANDS_OF_16[down], _BANDS_OF_16[across]
        # A frequency shares its weights with its transpose.
        high = np.maximum(down, across)
        self.groups = high * (high + 1) // 2 + np.minimum(down, across)
        self.shape = (1, (int(self.groups[-1]) + 1) * shrink.TERMS)

    def inputs(self, tiles: Tiles) -> tuple[np.ndarray, ...]:
        # Off the grid, a frequency also gathers the noise of others.
        sharpness = _power(tiles.steps[self._frequencies], -0.8) * _power(tiles.coarseness, -0.2)
        return tiles.pixels, sharpness, self.starts

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        shrink.shrink(*self.inputs(tiles), weights.reshape(-1, shrink.TERMS)[self.groups], tiles.advance())

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For blocks of 8 only. Stages of the other sizes start from zero, and are tuned."""
        out = np.zeros((len(places), 36, shrink.TERMS, 8), np.float32)
        shrink.shrink_features(*self.inputs(tiles), BASIS, self.groups, places, out)
        return _rows(out, truth - tiles.pixels, places)


class Steer(Filter):
    shape = (1, steer.SHAPES * steer.TERMS)
    reach = steer.MARGIN

    def __init__(self, sigma: float) -> None:
        """The orientation is that within a Gaussian window of `sigma` pixels."""
        window = np.exp(-0.5 * (np.arange(-3, 4) / sigma) ** 2)
        self.window = (window / window.sum()).astype(np.float32)

    def sharpness(self, tiles: Tiles) -> np.ndarray:
        return 3 / tiles.coarseness**2

    def inputs(self, tiles: Tiles) -> tuple[np.ndarray, ...]:
        field = tiles.workspace.array("field", (3, *tiles.pixels.shape))
        steer.orient(tiles.pixels, self.window, self.sharpness(tiles), field)
        return tiles.pixels, field

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        steer.steer(*self.inputs(tiles), weights.reshape(steer.SHAPES, -1), tiles.advance())

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        out = np.empty((len(places), steer.SHAPES, steer.TERMS, 8), np.float32)
        steer.steer_features(*self.inputs(tiles), places, out)
        return _rows(out, truth - tiles.pixels, places)


class Blend(Filter):
    def __init__(self, *pairs: tuple[int, int], guided: bool = False) -> None:
        """Pixels pair with those at the offsets of `pairs`, mirrored and turned in every way."""
        self.shape = (1, len(pairs) * blend.TERMS)
        offsets = {
            (down, sign * across, group)
            for group, pair in enumerate(pairs)
            for down, across in (pair, pair[::-1])
            for sign in ((1, -1) if down else (1,))
        }
        self.guided, self.offsets = guided, np.array(sorted(offsets))
        self.reach = max(map(max, pairs)) + blend.CONTRAST_REACH

    def inputs(self, tiles: Tiles) -> tuple[np.ndarray, ...]:
        if self.guided and tiles.guide is not None:
            guide, contrast = tiles.guide, tiles.guide_contrast
        else:
            guide, contrast = tiles.pixels, tiles.contrast(tiles.pixels, "contrast")
        return tiles.pixels, guide, contrast, 0.75 / tiles.coarseness**2, self.offsets

    def apply(self, tiles: Tiles, weights: np.ndarray) -> None:
        self._apply([tiles], weights)

    def apply_to_each(self, planes: Sequence[Tiles], weights: np.ndarray) -> None:
        for group in [planes] if self.guided and planes[0].guide is not None else zip(planes):
            self._apply(group, weights)

    def _apply(self, planes: Sequence[Tiles], weights: np.ndarray) -> None:
        stacks, shared = tuple(tiles.pixels for tiles in planes), self.inputs(planes[0])[1:]
        outs = tuple(tiles.advance() for tiles in planes)
        blend.blend(stacks, *shared, weights.reshape(-1, blend.TERMS), outs)

    def features(self, tiles: Tiles, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
        out = np.zeros((len(places), self.shape[1] // blend.TERMS, blend.TERMS, 8), np.float32)
        blend.blend_features(*self.inputs(tiles), places, out)
        return _rows(out, truth - tiles.pixels, places)


class Cell(CascadeStage):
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
    lines = tiles.workspace.array("lines", (2, *tiles.pixels.shape))
    blurred = np.ascontiguousarray(np.transpose(spans) > 1, np.float32)
    follow.fit_lines(tiles.pixels, tiles.guide, blurred, weights, lines)
    return lines


# Models name their stages, so a stage's definition never changes under its name.
FILTERS: dict[str, Filter] = {
    "shrink": Shrink(4, 7, 2, 5, 0, 3, 6, 1),
    "shrink-half": Shrink(-1, 3, -1, 7, -1, 1, -1, 5),
    "steer": Steer(3),
    "steer-fine": Steer(1),
    "blend": Blend((0, 1), (1, 1), (0, 3), (2, 2), (0, 6)),
    "blend-guided": Blend((0, 1), (1, 1), (0, 3), (2, 2), (0, 6), guided=True),
    "blend-near": Blend((0, 1), (1, 1), (0, 2), (1, 2)),
    "blend-far": Blend((1, 3), (0, 4), (2, 5), (4, 4), (1, 7)),
    "shrink-other": Shrink(2, 7, 4, 1, 6, 3, 0, 5),
    "shrink-even": Shrink(4, -1, 2, -1, 0, -1, 6, -1),
    "shrink-small": Shrink(2, 0, 3, 1),
    "shrink-small-other": Shrink(1, 3, 2, 0),
    "shrink-large": Shrink(-1, 3, -1, 9, -1, 15, -1, 5, -1, 11, -1, 1, -1, 7, -1, 13),
    "shrink-large-half": Shrink(-1, -1, 6, -1, -1, -1, 14, -1, -1, -1, 2, -1, -1, -1, 10, -1),
}
STAGES: dict[str, CascadeStage] = {"cell": Cell(), **FILTERS}
FOLLOW = "follow"
SHAPES = {name: stage.shape for name, stage in STAGES.items()} | {FOLLOW: (1, follow.TERMS)}
