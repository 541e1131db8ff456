"""The gradient of a cascade's final error in all its weights, for eight pieces at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dvq.jpeg.design.examples import Example
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.stages import STAGES, Blend, CascadeStage, Cell, Shrink, Steer
from dvq.jpeg.restore.tiles import Tiles, Workspace
from dvq.kernels.jpeg.adjoint.blend import blend_adjoint
from dvq.kernels.jpeg.adjoint.cell import settle_adjoint
from dvq.kernels.jpeg.adjoint.shrink import shrink_adjoint
from dvq.kernels.jpeg.adjoint.steer import steer_adjoint
from dvq.kernels.jpeg.lanes import TERMS

# The pixels at the edge of a piece, which lack surroundings and so do not count.
RIM = 11


@dataclass(frozen=True, eq=False)
class Gradient:
    """The weighted mean squared errors of some pieces, and each stage's slopes, summed over the pieces."""

    pieces: int
    error: float
    importance: float
    slopes: list[np.ndarray]  # each shaped as its stage's `table`

    def __add__(self, other: "Gradient") -> "Gradient":
        slopes = [a + b for a, b in zip(self.slopes, other.slopes, strict=True)]
        importance = self.importance + other.importance
        return Gradient(self.pieces + other.pieces, self.error + other.error, importance, slopes)

    @property
    def mean_error(self) -> float:
        return self.error / self.importance


def table(weights: np.ndarray) -> np.ndarray:
    """A stage's weights with a row for each gain, and a column for each term."""
    return weights if len(weights) > 1 else weights.reshape(-1, TERMS)


def cascade_gradient(examples: Sequence[Example], decoder: PlaneDecoder, workspace: Workspace) -> Gradient:
    """Run eight luma `examples` of one size through the stages, and their errors back."""
    indices, steps = (
        np.array([each.indices for each in examples]),
        np.array([each.steps for each in examples]),
    )
    tiles = Tiles.decode(decoder.codebooks, indices, steps, None, workspace)

    def kept(name: str, array: np.ndarray) -> np.ndarray:
        np.copyto(copy := workspace.array(name, array.shape), array)
        return copy

    inputs, memories = [], {}
    for number, (name, weights) in enumerate(decoder.stages):
        inputs.append(kept(f"input {number}", tiles.pixels))
        if isinstance(STAGES[name], Cell):
            memories[number] = kept(f"memory {number}", tiles.memory)
        STAGES[name].apply(tiles, weights)

    inside = np.s_[RIM:-RIM, RIM:-RIM]
    errors = (tiles.pixels - workspace.stack("truth", np.array([each.truth for each in examples])))[inside]
    importance = np.array([each.importance for each in examples], np.float32) / errors[..., 0].size
    slopes, recalled = np.zeros_like(tiles.pixels), np.zeros((*tiles.indices.shape[:3], 2, 8), np.float32)
    slopes[inside] = 2 * importance * errors
    gradients = []
    for number, (name, weights) in reversed(list(enumerate(decoder.stages))):
        output, tiles.pixels = tiles.pixels, inputs[number]
        if number in memories:
            gradient = np.zeros((*weights.shape, 8), np.float32)
            state = (tiles.pixels, tiles.indices, tiles.steps, memories[number])
            settle_adjoint(*state, weights, output, slopes, recalled, gradient)
            gradients.append(gradient.sum(axis=2, dtype=np.float64))
        else:
            gradients.append(
                _filter_adjoint(STAGES[name], tiles, table(weights), kept("after", slopes), slopes)
            )
    error = float((importance * errors * errors).sum(dtype=np.float64))
    return Gradient(8, error, sum(each.importance for each in examples), gradients[::-1])


def _filter_adjoint(
    stage: CascadeStage, tiles: Tiles, weights: np.ndarray, after: np.ndarray, before: np.ndarray
) -> np.ndarray:
    rows = stage.groups if isinstance(stage, Shrink) else np.arange(len(weights))
    gradient = np.zeros((len(rows), TERMS, 8), np.float32)
    if isinstance(stage, Shrink):
        shrink_adjoint(*stage.inputs(tiles), weights[rows], after, before, gradient)
    elif isinstance(stage, Steer):
        steer_adjoint(
            *stage.inputs(tiles), stage.window, stage.sharpness(tiles), weights, after, before, gradient
        )
    else:
        assert isinstance(stage, Blend)
        pixels, _, *others = stage.inputs(tiles)
        blend_adjoint(pixels, *others, weights, after, before, gradient)
    total = np.zeros(weights.shape)
    np.add.at(total, rows, gradient.sum(axis=2, dtype=np.float64))
    return total
