"""The learned decoder: stages that correct a frame, each linear in its weights.

`seam` and `settle` know where the blocks are, and serve all planes. The others are the filters of the JPEG
cascade, named after the planes that they serve: `luma_steer`, `chroma_blend-guided`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.jpeg.restore.stages import FILTERS
from dvq.jpeg.restore.tiles import Workspace
from dvq.kernels.pictures.quadtree.blocks import Frame
from dvq.kernels.pictures.quadtree.seam import SEAM_REACH, SEAM_SHAPE, seam, seam_sums
from dvq.kernels.pictures.quadtree.settle import SETTLE_SHAPE, settle, settle_sums, signed_weights
from dvq.pictures.quadtree.filters import (
    HALO,
    apply_filters,
    groups_of,
    stack_of,
    tile_corners,
    tiles_of,
)
from dvq.pictures.quadtree.pipeline import Pipeline, Task, bands

_SERVED = {"luma": slice(1), "chroma": slice(1, 3)}
_OF_BLOCKS = {"seam": SEAM_SHAPE, "settle": SETTLE_SHAPE}
# Part of the format. Below it a frame is all but exact, and the stages would only add error.
_FINEST_STEP = 1.0
_PLACES = 256  # Of each tile, that are sampled for the normal equations.
_RIDGE = 1e-5  # Outweighs the rounding of float32 sums.
_PRIOR = 1.0  # In squared steps. It keeps at zero a weight that few samples touch.


class DecoderStage(NamedTuple):
    name: str
    weights: NDArray  # float32 (systems, terms, outputs)


def is_known(name: str) -> bool:
    planes, _, own = name.partition("_")
    return name in _OF_BLOCKS or (planes in _SERVED and own in FILTERS)


def restore(frame: Frame, stages: Sequence[DecoderStage]) -> NDArray:
    """The frame's planes after these stages."""
    planes = add_stages(pipeline := Pipeline(), frame, stages, Workspace())
    pipeline.run()
    return planes


def add_stages(pipeline: Pipeline, frame: Frame, stages: Sequence[DecoderStage], room: Workspace) -> NDArray:
    """Add the steps that restore a frame. Returns the planes, in `room`, that will hold the result."""
    planes, height = frame.pixels, frame.pixels.shape[1]
    for number, group in enumerate(_passes(stages) if frame.step >= _FINEST_STEP else ()):
        (name, weights), source = group[0], planes
        if source is frame.pixels or name not in _OF_BLOCKS:
            planes = room.array(f"planes {number}", source.shape)
        # Filters read a halo below their rows, and must have done so before those change in place.
        reach = HALO if source is planes else 0
        if name == "seam":
            tasks = bands(height, partial(_seam, frame, weights.ravel(), source, planes))
            pipeline.add([task._replace(top=task.top - SEAM_REACH) for task in tasks], reach, in_order=True)
        elif name == "settle":
            table = signed_weights(weights, frame.step).ravel()
            pipeline.add(bands(height, partial(_settle, frame, table, source, planes)), reach)
        else:
            for kind, served in _SERVED.items():
                if len(planes[served]):
                    pipeline.add(_filtering(kind, group, frame.step, source, planes, pipeline.threads), HALO)
    return planes


def _passes(stages: Sequence[DecoderStage]) -> list[list[DecoderStage]]:
    """Each is one stage that knows the blocks, or else filters: any of luma, and then any of chroma."""
    passes, last = list[list[DecoderStage]](), ""
    for stage in stages:
        kind = stage.name.partition("_")[0]
        if kind not in _SERVED or last not in (kind, "luma"):
            passes.append([])
        passes[-1].append(stage)
        last = kind
    return passes


def _filtering(
    kind: str, stages: list[DecoderStage], step: float, source: NDArray, planes: NDArray, threads: int
) -> list[Task]:
    """The tasks that fill one kind of `planes` from `source`."""
    served, luma = _SERVED[kind], planes[0] if kind == "chroma" else None
    filters = [(FILTERS[name.partition("_")[2]], w[..., 0]) for name, w in stages if name.startswith(kind)]
    if not filters:
        return bands(planes.shape[1], partial(_copy, source[served], planes[served]))
    apply = partial(apply_filters, filters, step, source[served], luma, planes[served])
    return [Task(*each.rows, partial(apply, each)) for each in groups_of(planes, threads)]


def _copy(source: NDArray, planes: NDArray, top: int, bottom: int, _: Workspace) -> None:
    if source is not planes:
        planes[:, top:bottom] = source[:, top:bottom]


def _seam(
    frame: Frame, vectors: NDArray, source: NDArray, planes: NDArray, top: int, bottom: int, room: Workspace
) -> None:
    _copy(source, planes, top, bottom, room)
    seam(frame, top, bottom, vectors, planes)


def _settle(
    frame: Frame, table: NDArray, source: NDArray, planes: NDArray, top: int, bottom: int, room: Workspace
) -> None:
    _copy(source, planes, top, bottom, room)
    # Each thread needs its own. `settle` only reads the DCT's bases in it, which serve every picture.
    if not (work := room.array("work", frame.work.shape))[-1]:
        work[:] = frame.work
    settle(frame, top, table, work, planes)


def stage_sums(
    name: str, frame: Frame, planes: NDArray, truth: NDArray, random: np.random.Generator
) -> NDArray:
    """The normal equations (systems, terms, terms + outputs) of a stage that corrects `planes`.

    Errors count in steps, as they do in distortion + λ · rate.
    """
    if name in _OF_BLOCKS:
        systems, terms, outputs = _OF_BLOCKS[name]
        sums: NDArray = np.zeros((systems, terms, terms + outputs), np.float32)
        if name == "seam":
            seam_sums(frame, truth - planes, sums)
        else:
            settle_sums(frame, planes - frame.pixels, truth - planes, sums)
        return sums / np.float64(frame.step**2)
    kind, _, own = name.partition("_")
    stage, room = FILTERS[own], Workspace()
    sums = np.zeros((1, stage.shape[1], stage.shape[1] + 1))
    shape, every = tile_corners(planes)
    for plane in range(len(planes))[_SERVED[kind]]:
        for own_corners in (every[first : first + 8] for first in range(0, len(every), 8)):
            stack = partial(stack_of, corners=np.resize(own_corners, (8, 2)), shape=shape, room=room)
            guide = stack("guide", planes[0]) if plane else None
            tiles = tiles_of(stack("pixels", planes[plane]), guide, frame.step, 0, room)
            size = [side - 2 * HALO for side in shape]
            places = HALO + random.integers(size, size=(_PLACES, 2))
            rows = stage.features(tiles, stack("truth", truth[plane]), places)
            rows = rows[0, ..., : len(own_corners)].reshape(sums.shape[2], -1)
            sums += (rows @ rows.T)[:-1] * (size[0] * size[1] / _PLACES / frame.step**2)
    return sums


def solve_stage(name: str, sums: NDArray) -> tuple[DecoderStage, float]:
    """The best stage, and how much squared error it removes."""
    terms = sums.shape[1]
    gram, moments = sums[..., :terms], sums[..., terms:]
    weights = np.linalg.solve(gram + np.eye(terms) * (_RIDGE * gram + _PRIOR), moments)
    gain = float(np.vdot(weights, 2 * moments - gram @ weights))
    return DecoderStage(name, weights.astype(np.float32)), gain
