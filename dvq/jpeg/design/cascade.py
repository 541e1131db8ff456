"""The normal equations of one stage of the cascade, summed over pieces of pictures, and their solve."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg

from dvq.jpeg.design.examples import Augmenter, Example, NormalEquations, to_planes
from dvq.jpeg.restore.additive import Codebooks
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.stages import FOLLOW, HALO, SHAPES, STAGES, fit_lines
from dvq.jpeg.restore.subsampling import Span, whole_blocks
from dvq.jpeg.restore.tiles import Tiles, Workspace

# The stages of luma and of chroma.
LADDERS = (
    ("cell", "shrink", "cell", "steer", "cell", "blend", "cell", "shrink-half", "steer-fine", "cell"),
    ("blend-guided", "cell", "blend-guided", "cell", FOLLOW),
)
# Luma's stages for the effort "best": those above, in their order, with others between and after them.
BEST_LADDER = (
    *("cell", "shrink", "shrink-large", "cell", "steer", "shrink-small", "cell", "blend", "blend-far"),
    *("cell", "shrink-half", "steer-fine", "cell", "shrink-other", "blend-near", "cell"),
    *("shrink-large-half", "steer", "shrink-small-other", "cell", "blend-far", "shrink-even", "cell"),
    *("shrink-large", "steer-fine", "blend", "cell", "shrink-small", "shrink-half", "steer", "cell"),
)
# The side of a piece, halo included, and the pixels sampled in it.
_SIDES = (128, 96)
_SAMPLES = 768
# A piece is cut for this many pixels of each varied copy.
_PIXELS_A_PIECE = 1 << 17
_RIDGE = 1e-5
_PRIOR = 30
# Lines overshoot where three colours meet. Holding them back costs photographs 0.05 dB, and spares clip art.
_FOLLOW_SHARE = 0.85


@dataclass(frozen=True, eq=False)
class Piece:
    """An example of a fixed size. Chroma also has luma and itself, as they were before subsampling."""

    example: Example
    span: Span = (1, 1)
    luma: np.ndarray | None = None
    full: np.ndarray | None = None


def cut_pieces(
    picture: np.ndarray, augmenter: Augmenter, random: np.random.Generator, luma: Codebooks | None
) -> Iterator[Piece]:
    """Random pieces of a picture's luma or, given the codebooks of `luma`, of its Cb and Cr.

    Chroma is guided by luma's additive decode: its cascade would cost more and teach no more.
    """
    pixels = picture.shape[0] * picture.shape[1] * max(augmenter.augment, 1)
    for _ in range(-(-pixels // (_PIXELS_A_PIECE * (1 if luma is None else 2)))):
        span, side = ((1, 1), _SIDES[0]) if luma is None else (augmenter.subsampling(random), _SIDES[1])
        planes = to_planes(augmenter.variant(picture, random, (side * span[1], side * span[0])))
        coded = augmenter.example(planes[0], 0, random)
        if luma is None:
            yield Piece(coded)
            continue
        guide = np.clip(luma.decode(coded.indices, coded.steps), 0, 255)
        for full in planes[1:]:
            yield Piece(augmenter.example(whole_blocks(full, span), 1, random), span, guide, full)


def stage_sums(
    pieces: Iterable[Piece], decoder: PlaneDecoder, name: str, random: np.random.Generator
) -> NormalEquations:
    """The sums for the stage `name`, when it follows all that `decoder` has."""
    systems, size = SHAPES[name]
    gram, totals, pieces = np.zeros((systems, size + 1, size + 1)), np.zeros(2), iter(pieces)
    workspace = Workspace()
    while batch := list(islice(pieces, 8)):
        importance = np.zeros(8, np.float32)
        for lane, piece in enumerate(batch):
            importance[lane] = piece.example.importance * (name != FOLLOW or piece.span != (1, 1))
        rows = _features(batch + batch[:1] * (8 - len(batch)), decoder, name, random, workspace)
        if name == FOLLOW:
            # Subsampling is most of this error, and a few bold drawings would outweigh all other pictures.
            importance /= 1 + importance * np.square(rows[0, -1]).mean(axis=0)
        totals += rows.shape[2] * np.array([np.count_nonzero(importance), systems * importance.sum()])
        rows = rows.reshape(systems, size + 1, -1)
        rows *= np.tile(np.sqrt(importance), rows.shape[2] // 8)
        gram += rows @ rows.swapaxes(1, 2)
    return NormalEquations(gram=gram, totals=totals)


def _features(
    batch: Sequence[Piece],
    decoder: PlaneDecoder,
    name: str,
    random: np.random.Generator,
    workspace: Workspace,
) -> np.ndarray:
    examples = [piece.example for piece in batch]
    guides = [whole_blocks(piece.luma, piece.span) for piece in batch if piece.luma is not None]
    tiles = decoder.refine(
        np.array([example.indices for example in examples]),
        np.array([example.steps for example in examples]),
        np.array(guides) if guides else None,
        workspace,
    )
    places = random.integers(8 * HALO, len(tiles.pixels) - 8 * HALO, (_SAMPLES, 2))
    if name == FOLLOW:
        return _follow_features(batch, tiles, places[: _SAMPLES // 3], random)
    truth = workspace.stack("truth", np.array([example.truth for example in examples]))
    return STAGES[name].features(tiles, truth, places)


def _follow_features(
    batch: Sequence[Piece], tiles: Tiles, places: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """As `CascadeStage.features`, for one pixel within each of the samples at `places`."""
    spans, size = [piece.span for piece in batch], SHAPES[FOLLOW][1]
    # The lines are linear in the weights, so each weight on its own, less none at all, gives its feature.
    units = np.eye(size + 1, size, dtype=np.float32)
    lines = np.array([fit_lines(tiles, spans, unit[None]).copy() for unit in units])
    rows = np.empty((1, size + 1, len(places), 8), np.float32)
    for lane, piece in enumerate(batch):
        assert piece.luma is not None and piece.full is not None
        factors = np.array(piece.span[::-1])
        pixels = places * factors + random.integers(factors, size=places.shape)
        (top, left), (down, across) = np.divmod(((pixels + 0.5) / factors - 0.5).T, 1)
        corners = [
            lines[..., top.astype(int) + i, left.astype(int) + j, lane]
            * abs((1 - i - down) * (1 - j - across))
            for i, j in np.ndindex(2, 2)
        ]
        offsets, slopes = np.sum(corners, axis=0).swapaxes(0, 1)
        chroma = offsets + slopes * piece.luma[*pixels.T]
        rows[0, ..., lane] = np.vstack([chroma[:-1], piece.full[*pixels.T]]) - chroma[-1]
    return rows


def solve_stage(sums: NormalEquations, name: str) -> tuple[np.ndarray, float]:
    """The stage's weights, float32 (systems, weights), and the mean squared error that they leave."""
    samples, weight = np.maximum(sums["totals"], 1e-30)
    weights, error = [], 0.0
    for gram in sums["gram"]:
        matrix, moments, energy = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
        # The first term outweighs float32 rounding. The second keeps at zero a weight that few samples touch.
        ridge = _RIDGE * np.diagonal(matrix) + _PRIOR * energy / samples + 1e-12
        solution = scipy.linalg.solve(matrix + np.diag(ridge), moments, assume_a="sym")
        solution *= _FOLLOW_SHARE if name == FOLLOW else 1
        weights.append(solution)
        error += energy - solution @ (2 * moments - matrix @ solution)
    return np.array(weights, np.float32), max(error, 0.0) / weight
