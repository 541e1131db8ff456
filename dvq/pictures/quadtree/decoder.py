"""The learned decoder: stages that correct a frame, each linear in its weights.

`seam` and `settle` know where the blocks are, and serve all planes. The others are those of the JPEG cascade,
named after the planes that they serve: `luma_steer`, `chroma_blend-guided`.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.jpeg.restore.stages import STAGES
from dvq.jpeg.restore.tiles import Tiles, Workspace
from dvq.kernels.jpeg.lanes import separate
from dvq.kernels.pictures.quadtree.blocks import MARGIN, Frame
from dvq.kernels.pictures.quadtree.restore import SEAM_SHAPE, SETTLE_SHAPE, seam, settle

_OF_BLOCKS = {"seam": (seam, SEAM_SHAPE), "settle": (settle, SETTLE_SHAPE)}
_NOTHING = np.zeros((0, 0, 0), np.float32)
# The next four are part of the format.
_HALO, _TILE = 8, 256  # Tiles overlap by the halo, and eight of them fit the cache.
_FINEST_STEP = 1.0  # Below it a frame is all but exact, and the stages would only add error.
_JPEG_STEP = 3.0  # The cascade takes a frame for a JPEG file whose steps are this many times the frame's.
_PLACES = 256  # Of each tile, that are sampled for the normal equations.
_RIDGE = 1e-5  # Outweighs the rounding of float32 sums.
_PRIOR = 1.0  # In squared steps. It keeps at zero a weight that few samples touch.


class DecoderStage(NamedTuple):
    name: str
    weights: NDArray  # float32 (systems, terms, outputs)


def is_known(name: str) -> bool:
    planes, _, own = name.partition("_")
    return name in _OF_BLOCKS or (planes in ("luma", "chroma") and own in STAGES)


def restore(frame: Frame, stages: Sequence[DecoderStage]) -> NDArray:
    """The frame's planes after these stages."""
    if frame.step < _FINEST_STEP:
        return frame.pixels
    planes, workspace = frame.pixels.copy(), Workspace()
    for kind, group in groupby(stages, lambda stage: stage.name.partition("_")[0]):
        run = list(group)
        if kind in _OF_BLOCKS:
            for stage in run:
                _OF_BLOCKS[kind][0](frame, planes, stage.weights, _NOTHING, _NOTHING)
        else:
            for plane in _served(kind, planes):
                planes[plane] = _filtered(planes, plane, frame.step, run, workspace)
    return planes


def stage_sums(
    name: str, frame: Frame, planes: NDArray, truth: NDArray, random: np.random.Generator
) -> NDArray:
    """The normal equations (systems, terms, terms + outputs) of a stage that corrects `planes`.

    Errors count in steps, as they do in distortion + λ · rate.
    """
    if name in _OF_BLOCKS:
        kernel, (systems, terms, outputs) = _OF_BLOCKS[name]
        sums: NDArray = np.zeros((systems, terms, terms + outputs), np.float32)
        kernel(frame, planes, _NOTHING, truth, sums)
        return sums / np.float64(frame.step**2)
    kind, _, own = name.partition("_")
    stage, workspace = STAGES[own], Workspace()
    sums = np.zeros((1, stage.shape[1], stage.shape[1] + 1))
    for plane in _served(kind, planes):
        for size, corners in _groups(planes[plane]):
            tiles = _tiles(planes, plane, frame.step, size, corners, workspace)
            wanted = _stack("truth", truth[plane], size, corners, workspace)
            places = _HALO + random.integers(size, size=(_PLACES, 2))
            rows = stage.features(tiles, wanted, places)[0, ..., : len(corners)].reshape(sums.shape[2], -1)
            sums += (rows @ rows.T)[:-1] * (size[0] * size[1] / _PLACES / frame.step**2)
    return sums


def solve_stage(name: str, sums: NDArray) -> tuple[DecoderStage, float]:
    """The best stage, and how much squared error it removes."""
    terms = sums.shape[1]
    gram, moments = sums[..., :terms], sums[..., terms:]
    weights = np.linalg.solve(gram + np.eye(terms) * (_RIDGE * gram + _PRIOR), moments)
    return DecoderStage(name, weights.astype(np.float32)), float(
        np.vdot(weights, 2 * moments - gram @ weights)
    )


def _served(kind: str, planes: NDArray) -> range:
    return range(1) if kind == "luma" else range(1, len(planes))


_Pair = tuple[int, int]


def _groups(plane: NDArray) -> Iterator[tuple[_Pair, list[_Pair]]]:
    """The size of a plane's tiles, with the corners of eight at most."""
    height, width = plane.shape[0], plane.shape[1] - MARGIN
    down, across = -(-height // _TILE), -(-width // _TILE)
    # A lane that is left empty costs as much as a full one.
    while down * across < 8:
        down, across = (2 * down, across) if height * across >= width * down else (down, 2 * across)
    size = -(-height // (8 * down)) * 8, -(-width // (8 * across)) * 8
    corners = list(product(range(0, height, size[0]), range(0, width, size[1])))
    return ((size, corners[first : first + 8]) for first in range(0, len(corners), 8))


def _stack(name: str, plane: NDArray, size: _Pair, corners: list[_Pair], workspace: Workspace) -> NDArray:
    """Tiles with their halos. Beyond the plane, its edge pixels repeat."""
    lanes = workspace.array("lanes", (8, size[0] + 2 * _HALO, size[1] + 2 * _HALO))
    for lane, (top, left) in zip(lanes, corners, strict=False):
        up, back = min(top, _HALO), min(left, _HALO)
        part = plane[:, :-MARGIN][top - up : top + size[0] + _HALO, left - back : left + size[1] + _HALO]
        y, x = _HALO - up, _HALO - back
        bottom, right = y + part.shape[0], x + part.shape[1]
        lane[y:bottom, x:right] = part
        lane[y:bottom, :x], lane[y:bottom, right:] = part[:, :1], part[:, -1:]
        lane[:y], lane[bottom:] = lane[y], lane[bottom - 1]
    return workspace.stack(name, lanes)


def _tiles(
    planes: NDArray, plane: int, step: float, size: _Pair, corners: list[_Pair], workspace: Workspace
) -> Tiles:
    guide = _stack("guide", planes[0], size, corners, workspace) if plane else None
    steps = np.full((64, 8), _JPEG_STEP * step, np.float32)
    return Tiles(_stack("even", planes[plane], size, corners, workspace), _NOTHING, steps, guide, workspace)


def _filtered(
    planes: NDArray, plane: int, step: float, run: list[DecoderStage], workspace: Workspace
) -> NDArray:
    """One plane after some stages of the cascade."""
    result = planes[plane].copy()
    for size, corners in _groups(result):
        tiles = _tiles(planes, plane, step, size, corners, workspace)
        for name, weights in run:
            STAGES[name.partition("_")[2]].apply(tiles, weights[..., 0])
        lanes = workspace.array("lanes", (8, *tiles.pixels.shape[:2]))
        separate(tiles.pixels.reshape(-1, 8), lanes.reshape(8, -1))
        for lane, (top, left) in zip(lanes, corners, strict=False):
            target = result[:, :-MARGIN][top : top + size[0], left : left + size[1]]
            target[:] = lane[_HALO:, _HALO:][: target.shape[0], : target.shape[1]]
    return result
