"""The additive decoder of Wu and Gersho: each non-zero index adds a stored vector that laps its block."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dvq.kernels.jpeg.additive import CODEBOOKS, add_vectors

_COSINES = np.cos(np.outer(np.arange(8), np.arange(0.5, 8)) * np.pi / 8) / 2
_COSINES[0] /= np.sqrt(2)
# BASIS[k] is the 8×8 picture of the row-major frequency k.
BASIS = np.kron(_COSINES, _COSINES).reshape(64, 8, 8).astype(np.float32)
DCT = BASIS.reshape(64, 64)  # The same as the rows of a matrix.


def span_of(support: int) -> int:
    """The 8×8 squares along each side of a stored code vector."""
    return -(-support // 8)


@dataclass(frozen=True, eq=False)
class Codebooks:
    """The code vectors of one kind of plane, less the DCT basis, in units of the quantizer step.

    `corrections` is float32 (CODEBOOKS, levels, support, support). Level i - 1 serves the indices i and,
    negated, -i; the last also serves all larger ones. An index unseen in training has zeros, and so adds
    just its scaled basis vector.
    """

    corrections: np.ndarray

    @cached_property
    def _vectors(self) -> np.ndarray:
        _, levels, support, _ = self.corrections.shape
        span = span_of(support)
        lapped, block = (slice(4 * span - side // 2, 4 * span + side // 2) for side in (support, 8))
        vectors = np.zeros((CODEBOOKS * levels + 64, 8 * span, 8 * span), np.float32)
        entries = vectors[:-64].reshape(CODEBOOKS, levels, 8 * span, 8 * span)
        entries[..., lapped, lapped] = self.corrections
        entries[:63, :, block, block] += BASIS[1:, None] * np.arange(1, levels + 1)[:, None, None]
        vectors[-64:, block, block] = BASIS
        squares = vectors.reshape(-1, span, 8, span, 8).swapaxes(2, 3)
        return np.ascontiguousarray(squares).reshape(-1, span, span, 64)

    @cached_property
    def _neighbours(self) -> bool:
        return bool(self.corrections[63:].any())

    def decode(
        self,
        indices: np.ndarray,
        steps: np.ndarray,
        scales: np.ndarray | None = None,
        level: float = 128,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """A float32 plane of whole blocks, not clamped. `scales`, one a block, multiply the AC steps."""
        rows, columns, _ = indices.shape
        plane = np.empty((8 * rows, 8 * columns), np.float32) if out is None else out
        scales = np.ones((rows, columns), np.float32) if scales is None else scales
        steps = steps.astype(np.float32)
        add_vectors(indices, steps, scales, self._vectors, self._neighbours, float(level), plane)
        return plane
