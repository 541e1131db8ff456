"""The block grid, the sampling and the tables that a JPEG decoder left in a picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dvq.jpeg.bitstream.coefficients import Jpeg
from dvq.jpeg.bitstream.tables import coarseness
from dvq.jpeg.restore.additive import BASIS, DCT
from dvq.jpeg.restore.colour import YCBCR
from dvq.jpeg.restore.subsampling import Span
from dvq.jpeg.traces.steps import find_steps
from dvq.readers.pictures.colour import to_8_bits

Corner = tuple[int, int]  # down and across, in pixels
_COSINES = BASIS[:8, 0] * np.float32(8**0.5)
# The most blocks that are looked at: to rank the grids, to probe one, for luma's steps, and for chroma's.
_GRID_BLOCKS, _PROBED_BLOCKS, _LUMA_BLOCKS, _CHROMA_BLOCKS = 200, 1024, 4096, 600
_GRIDS_TRIED = 3
# Noise, in levels: of rounding to 8 bits, twice; of a second save that left no tables; of clipped blocks.
_ROUNDING, _RESAVED, _CLIPPED = 0.45, 1.4, 3.0
# Of the mean step, in any frequency. It is less than 1 / √12, since much fine detail was zero already.
_SHARE_OF_A_STEP = 0.2
# Rounding errors add up in blocks that are flat, or flat one way.
_FLAT_NOISE = np.array([2.0] + 7 * [0.6] + 7 * ([0.6] + 7 * [0.0]))
# A file with coarser steps than these (quality 85) has overwritten what came before it.
_COARSEST_SECOND_SAVE = 4.0
# An earlier step must be this many times a second save's, whose own multiples are no trace.
_OVER_A_SECOND_SAVE = 2.4
# A trace needs this evidence, in nats, in each frequency of one probe; and that much in all of chroma.
_LUMA_EVIDENCE, _CHROMA_EVIDENCE = 20, 30
# Low frequencies are seldom zero, but at high qualities only higher ones have steps above the noise.
_PROBES = ([1, 8, 9], [20, 27, 34], [29, 36, 43])
_LIKE_STEPS = 2.5
# What it costs, in nats, to say where a value is that is no zero, and its sign.
_NAMING = 3
_CLIPPED_WITHIN = 2  # levels of black or white
# Drawings repeat their coefficients on any grid. A true grid has this many times another's evidence.
_CONTRAST = 4
# The taps that undo a blur by (1/8, 3/4, 1/8), which linear interpolation and then averaging make.
UNBLUR = 2**0.5 * (8**0.5 - 3) ** np.abs(np.arange(-4, 5))


@dataclass(frozen=True, eq=False)
class PlaneTrace:
    table: np.ndarray  # (64,)
    quality: int | None  # libjpeg's, if the table is
    corner: Corner  # where its first whole block begins
    noise: float  # in levels, since it was decoded
    span: Span = (1, 1)
    blurs: int = 0  # how often it was interpolated linearly: not if its samples were repeated


@dataclass(frozen=True, eq=False)
class Trace:
    """An earlier JPEG file. `chroma` is None for a grey picture, and where its colours show nothing."""

    luma: PlaneTrace
    chroma: PlaneTrace | None


def may_hide_a_trace(jpeg: Jpeg) -> bool:
    """Whether a file is fine enough to show an earlier one."""
    usual = jpeg.precision == 8 and len(jpeg.components) <= 3
    return usual and coarseness(jpeg.components[0].table) <= _COARSEST_SECOND_SAVE


def find_trace(pixels: np.ndarray, saved: Jpeg | None = None) -> Trace | None:
    """The trace in (h, w, 1 or 3) pixels, if any. `saved` is the file that they are the plain decode of."""
    if min(pixels.shape[:2]) < 24:
        return None
    levels = (_ROUNDING, _CLIPPED) if saved else (_ROUNDING, _RESAVED, _CLIPPED)
    finest = _OVER_A_SECOND_SAVE * _steps_of(saved, 0)
    for corner in _likely_grids(pixels):
        probed = _windows(pixels, corner, 8, 8, _PROBED_BLOCKS)
        for level in levels:
            noise = _noise(level, saved, 0)
            spread = np.hypot(noise, _FLAT_NOISE)
            if _shows_steps(pixels, corner, _luma_coefficients(_usable(probed, level)), spread, finest):
                blocks = _usable(_windows(pixels, corner, 8, 8, _LUMA_BLOCKS), level)
                if (steps := find_steps(_luma_coefficients(blocks), spread)).are_a_table():
                    luma = PlaneTrace(*steps.table(0), corner, float(noise.mean()))
                    return Trace(luma, _find_chroma(pixels, luma, level, saved))
    return None


def _steps_of(saved: Jpeg | None, place: int) -> np.ndarray:
    """Those of a second save, whichever way the picture was turned; zeros if there was none."""
    if saved is None:
        return np.zeros(64)
    steps = saved.components[min(place, len(saved.components) - 1)].table.reshape(8, 8)
    return np.maximum(steps, steps.T).ravel()


def _noise(level: float, saved: Jpeg | None, place: int) -> np.ndarray:
    """In each frequency. A second save adds errors within its steps; off its grid, they mix."""
    steps = _steps_of(saved, place)
    return np.hypot(level, np.maximum(steps / 12**0.5, _SHARE_OF_A_STEP * steps.mean()))


def _windows(pixels: np.ndarray, corner: Corner, side: int, stride: int, most: int) -> np.ndarray:
    """uint8 (n, channels, side, side): up to `most` that start on a grid, all different and none flat."""
    inside = pixels[corner[0] :, corner[1] :]
    if min(inside.shape[:2]) < side:
        return np.zeros((0, pixels.shape[2], side, side), np.uint8)
    grid = sliding_window_view(inside, (side, side), (0, 1))[::stride, ::stride]
    count = len(grid) * grid.shape[1]
    chosen = np.random.default_rng(0).choice(count, min(count, 3 * most), replace=False)
    different = {each.tobytes(): each for each in to_8_bits(grid[*np.divmod(chosen, grid.shape[1])])}
    windows = np.array(list(different.values()))
    return windows[(windows != windows[..., :1, :1]).any(axis=(1, 2, 3))][:most]


def _unclipped(windows: np.ndarray) -> np.ndarray:
    return (windows.min(axis=(1, 2, 3)) > _CLIPPED_WITHIN) & (
        windows.max(axis=(1, 2, 3)) < 255 - _CLIPPED_WITHIN
    )


def _usable(blocks: np.ndarray, level: float) -> np.ndarray:
    return blocks if level == _CLIPPED else blocks[_unclipped(blocks)]


def _luma(windows: np.ndarray) -> np.ndarray:
    weights = YCBCR[0] if windows.shape[1] == 3 else np.ones(1, np.float32)
    return np.einsum("ncyx,c->nyx", windows.astype(np.float32), weights) - 128


def _luma_coefficients(blocks: np.ndarray) -> np.ndarray:
    return _luma(blocks).reshape(-1, 64) @ DCT.T


def _likely_grids(pixels: np.ndarray) -> list[Corner]:
    """Those on which the coefficients are sparsest."""
    blocks = sliding_window_view(_luma(_windows(pixels, (0, 0), 15, 8, _GRID_BLOCKS)), (8, 8), (1, 2))
    # A second save hides the small values, and has a grid of its own.
    costs = np.log1p(np.square(blocks.reshape(-1, 64) @ DCT[1:].T / 4)).reshape(-1, 64, 63).sum(axis=(0, 2))
    return [divmod(int(place), 8) for place in costs.argsort(kind="stable")[:_GRIDS_TRIED]]


def _shows_steps(
    pixels: np.ndarray, corner: Corner, coefficients: np.ndarray, noise: np.ndarray, finest: np.ndarray
) -> bool:
    """Whether three neighbouring frequencies have like steps, on the grid at `corner` and not off it."""
    for probe in _PROBES:
        found = find_steps(coefficients[:, probe], noise[probe])
        alike = found.steps.max() <= _LIKE_STEPS * found.steps.min()
        if found.evidence.min() >= _LUMA_EVIDENCE and alike and (found.steps >= finest[probe]).all():
            blocks = _windows(pixels, ((corner[0] + 3) % 8, (corner[1] + 3) % 8), 8, 8, _PROBED_BLOCKS)
            other = find_steps(_luma_coefficients(blocks)[:, probe], noise[probe])
            return bool(found.evidence.sum() > _CONTRAST * other.evidence.clip(0).sum())
    return False


def _samplings(twice: bool) -> Iterator[tuple[Span, Corner, int]]:
    """The spans, the shifts of their blocks from luma's, and the blurs, that chroma may have."""
    yield (1, 1), (0, 0), 0
    for across, down in ((2, 2), (2, 1), (1, 2)):
        for shift in product(range(0, 8 * down, 8), range(0, 8 * across, 8)):
            for blurs in range(2 + twice):
                yield (across, down), (shift[0], shift[1]), blurs


def _analysis(span: int, start: int, blurs: int) -> np.ndarray:
    """float32 (8, 40): along one side, from a window's pixels to the coefficients of a block at `start`."""
    means = np.eye(40 // span).repeat(span, axis=1) / span
    for _ in range(blurs * (span > 1)):
        means = np.apply_along_axis(
            lambda line: np.convolve(np.pad(line, 4, "edge"), UNBLUR, "valid"), 0, means
        )
    return _COSINES @ means[start // span :][:8].astype(np.float32)


def _find_chroma(pixels: np.ndarray, luma: PlaneTrace, level: float, saved: Jpeg | None) -> PlaneTrace | None:
    """The sampling and the table that describe chroma most briefly."""
    if pixels.shape[2] == 1:
        return None
    # Blocks begin 8 or 16 pixels into each window, which leaves room to undo the blur.
    windows = _windows(pixels, luma.corner, 40, 16, _CHROMA_BLOCKS)
    whole = _unclipped(windows[..., 8:32, 8:32])
    windows = windows[whole] if whole.sum() >= min(_CHROMA_EVIDENCE, len(whole) / 4) else windows
    planes = (YCBCR[1:] @ windows.reshape(-1, 3, 1600).astype(np.float32)).reshape(-1, 40, 40)
    noise, best, least = _noise(level, saved, 1), None, np.inf
    for span, shift, blurs in _samplings(twice=bool(saved) or level > _ROUNDING):
        down, across = (_analysis(span[1 - axis], 8 + shift[axis], blurs) for axis in (0, 1))
        gains = np.outer(
            *(
                np.linalg.norm(each, axis=1) * size**0.5
                for each, size in zip((down, across), span[::-1], strict=True)
            )
        )
        coefficients = (down @ planes @ across.T).reshape(-1, 64)
        steps = find_steps(coefficients, np.hypot(noise * gains.ravel(), _FLAT_NOISE))
        if not blurs:  # It comes first. Undoing a blur enlarges the values, which must not count against it.
            sizes = (np.abs(coefficients) / (3 * np.hypot(noise, _FLAT_NOISE)))[:, 1:]
        # In nats, for equal areas: the AC values that are no zeros, less what the steps save.
        naming = (np.log(sizes[sizes > 1]) + _NAMING).sum() - steps.savings[1:].sum()
        length = naming / (span[0] * span[1]) - steps.savings[0] / 4
        if steps.savings.sum() >= _CHROMA_EVIDENCE and length < least:
            top, left = ((luma.corner[axis] + 8 + shift[axis]) % (8 * span[1 - axis]) for axis in (0, 1))
            least, best = length, (steps, (top, left), span, blurs)
    if best is None:
        return None
    steps, place, span, blurs = best
    return PlaneTrace(*steps.table(1, luma.quality), place, float(noise.mean()), span, blurs)
