"""The additive decoder's normal equations, and two ways to solve them.

Shift the grid so that its squares are those of the code vectors. Each square of the picture is then a sum of
span² squares, one from each block near it, and the pixels that the same blocks lap share one linear system.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dvq.design.additive import solve_ridge
from dvq.jpeg.design.examples import Example, NormalEquations
from dvq.jpeg.restore.additive import span_of
from dvq.kernels.jpeg.additive import CODEBOOKS, sum_equations
from dvq.kernels.jpeg.scan import ZIGZAG

# The exact solve treats each entry as if it had also been seen this often with no error.
_PRIOR_COUNT = 100
# The paper stops when a cycle gains less than this share.
_CYCLE_TOLERANCE = 0.005


def additive_sums(
    examples: Iterable[Example], support: int, levels: int, neighbours: bool
) -> NormalEquations:
    """The sums over some planes. Outside a plane, the wanted correction is zero."""
    span, entries = span_of(support), CODEBOOKS * levels
    pairs = np.zeros((2 * span * (span - 1) + 1, entries, entries))
    moments = np.zeros((entries, 8 * span, 8 * span))
    energy, totals = np.zeros(64), np.zeros(3)
    for example in examples:
        error, importance = np.pad(example.error, 4 * (span - 1)), example.importance
        sum_equations(
            example.indices, example.steps, example.scales, neighbours, error, importance, pairs, moments
        )
        blocks = example.scales.size
        energy += importance * np.square(example.scales, dtype=np.float64).sum() * np.square(example.steps)
        totals += blocks, importance * 64 * blocks, importance * np.square(error).sum(dtype=np.float64)
    return NormalEquations(pairs=pairs, moments=moments, energy=energy, totals=totals)


@dataclass(eq=False)
class _System:
    """The equations of the pixels that one set of squares covers. Unknowns are (square, entry seen)."""

    squares: np.ndarray
    pixels: np.ndarray
    gram: np.ndarray
    moments: np.ndarray


def _systems(sums: NormalEquations, support: int, seen: np.ndarray) -> Iterator[_System]:
    span = span_of(support)
    covered = np.pad(np.ones((support, support), bool), 4 * span - support // 2)
    covered = covered.reshape(span, 8, span, 8).swapaxes(1, 2).reshape(span * span, 64)
    moments = sums["moments"][seen].reshape(len(seen), span, 8, span, 8).transpose(1, 3, 0, 2, 4)
    moments = moments.reshape(span * span, len(seen), 64)
    pairs = sums["pairs"][:, seen[:, None], seen]

    def products(first: np.intp, second: np.intp) -> np.ndarray:
        # The block that laps a place with a later square lies before the one that laps it with an earlier.
        offset = (first // span - second // span) * (2 * span - 1) + first % span - second % span
        return pairs[offset] if offset >= 0 else pairs[-offset].T

    for pattern in np.unique(covered, axis=1).T:
        squares, pixels = np.flatnonzero(pattern), np.flatnonzero((pattern == covered.T).all(axis=1))
        gram = np.block([[products(first, second) for second in squares] for first in squares])
        yield _System(squares, pixels, gram, moments[squares][..., pixels].reshape(len(gram), len(pixels)))


def _gain(system: _System, solution: np.ndarray) -> float:
    """By how much a solution lowers the summed error."""
    return float(np.vdot(solution, 2 * system.moments - system.gram @ solution))


def _exact(system: _System, prior: np.ndarray) -> np.ndarray:
    return solve_ridge(system.gram.copy(), system.moments, np.tile(prior, len(system.squares)))


def _cycle(system: _System, solution: np.ndarray, codebooks: np.ndarray) -> None:
    """Give each partial code vector in turn the mean error of the blocks that use it, in zig-zag order."""
    for codebook in [*(ZIGZAG[1:] - 1), *range(63, CODEBOOKS)]:
        for square in range(len(system.squares)):
            rows = square * len(codebooks) + np.flatnonzero(codebooks == codebook)
            left = system.moments[rows] - system.gram[rows] @ solution
            solution[rows] += left / system.gram[rows, rows][:, None]


def solve_additive(sums: NormalEquations, support: int, solver: str) -> tuple[np.ndarray, list[float]]:
    """The `Codebooks.corrections`, and the mean squared error: of the inverse DCT, then after each cycle."""
    span, entries = span_of(support), len(sums["moments"])
    levels = entries // CODEBOOKS
    blocks, weight, error = sums["totals"]
    seen = np.flatnonzero(np.diagonal(sums["pairs"][0]))
    corrections, errors = np.zeros((span * span, entries, 64)), [error]

    def keep(system: _System, solution: np.ndarray) -> float:
        places = np.ix_(system.squares, seen, system.pixels)
        corrections[places] = solution.reshape(corrections[places].shape)
        return _gain(system, solution)

    if not len(seen):
        errors.append(error)
    elif solver == "exact":
        frequencies = np.where(seen < 63 * levels, seen // levels + 1, 0)
        prior = _PRIOR_COUNT * sums["energy"][frequencies] / blocks
        errors.append(error - sum(keep(each, _exact(each, prior)) for each in _systems(sums, support, seen)))
    else:
        states = [(system, np.zeros_like(system.moments)) for system in _systems(sums, support, seen)]
        while len(errors) < 2 or errors[-2] - errors[-1] > _CYCLE_TOLERANCE * abs(errors[-2]) + 1e-9 * weight:
            for state in states:
                _cycle(*state, seen // levels)
            errors.append(error - sum(keep(*state) for state in states))
    vectors = corrections.reshape(span, span, CODEBOOKS, levels, 8, 8).transpose(2, 3, 0, 4, 1, 5)
    lapped = slice(4 * span - support // 2, 4 * span + support // 2)
    vectors = vectors.reshape(CODEBOOKS, levels, 8 * span, 8 * span)[..., lapped, lapped]
    # Twelve binary places, as in the paper, lose nothing that shows and let the stored tables compress.
    return (np.rint(vectors * 4096) / 4096).astype(np.float32), [max(each / weight, 0.0) for each in errors]
