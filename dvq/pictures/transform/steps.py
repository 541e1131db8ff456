"""The transform coder's quantizers, and the step at which they meet a rate.

All are uniform with one step, and entropy coded. That is reverse water-filling: the noise is even in the
window domain, and a coefficient takes the more bits the further it rises above the step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.dataset import Dataset
from dvq.datasets.partition import Partition
from dvq.engine.run import Progress, Run
from dvq.measures import Distortion
from dvq.pictures.transform import coding
from dvq.pictures.transform.basis import Basis

MIDDLE, _OCTAVE = coding.RUNGS // 2, 64
_DEAD_ZONE = 0.67  # In steps. A value just above half a step is not worth its bits.


def quantize(planes: NDArray, step: float) -> NDArray:
    """The whole number of steps that stands for each coefficient."""
    scaled = np.clip(planes * np.float32(1 / step), -coding.LARGEST, coding.LARGEST)
    return np.rint(scaled).astype(np.int32) * (np.abs(scaled) >= _DEAD_ZONE)


class StepScale(NamedTuple):
    """The steps that a picture can have, by the one on the MIDDLE rung."""

    middle: float

    def step(self, rung: int) -> float:
        octaves, rest = divmod(rung - MIDDLE, _OCTAVE)
        return math.ldexp(self.middle * (1 + rest / _OCTAVE), octaves)  # Unlike pow, the same on any machine.

    def finest(self, bits_at: Callable[[int], float], budget: float, distortion: Distortion) -> int:
        """The lowest rung that keeps within the budget. None is finer than exact pixels need."""
        assert distortion.layout is not None
        levels = [0, distortion.layout.peak - 1, distortion.layout.peak]
        black, near_white, white = distortion.forward(np.outer(levels, np.ones(distortion.width)))
        span = np.linalg.norm(white - black)
        ends = np.array([max(np.abs(white - near_white).min() / 4, span / coding.LARGEST), 4 * span])
        low, high = np.clip(MIDDLE + _OCTAVE * np.log2(ends / self.middle), 0, coding.RUNGS - 1).astype(int)
        rung, tries = MIDDLE, 0
        while high - low > 1:
            rung = int(np.clip(rung, low + 1, high - 1) if tries < 8 else (low + high) // 2)
            bits = bits_at(rung)
            low, high = (low, rung) if bits <= budget else (rung, high)
            # On photographs, halving the step makes a file about 1.7 times as large.
            rung, tries = rung + round(1.3 * _OCTAVE * math.log2((bits + 1) / (budget + 1))), tries + 1
        return int(high)


class Allocation(NamedTuple):
    """Quantizers for a training set."""

    step: float
    bits: NDArray  # (d,): the mean for each coefficient
    probabilities: NDArray
    error: float  # The weighted sum of squares.


def _trial(partition: Partition, basis: Basis, step: float) -> NDArray:
    """The counts of what would be coded, and last the weighted squared error."""
    counts, errors, weights = np.zeros(()), [], partition.batch.weights
    for planes in basis.coefficients(partition.batch):
        quantized = quantize(planes, step)
        errors.append(np.square(planes - quantized * step).sum(axis=0).ravel())
        counts = counts + coding.count(basis.differences(quantized))
    return np.append(counts, (np.concatenate(errors) * (1 if weights is None else weights)).sum())


def allocate(data: Dataset, basis: Basis, bits: float, run: Run) -> Allocation:
    """The quantizers that spend `bits` on a block, on average. Each step that is tried costs one pass."""
    d, trials = len(basis.mean), dict[int, NDArray]()
    spread = max(math.sqrt(basis.variance.mean()), 1e-6 * np.abs(basis.mean).max(), 1e-6)
    scale = StepScale(spread / 4 ** min(bits / d + 0.25, 8))  # A first guess.

    def counts_at(rung: int) -> NDArray:
        def compute() -> NDArray:
            run.report(Progress("bit allocation", len(trials)))
            return data.reduce(_trial, basis, scale.step(rung))

        trials[rung] = run.stage(f"rung {rung}", compute)
        return trials[rung][:-1].reshape(d, coding.CONTEXTS, -1)

    def bits_at(rung: int) -> float:
        return coding.cost(counts := counts_at(rung), coding.learn(counts)).sum()

    rung = scale.finest(bits_at, bits * data.count, data.distortion)
    # Other pictures meet the rate with finer or coarser steps, so the tables learn a little of those.
    counts, finer, coarser = (counts_at(rung + octaves * _OCTAVE) for octaves in (0, -2, 2))
    probabilities = coding.learn(counts + (finer + coarser) / 16)
    spent = coding.cost(counts, probabilities) / data.count
    return Allocation(scale.step(rung), spent, probabilities, float(trials[rung][-1]))
