"""The normal equations of one stage of the cascade, summed over pieces of pictures, and their solve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg

from dvq.jpeg.additive import Codebooks
from dvq.jpeg.cascade import PlaneDecoder, average
from dvq.jpeg.examples import Example, Recipe, to_planes, whole_blocks
from dvq.jpeg.stages import DOUBLE, DOUBLE_SHAPE, HALO, STAGES, double_features, to_stack

# The stages of luma and of chroma.
LADDERS = (
    ("shrink-a", "cell", "blend-far", "cell", "shrink-b", "cell", "blend", "cell"),
    ("guided", "cell", "shrink-a", "blend", "guided", "cell", DOUBLE),
)
# The side of a piece, halo included, and the pixels sampled in it.
_SIDES = (128, 96)
_SAMPLES = 768
_RIDGE = 1e-5
_PRIOR = 30


@dataclass(frozen=True, eq=False)
class Piece:
    """An example of a fixed size. Chroma also has luma, and itself, at twice its width."""

    example: Example
    luma: np.ndarray | None = None
    wide: np.ndarray | None = None
    halved: bool = False  # whether the encoder halved its width, so that `wide` says something


def luma_piece(picture: np.ndarray, recipe: Recipe, random: np.random.Generator) -> Piece:
    return Piece(recipe.example(to_planes(recipe.variant(picture, random, (_SIDES[0],) * 2))[0], 0, random))


def chroma_pieces(
    picture: np.ndarray, recipe: Recipe, random: np.random.Generator, codebooks: Codebooks
) -> list[Piece]:
    """Cb and Cr. Their guide is luma by its additive `codebooks`: the cascade would cost more and teach no more."""
    across, down = recipe.subsampling(random)
    planes = to_planes(recipe.variant(picture, random, (_SIDES[1] * down, _SIDES[1] * across)))
    coded = recipe.example(planes[0], 0, random)
    luma = np.clip(codebooks.decode(coded.indices, coded.steps, level=0), -128, 127)

    def widen(plane: np.ndarray) -> np.ndarray:
        plane = average(plane, down, 0)
        return plane if across == 2 else average(plane, across, 1).repeat(2, axis=1)

    guide = widen(luma)
    return [
        Piece(
            recipe.example(whole_blocks(plane, (across, down)), 1, random), guide, widen(plane), across == 2
        )
        for plane in planes[1:]
    ]


def stage_sums(
    pieces: Iterable[Piece], decoder: PlaneDecoder, name: str, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """The sums for the stage `name`, when it follows all that `decoder` has."""
    systems, size = DOUBLE_SHAPE if name == DOUBLE else STAGES[name].shape
    gram, totals, pieces = np.zeros((systems, size + 1, size + 1)), np.zeros(2), iter(pieces)
    while batch := list(islice(pieces, 8)):
        importance = np.zeros(8, np.float32)
        importance[: len(batch)] = [
            each.example.importance * (name != DOUBLE or each.halved) for each in batch
        ]
        rows = _features(batch + batch[:1] * (8 - len(batch)), decoder, name, random)
        rows *= np.sqrt(importance)
        totals += rows.shape[2] * np.array([np.count_nonzero(importance), systems * importance.sum()])
        rows = rows.reshape(systems, size + 1, -1)
        gram += rows @ rows.swapaxes(1, 2)
    return {"gram": gram, "totals": totals}


def _features(
    batch: Sequence[Piece], decoder: PlaneDecoder, name: str, random: np.random.Generator
) -> np.ndarray:
    examples = [piece.example for piece in batch]
    luma = None if batch[0].luma is None else to_stack(np.array([piece.luma for piece in batch]))
    tiles = decoder.refine(
        np.array([example.indices for example in examples]),
        np.array([example.steps for example in examples]),
        None if luma is None else average(luma, 2, 1),
    )
    places = random.integers(8 * HALO, len(tiles.pixels) - 8 * HALO, (_SAMPLES, 2))
    if name == DOUBLE:
        assert luma is not None
        return double_features(tiles, luma, to_stack(np.array([piece.wide for piece in batch])), places)
    return STAGES[name].features(tiles, to_stack(np.array([example.truth for example in examples])), places)


def solve_stage(sums: dict[str, np.ndarray]) -> tuple[np.ndarray, float]:
    """The stage's weights, float32 (systems, weights), and the mean squared error that they leave."""
    samples, weight = np.maximum(sums["totals"], 1e-30)
    weights, error = [], 0.0
    for gram in sums["gram"]:
        matrix, moments, energy = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
        # The first term outweighs float32 rounding. The second keeps at zero a weight that few samples touch.
        ridge = _RIDGE * np.diagonal(matrix) + _PRIOR * energy / samples + 1e-12
        solution = scipy.linalg.solve(matrix + np.diag(ridge), moments, assume_a="sym")
        weights.append(solution)
        error += energy - solution @ (2 * moments - matrix @ solution)
    return np.array(weights, np.float32), max(error, 0.0) / weight
