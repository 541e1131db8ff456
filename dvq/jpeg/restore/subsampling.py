"""Subsampling, as JPEG encoders do it."""

import numpy as np

Span = tuple[int, int]  # the pixels that one sample spans, across and down


def whole_blocks(plane: np.ndarray, span: Span = (1, 1)) -> np.ndarray:
    """The means of a float32 plane over each span, its edges repeated to fill whole blocks."""
    across, down = span
    if span != (1, 1):
        plane = _fill(plane, across, down)
        rows = sum((plane[first::down] for first in range(1, down)), plane[::down])
        plane = sum((rows[:, first::across] for first in range(1, across)), rows[:, ::across]) / (
            across * down
        )
    return _fill(plane, 8, 8)


def _fill(plane: np.ndarray, across: int, down: int) -> np.ndarray:
    below, beside = -plane.shape[0] % down, -plane.shape[1] % across
    return np.pad(plane, ((0, below), (0, beside)), "edge") if below or beside else plane
