"""The transforms of a factory string. Each learns arrays from a sample, and puts them into faiss's object."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.design.options import Options
from dvq.engine import Run, Threads
from dvq.errors import InputError
from dvq.limits import MAX_WIDTH
from dvq.measures import Batch
from dvq.quantizers.books import BUDGETS
from dvq.quantizers.in_faiss import import_faiss, put, put_rotation
from dvq.quantizers.product import WIDEST_ROTATION
from dvq.quantizers.rotation import learn_rotation

if TYPE_CHECKING:
    from faiss import VectorTransform

NUMBER = r"(\d{1,9})"
_ROTATION_SEED = 12345  # faiss's own.
_PCA_ROWS = 1 << 17  # faiss takes 1,000 for each component: as many, at a width of 128.
_LEAST_VARIANCE = 1e-12  # Of the largest. Whitening would blow up the rounding along a smaller axis.


class Training(NamedTuple):
    """What the parts are trained with."""

    options: Options
    run: Run
    threads: Threads


@dataclass(frozen=True)
class Transform(ABC):
    width: int | None = None  # Of its result; None if that is the width of what it takes.

    def width_after(self, width: int) -> int:
        if self.width is not None and not 1 <= self.width <= MAX_WIDTH:
            raise InputError(f"a transform gives from 1 to {MAX_WIDTH:,} components, not {self.width:,}")
        return self.width or width

    def is_rotation(self, width: int) -> bool:
        """Whether it keeps all distances."""
        return False

    def codewords(self) -> int:
        return 1

    def sample_size(self, effort: str) -> int:
        """How many rows it learns from."""
        return 0

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        """From shuffled rows."""
        return []

    @abstractmethod
    def put(self, learned: list[NDArray], target: "VectorTransform") -> None: ...


class L2Norm(Transform):
    def put(self, learned: list[NDArray], target: "VectorTransform") -> None:
        target.is_trained = True


class RandomRotation(Transform):
    def is_rotation(self, width: int) -> bool:
        return self.width_after(width) == width

    def put(self, learned: list[NDArray], target: "VectorTransform") -> None:
        assert isinstance(target, import_faiss().RandomRotationMatrix)
        target.init(_ROTATION_SEED)


def _principal_axes(rows: NDArray) -> list[NDArray]:
    """The mean, the variances from the largest down, and their axes as rows."""
    mean = rows.mean(axis=0, dtype=np.float64)
    centred = np.subtract(rows, mean.astype(np.float32), dtype=np.float32)
    centred /= (scale := float(max(centred.max(), -centred.min())) or 1.0)
    variances, axes = np.linalg.eigh((centred.T @ centred).astype(np.float64) / len(rows))
    variances = np.maximum(variances, _LEAST_VARIANCE * (variances[-1] or 1)) * scale**2
    return [mean, variances[::-1].copy(), axes.T[::-1].copy()]


class PCA(Transform):
    """faiss adds the whitening of `PCAW` and the random rotation of `PCAR`."""

    def sample_size(self, effort: str) -> int:
        return _PCA_ROWS

    def width_after(self, width: int) -> int:
        if (after := super().width_after(width)) > width:
            raise InputError(f"PCA cannot make {after:,} components of {width:,}")
        return after

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        return _principal_axes(rows)

    def put(self, learned: list[NDArray], target: "VectorTransform") -> None:
        assert isinstance(target, import_faiss().PCAMatrix)
        for values, vector in zip(learned, (target.mean, target.eigenvalues, target.PCAMat), strict=True):
            put(values, vector)
        target.prepare_Ab()
        target.is_trained = True


@dataclass(frozen=True)
class OPQ(Transform):
    """Axes that suit `parts` codebooks of `k` codewords. Fewer axes are taken among the principal ones."""

    parts: int = 1
    k: int = 256

    def sample_size(self, effort: str) -> int:
        return BUDGETS[effort].sample_size(self.k)

    def width_after(self, width: int) -> int:
        if (after := super().width_after(width)) > WIDEST_ROTATION:
            raise InputError(f"OPQ gives at most {WIDEST_ROTATION:,} components, not {after:,}")
        check_parts(self.parts, after, f"OPQ{self.parts}_{after + -after % max(self.parts, 1)} pads it")
        return after

    def is_rotation(self, width: int) -> bool:
        return self.width_after(width) == width

    def codewords(self) -> int:
        return self.k

    def learn(self, rows: NDArray, training: Training) -> list[NDArray]:
        width, after = rows.shape[1], self.width_after(rows.shape[1])
        axes = _principal_axes(rows)[2][:after].T if after < width else np.eye(width, after)
        rows = rows if after == width else rows.astype(np.float32, copy=False) @ axes.astype(np.float32)
        steps = BUDGETS[training.options.effort].rotations
        return [axes @ learn_rotation(Batch(rows), self.parts, self.k, steps, training.threads, training.run)]

    def put(self, learned: list[NDArray], target: "VectorTransform") -> None:
        assert isinstance(target, import_faiss().OPQMatrix)
        put_rotation(learned[0], target)


def check_parts(parts: int, width: int, advice: str = "") -> None:
    """Refuse a number of parts that faiss cannot cut a vector into."""
    if parts < 1:
        raise InputError("the number of parts must be 1 or more")
    if parts > width:
        raise InputError(f"there are more parts ({parts:,}) than components ({width:,})")
    if width % parts:
        fitting = ", ".join(str(m) for m in range(1, width + 1) if not width % m)
        raise InputError(
            f"faiss needs equal parts, and {parts} does not divide the width {width}; these do: {fitting}"
            + (f"; or {advice}" if advice else "")
        )


def parse_transform(word: str) -> Transform | None:
    if match := re.fullmatch(f"OPQ{NUMBER}(?:_{NUMBER})?", word, re.ASCII):
        return OPQ(int(match[2]) if match[2] else None, int(match[1]))
    if match := re.fullmatch(f"PCAW?R?{NUMBER}", word, re.ASCII):
        return PCA(int(match[1]))
    if match := re.fullmatch(f"RR{NUMBER}?", word, re.ASCII):
        return RandomRotation(int(match[1]) if match[1] else None)
    return L2Norm() if word in ("L2norm", "L2Norm") else None
