"""A quantization table, from the DCT coefficients of blocks that were decoded with it.

Each step is the one of greatest likelihood, as in Fan and de Queiroz (2003).
"""

import functools
from dataclasses import dataclass

import numpy as np

from dvq.jpeg.bitstream.tables import quality_tables
from dvq.kernels.jpeg.lattice import score_steps

_LARGEST_STEP = 400
# In units of the noise. A smaller value may be a zero, and a finer step fits any values.
_ZERO, _FINEST = 3.5, 5
# The evidence, in nats, at which a step counts as seen: about three values that agree. And as sure.
_SEEN = 8
_SURE = 100
# A frequency is busy if it is no zero in this share of the blocks. Then an unseen step is a fine one.
_BUSY = 0.25
# Fewer different blocks, as in a bar code, fit some table by chance.
_FEWEST_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class Steps:
    """What some blocks show of each frequency's step. For a table, each array is (64,), in row order."""

    steps: np.ndarray  # 0 where none is seen
    evidence: np.ndarray  # the log of the likelihood ratio; negative where values fit no step
    counts: np.ndarray  # of the values that are not zeros
    noise: np.ndarray
    blocks: int

    @property
    def busy(self) -> np.ndarray:
        return self.counts > _BUSY * self.blocks

    @property
    def savings(self) -> np.ndarray:
        """The evidence of the seen steps, less what any step could have by chance."""
        return (self.evidence - _SEEN).clip(0)

    def are_a_table(self) -> bool:
        """Whether they make sense together: they fall little with frequency, and few busy ones lack one."""
        seen, rank = self.steps > 0, np.add(*np.divmod(np.arange(64), 8))
        busy = self.busy & (rank > rank[seen].min(initial=14))
        low, high = (self.steps[seen & part] for part in (rank <= 2, rank > 2))
        falls = len(low) and len(high) and np.median(high) < np.median(low) / 2
        return bool(
            not falls
            and self.blocks >= _FEWEST_BLOCKS
            and seen.any()
            and (busy & ~seen).sum() <= (busy & seen).sum()
        )

    def table(self, kind: int, likely: int | None = None) -> tuple[np.ndarray, int | None]:
        """All 64 steps for luma (0) or chroma (1), and libjpeg's quality if they are its table.

        The quality `likely` is taken if it fits, even if another fits better.
        """
        seen, tables = self.steps > 0, _standard_tables(kind)
        misses = np.abs(tables - self.steps) / self.noise
        # A few noisy values can miss a step by as much as their noise.
        slack = 1 + 2 / np.sqrt(np.maximum(self.counts, 1))
        weights = np.minimum(self.savings, _SURE) + 1e-9 * seen
        costs = np.minimum(misses / slack, 2) ** 2 @ weights
        for row in (likely - 1, likely + 99, int(costs.argmin())) if likely else (int(costs.argmin()),):
            if np.average(misses[row] <= slack, weights=weights) > 0.9:
                return tables[row], row % 100 + 1
        # Steps that were not seen follow the nearest standard table, and meet their seen neighbours.
        shape = tables[np.abs(np.log(tables[:, seen] / self.steps[seen])).sum(axis=1).argmin()]
        places = np.column_stack(np.divmod(np.arange(64), 8))
        nearness = (0.1 + np.square(places[:, None] - places[seen]).sum(axis=2)) ** -2.0
        guess = shape * np.exp(nearness @ np.log(self.steps[seen] / shape[seen]) / nearness.sum(axis=1))
        guess = np.where(self.busy, np.minimum(guess, _FINEST * self.noise), guess)
        return np.where(seen, self.steps, np.maximum(np.rint(guess), 1)).astype(np.int64), None


def find_steps(coefficients: np.ndarray, noise: np.ndarray) -> Steps:
    """From float32 (blocks, frequencies), and the standard deviation of each frequency's `noise`."""
    steps, evidence, counts = (np.zeros(len(noise), kind) for kind in (int, float, int))
    scores = np.empty(_LARGEST_STEP + 1)
    for k, column in enumerate(np.abs(coefficients.T)):
        values, finest = column[column > _ZERO * noise[k]], int(np.ceil(_FINEST * noise[k]))
        counts[k] = len(values)
        if len(values) and finest < _LARGEST_STEP:
            score_steps(values, float(noise[k]), scores)
            step = finest + int(scores[finest:].argmax())
            steps[k], evidence[k] = step * (scores[step] >= _SEEN), scores[step]
    return Steps(steps, evidence, counts, noise, len(coefficients))


@functools.cache
def _standard_tables(kind: int) -> np.ndarray:
    """(200, 64): libjpeg's at each quality, and then as a quarter turn of the picture leaves them."""
    tables = np.array([quality_tables(quality)[kind] for quality in range(1, 101)])
    return np.vstack([tables, tables.reshape(-1, 8, 8).swapaxes(1, 2).reshape(-1, 64)])
