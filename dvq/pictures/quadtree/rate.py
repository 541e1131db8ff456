"""Rate control: the best payload within a budget, mostly in two passes.

A cheap estimate picks the first step. That pass's size corrects the estimate for the second, which also moves
λ a little from part to part, so as to end just under the budget.
"""

from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

from dvq.kernels.pictures.quadtree.blocks import MARGIN, dct_matrix
from dvq.pictures.quadtree.masking import Masking
from dvq.pictures.quadtree.stream import RUNGS, Encoding, Tables, choose_blocks, encode, step_of

_SAMPLED_BLOCKS = 2048
# On photographs, a coefficient c of an 8×8 DCT takes _SHARE · log2(1 + (c / (_KNEE · step))²) bits, ± 11%.
_SHARE, _KNEE = 0.63, 0.7
_ELASTICITY = 0.21  # The size falls by this many percent for each percent more of λ.
_REACH = 1.45  # λ may move by this factor, which costs under 0.05 dB.
_AIM, _ENOUGH = 0.997, 0.99  # Of the budget.
_SAME_BLOCKS = 90  # Block sizes that were chosen for one rung serve those this near: a third of an octave.
_TRUSTED_PASSES, _MOST_PASSES = 3, 10


class _Estimate:
    """A payload's size at each rung, roughly."""

    def __init__(self, source: NDArray, masking: Masking | None) -> None:
        planes, down, across = len(source), source.shape[1] // 8, (source.shape[2] - MARGIN) // 8
        picks = np.random.default_rng(0).choice(down * across, min(down * across, _SAMPLED_BLOCKS), False)
        blocks = source.reshape(planes, down, 8, -1, 8)[:, picks // across, :, picks % across]
        matrix = np.kron(dct_matrix(8), dct_matrix(8))[1:].astype(np.float32)
        sizes = np.abs(blocks.reshape(-1, 64) @ matrix.T).reshape(len(picks), planes, -1)
        if masking:
            sizes /= masking.matrices[:planes, 8:16, 8:16].reshape(planes, -1)[:, 1:]
        grades = 8 * np.log2(16 * sizes.ravel().clip(1 / 16)) + 0.5  # In eighths of an octave, from 1/16 up.
        self._counts = np.bincount(grades.astype(np.intp)) * (down * across / len(picks))
        self._sizes = 2 ** (np.arange(len(self._counts)) / 8) / 16

    def size(self, rung: int) -> float:
        return _SHARE / 8 * self._counts @ np.log2(1 + (self._sizes / (_KNEE * step_of(rung))) ** 2)

    def rung(self, size: float) -> int:
        return bisect_left(range(RUNGS - 1), -size, key=lambda rung: -self.size(rung))


class _Steering:
    """Moves λ so that a pass ends at `goal` bytes, if it spends them where an `earlier` pass did."""

    def __init__(self, earlier: list[int], goal: float) -> None:
        self._goal, self._expected = goal, 0.0
        self._plan = np.diff(earlier) * (goal / earlier[-1])

    def __call__(self, sizes: list[int]) -> float:
        part, doubt = len(sizes) - 1, self._goal / 10  # The first few parts say little of the rest.
        ahead = self._plan[part:].sum() * (sizes[-1] + doubt) / (self._expected + doubt)
        excess = max(ahead, 1) / max(self._goal - sizes[-1], 1)
        factor = min(max(excess ** (1 / _ELASTICITY), 1 / _REACH), _REACH)
        self._expected += self._plan[part] * factor**-_ELASTICITY
        return float(factor)


def encode_within(source: NDArray, tables: Tables, budget: int) -> Encoding:
    """The finest coding whose payload has at most `budget` bytes; or the coarsest, if none has."""
    estimate, goal = _Estimate(source, tables.masking), _AIM * budget
    rung, too_fine, fits = estimate.rung(goal), -1, RUNGS
    blocks, blocks_rung = choose_blocks(source, tables, rung), rung
    best, steering, passes = None, None, 0
    while True:
        coded, passes = encode(source, tables, rung, blocks, control=steering), passes + 1
        if (size := len(coded.payload)) <= budget:
            best, fits = best if best and len(best.payload) > size else coded, rung
        else:
            too_fine = rung
        if _ENOUGH * budget <= size <= budget or fits - too_fine <= 1 or (best and passes >= _MOST_PASSES):
            return best or coded
        wanted = estimate.rung(estimate.size(rung) * goal / size)
        if passes > _TRUSTED_PASSES:
            # The estimate misjudges this picture: take ever longer strides, up to the middle of what is left.
            stride = min(max(abs(wanted - rung), 2) << passes - _TRUSTED_PASSES, (fits - too_fine) // 2)
            wanted = rung + stride if size > budget else rung - stride
        rung = min(max(wanted, too_fine + 1), fits - 1)
        steering = _Steering(coded.sizes, goal)
        if abs(rung - blocks_rung) > _SAME_BLOCKS:
            blocks, blocks_rung = choose_blocks(source, tables, rung), rung
