"""Training examples: pictures varied, split into planes and quantized as a JPEG encoder would."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image

from dvq.jpeg.bitstream.tables import Encoder, coarseness, scaled, vary
from dvq.jpeg.design.drawings import draw
from dvq.jpeg.restore.additive import DCT
from dvq.jpeg.restore.colour import YCBCR
from dvq.jpeg.restore.subsampling import whole_blocks

_DRAWING_SIDE = 256
_SUBSAMPLINGS = ((2, 2), (2, 2), (2, 2), (2, 1), (1, 1))


class NormalEquations(dict[str, np.ndarray]):
    """The statistics of some examples, by name."""

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations({name: values + other[name] for name, values in self.items()})


@dataclass(frozen=True, eq=False)
class Example:
    """A plane of whole blocks, centred on zero, and what a file would hold of it."""

    truth: np.ndarray
    indices: np.ndarray
    steps: np.ndarray
    scales: np.ndarray  # (rows, columns), on the AC steps
    error: np.ndarray  # the truth less the inverse DCT
    importance: float  # the weight of its squared error


def to_planes(picture: np.ndarray) -> np.ndarray:
    """uint8 (h, w, c) as float32 (c, h, w): luma, and chroma if in colour, centred on zero."""
    planes = picture.transpose(2, 0, 1).astype(np.float32, order="C")
    if len(planes) == 3:
        planes = (YCBCR @ planes.reshape(3, -1)).reshape(planes.shape)
    planes[0] -= 128
    return planes


def quantize(
    plane: np.ndarray, steps: np.ndarray, scales: np.ndarray, rounding: float = 0.5
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of a centred plane of whole blocks, and their inverse DCT.

    An AC index goes up to the next from the fraction `rounding` of a step.
    """
    rows, columns = scales.shape
    blocks = np.rint(plane).reshape(rows, 8, columns, 8).swapaxes(1, 2).reshape(-1, 64)
    sizes = scales.reshape(-1, 1) * steps.astype(np.float32)
    sizes[:, 0] = steps[0]
    ratios = blocks @ DCT.T / sizes
    indices = np.trunc(ratios + np.copysign(np.array([0.5] + 63 * [1 - rounding], np.float32), ratios))
    plain = ((indices * sizes) @ DCT).reshape(rows, columns, 8, 8).swapaxes(1, 2)
    return indices.astype(np.int16).reshape(rows, columns, 64), plain.reshape(plane.shape)


@dataclass(frozen=True, eq=False)
class Augmenter:
    """How pictures become examples. All randomness is in the generator given, so a task can run twice."""

    encoder: Encoder
    augment: int
    spread: float
    drawings: float
    seed: int

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    def subsampling(self, random: np.random.Generator) -> tuple[int, int]:
        if self.spread == 1:
            return self.encoder.subsampling
        return _SUBSAMPLINGS[random.integers(len(_SUBSAMPLINGS))]

    def examples(self, picture: np.ndarray, kind: int, random: np.random.Generator) -> Iterator[Example]:
        """The luma, or the two chroma planes, of each varied copy of a picture."""
        # Chroma has fewer indices to learn from, but needs fewer too.
        for _ in range(-(-self.augment // (1 + kind)) or 1):
            planes = to_planes(self.variant(picture, random) if self.augment else picture)
            span = self.subsampling(random) if kind else (1, 1)
            for plane in planes[1:] if kind else planes[:1]:
                yield self.example(whole_blocks(plane, span), kind, random)

    def variant(
        self, picture: np.ndarray, random: np.random.Generator, shape: tuple[int, int] | None = None
    ) -> np.ndarray:
        """The picture, or a piece of that `shape`, turned, shifted, and at times enlarged or made noisy."""
        if random.random() < self.drawings:
            drawing = draw(max(shape or (_DRAWING_SIDE,)), random)[*map(slice, shape or ())]
            return drawing if picture.shape[2] == 3 else drawing[..., 1:2]
        if random.random() < 0.5:
            picture = picture.swapaxes(0, 1)
        picture = picture[:: random.choice([-1, 1]), :: random.choice([-1, 1])]
        shape = shape or (max(picture.shape[0] - 15, 1), max(picture.shape[1] - 15, 1))
        zoom = random.uniform(1, 2) if random.random() < 0.25 else 1
        height, width = (int(np.ceil(side / zoom)) for side in shape)
        top, left = (
            random.integers(max(room, 0) + 1) for room in np.subtract(picture.shape[:2], (height, width))
        )
        piece = picture[top : top + height, left : left + width]
        if piece.shape[:2] != (height, width):
            piece = np.pad(
                piece, ((0, height - len(piece)), (0, width - piece.shape[1]), (0, 0)), "symmetric"
            )
        if zoom != 1:
            image = Image.fromarray(piece if piece.shape[2] == 3 else piece[..., 0])
            piece = np.atleast_3d(np.asarray(image.resize(shape[::-1], Image.Resampling.BICUBIC)))
        if random.random() < 0.25:
            noise = random.standard_normal((*shape, 1), np.float32) * np.float32(random.uniform(0.5, 4))
            piece = np.clip(np.rint(piece + noise), 0, 255).astype(np.uint8)
        return piece

    def example(self, plane: np.ndarray, kind: int, random: np.random.Generator) -> Example:
        """Quantize a plane with the table for its `kind`: 0 is luma, and 1 chroma."""
        encoder, steps, rounding = self.encoder, self.encoder.tables[kind], 0.5
        scales = np.ones((plane.shape[0] // 8, plane.shape[1] // 8), np.float32)
        if encoder.scale_per == "block":
            scales[:] = random.choice(encoder.scales, scales.shape)
        else:
            steps = scaled(steps, random.choice(encoder.scales))
        if self.spread > 1:
            steps = vary(steps, self.spread, random)
            # Encoders that trade distortion for rate, as mozjpeg does, round towards zero.
            rounding = random.uniform(0.5, 0.7) if random.random() < 0.15 else 0.5
        indices, plain = quantize(plane, steps, scales, rounding)
        error, importance = plane - plain, 1.0
        if self.spread > 1:
            # Gains are judged in decibels, so an easy picture counts nearly as much as a hard one.
            importance = 1 / (float(np.square(error).mean()) + 0.4 * coarseness(steps))
        return Example(plane, indices, steps.astype(np.float32), scales, error, importance)
