"""What each effort does to improve a codebook on a sample."""

from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from dvq.datasets.sampling import Sample
from dvq.design.lloyd import iterate
from dvq.design.moves import anneal, breathe
from dvq.design.starts import report
from dvq.engine import Run

_SAMPLE_VALUES = 1 << 25  # 128 MB of float32, in the driver.
LEAST_SAMPLED_WORDS = 256  # A smaller codebook gets the sample of this one, which costs little.
LEAST_ROWS_A_WORD = 16  # Whatever memory that takes: with fewer, moves would only fit the sample.


class SampleEffort(NamedTuple):
    sample: int  # vectors for each codeword
    growth: float  # of the codebook, in one round of splitting
    patience: int  # how many breaths of one depth may gain too little before the depth is halved
    gain: float  # the share of the error that counts as enough
    sweeps: int  # of transfers
    heat: float = 0.0  # what a transfer may cost at first, as a share of the mean error

    def size(self, k: int) -> int:
        """How many vectors a sample for k codewords should hold."""
        return self.sample * max(k, LEAST_SAMPLED_WORDS)


EFFORTS = {
    "fast": SampleEffort(128, 1.7, 0, 0, 0),
    "default": SampleEffort(128, 1.5, 1, 3e-3, 8),
    "best": SampleEffort(512, 1.3, 2, 1e-3, 60, 0.25),
}
_SWEEPS_A_STEP = 4  # So many share one search and one list of neighbours, which cost more than a sweep.
_TINY_CELL = 32  # Vectors. Mini-batches judge the splits of smaller cells badly.


def sample_size(d: int, vector_bytes: int, k: int, effort: str) -> int:
    """About how many vectors the driver's sample for k codewords should hold."""
    values = max(d, vector_bytes // 32)  # More with matrices.
    return max(min(EFFORTS[effort].size(k), _SAMPLE_VALUES // values), LEAST_ROWS_A_WORD * k)


def refined(sample: Sample, codebook: NDArray, effort: SampleEffort, seed: int, run: Run) -> NDArray:
    """A codebook that codes the sample at least as well."""
    codebook = iterate(sample, codebook, 3)
    if len(codebook) > 1 and effort.patience:
        codebook = _breathed(sample, codebook, effort, seed, run)
    if len(codebook) > 1 and effort.sweeps and sample.is_euclidean:
        codebook = min(codebook, _annealed(sample, codebook, effort, seed, run), key=sample.error)
    return codebook


def transferred(sample: Sample, codebook: NDArray, effort: SampleEffort, seed: int, run: Run) -> NDArray:
    """After mini-batches: what they cannot do, which is to judge single vectors."""
    if sample.count < _TINY_CELL * len(codebook) and effort.patience:
        codebook = breathe(sample, codebook, len(codebook) // 8)
    sweeps = _SWEEPS_A_STEP * max(effort.sweeps // 2 // _SWEEPS_A_STEP, 1)
    return _annealed(sample, codebook, effort._replace(sweeps=sweeps), seed, run)


class _Breathing(TypedDict):
    codebook: NDArray
    depth: int  # how many codewords a breath moves
    misses: int
    turn: int


def _breathed(sample: Sample, codebook: NDArray, effort: SampleEffort, seed: int, run: Run) -> NDArray:
    """Breathing k-means: add codewords and take as many away, fewer each time that it stops paying."""
    k = len(codebook)

    def step(state: _Breathing) -> tuple[_Breathing, bool]:
        before, depth, misses, turn = state["codebook"], state["depth"], state["misses"], state["turn"] + 1
        error = sample.error(before)
        after = breathe(sample, before, depth, np.random.default_rng([seed, turn]) if misses else None)
        gain = error - sample.error(after)
        misses = 0 if gain > effort.gain * error else misses + 1
        if misses == effort.patience:
            depth, misses = depth // 2, 0
        if gain > 0:
            report(run, "move", turn, turn + effort.patience * depth.bit_length(), sample, after)
        state = _Breathing(codebook=after if gain > 0 else before, depth=depth, misses=misses, turn=turn)
        return state, depth <= k // 512 or error == 0

    start = _Breathing(codebook=codebook, depth=max(k // 8, 2), misses=0, turn=0)
    return run.loop("move", start, step)["codebook"]


def _annealed(sample: Sample, codebook: NDArray, effort: SampleEffort, seed: int, run: Run) -> NDArray:
    """Transfers that may cost a little at first, and nothing at the end."""
    # Few codewords have large cells, in which more sweeps gain next to nothing.
    sweeps = min(effort.sweeps, _SWEEPS_A_STEP * max(len(codebook) // _SWEEPS_A_STEP, 4))
    heats = effort.heat * np.maximum(np.linspace(1, -0.1, sweeps), 0).reshape(-1, _SWEEPS_A_STEP)

    def step(state: tuple[NDArray, int]) -> tuple[tuple[NDArray, int], bool]:
        before, turn = state
        after = anneal(sample, before, heats[turn], np.random.default_rng([seed, turn]))
        report(run, "anneal", turn + 1, len(heats), sample, after)
        return (after, turn + 1), turn + 1 == len(heats)

    return run.loop("anneal", (codebook, 0), step)[0]
