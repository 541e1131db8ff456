"""A learned decoder, and how a `StoredModel` holds it. docs/formats.md describes the arrays."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dvq.errors import InputError
from dvq.jpeg.bitstream.tables import Encoder, coarseness, quality_tables
from dvq.jpeg.restore.additive import Codebooks
from dvq.jpeg.restore.cascade import PlaneDecoder
from dvq.jpeg.restore.stages import SHAPES
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel, as_model

KINDS = ("luma", "chroma")
_BEST = "luma_best"
SHIPPED = Path(__file__).parents[1] / "shipped"
# The qualities at the middle of the shipped decoders' ranges, as in jobs/shipped-decoders.toml.
SHIPPED_QUALITIES = (7, 20, 55, 84, 94)
# The way from one to the next is cut into so many, so that files of like tables share a cached decoder.
_SHARES = 8


@dataclass(frozen=True, eq=False)
class Decoder:
    """What restores luma and, if it was trained in colour, chroma."""

    method: str
    encoder: Encoder  # that it was trained for,
    spread: float  # and for tables up to this many times finer or coarser
    planes: Sequence[PlaneDecoder]
    best: PlaneDecoder | None = None  # luma's longer cascade, on the same code vectors

    def plane(self, kind: int, best: bool = False) -> PlaneDecoder:
        return self.best if best and self.best and not kind else self.planes[kind]

    def to_model(
        self, settings: Mapping[str, object], history: Sequence[Mapping[str, object]]
    ) -> StoredModel:
        """`settings` are those of its design."""
        arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        arrays["tables"] = ("plane", "frequency"), self.encoder.tables.astype(np.uint16)
        stages = {}
        for kind, plane in zip(KINDS, self.planes, strict=False):
            arrays[f"{kind}_codebook"] = (("codebook", "level", "y", "x"), plane.codebooks.corrections)
        for kind, plane in [
            *zip(KINDS, self.planes, strict=False),
            *([(_BEST, self.best)] if self.best else []),
        ]:
            if plane.stages:
                stages[kind] = [name for name, _ in plane.stages]
                weights = np.concatenate([weights.ravel() for _, weights in plane.stages])
                arrays[f"{kind}_weights"] = ((f"{kind}_weight",), weights)
        return StoredModel({**settings, "kind": "decoder", "stages": stages}, arrays, history)

    @classmethod
    def open(cls, model: StoredModel | Location) -> "Decoder":
        model = as_model(model, "decoder")
        planes = [
            _plane(model, kind, Codebooks(model[f"{kind}_codebook"]))
            for kind in KINDS
            if f"{kind}_codebook" in model.arrays
        ]
        best = _plane(model, _BEST, planes[0].codebooks) if _BEST in model.settings["stages"] else None
        settings, (across, down) = model.settings, model.settings["subsampling"]
        encoder = Encoder(model["tables"], (across, down), tuple(settings["scale"]), settings["scale_per"])
        return cls(settings["method"], encoder, settings["spread"], planes, best)

    def mismatch(self, steps: np.ndarray) -> float:
        """How many times coarser or finer a luma table is than any that this decoder was trained for."""
        ratio = coarseness(steps) / coarseness(self.encoder.tables[0])
        scales, spread = self.encoder.scales, self.spread
        return float(max(ratio / (max(scales) * spread), min(scales) / (ratio * spread), 1))


def _plane(model: StoredModel, kind: str, codebooks: Codebooks) -> PlaneDecoder:
    stages, first = [], 0
    for name in model.settings["stages"].get(kind, ()):
        if name not in SHAPES:
            raise InputError(f"the decoder has the stage {name!r}, which needs a newer dvq")
        size = math.prod(SHAPES[name])
        stages.append((name, model[f"{kind}_weights"][first : first + size].reshape(SHAPES[name])))
        first += size
    return PlaneDecoder(codebooks, tuple(stages))


def shipped(kind: int, steps: np.ndarray, best: bool = False) -> PlaneDecoder:
    """The shipped decoder for this kind of plane and the coarseness of its table.

    Luma's lies between the two nearest, which gains 0.02 dB: each was tuned from its neighbour, so their
    weights correspond. Chroma's were solved apart, and the nearest is taken.
    """
    own = [-math.log(coarseness(quality_tables(quality)[kind])) for quality in SHIPPED_QUALITIES]
    place = float(np.interp(-math.log(coarseness(steps)), own, range(len(own))))
    if kind:
        return _shipped(SHIPPED_QUALITIES[round(place)]).plane(kind)
    return _between(*divmod(round(place * _SHARES), _SHARES), best)


@functools.lru_cache(8)
def _between(number: int, shares: int, best: bool) -> PlaneDecoder:
    """One shipped luma decoder, moved so many shares of the way to the next."""
    first = _shipped(SHIPPED_QUALITIES[number]).plane(0, best)
    if not shares:
        return first
    second = _shipped(SHIPPED_QUALITIES[number + 1]).plane(0, best)

    def mixed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a + np.float32(shares / _SHARES) * (b - a)

    stages = ((name, mixed(a, b)) for (name, a), (_, b) in zip(first.stages, second.stages, strict=True))
    codebooks = Codebooks(mixed(first.codebooks.corrections, second.codebooks.corrections))
    return PlaneDecoder(codebooks, tuple(stages))


@functools.cache
def _shipped(quality: int) -> Decoder:
    return Decoder.open(SHIPPED / f"q{quality}.zarr")
