"""The step that tunes one table from noisy gradients.

As in SOAP (Vyas et al., 2024), moving averages are kept along the principal axes of the gradient's rows and
columns, which undoes the correlation of a polynomial's terms. The gradient's variance along an axis is
proportional to the error's curvature there, so dividing by it gives a share of Newton's step.
"""

from typing import TypedDict

import numpy as np

# A step's size, in gradients over their variance. It and the next were chosen on validation pictures.
_RATE = 6e-4
# No axis moves further than this in a step, however flat the error is along it.
_LONGEST_STEP = 0.05
_MOMENTUM, _MEMORY = 0.9, 0.98
# Steps between two updates of the axes. Nothing moves until the second, for want of statistics.
_REFRESH = 5


class Moments(TypedDict):
    """Moving averages for one table. They are plain arrays, so that a checkpoint can hold them."""

    mean: np.ndarray
    variance: np.ndarray  # along the axes
    products: list[np.ndarray]  # of the rows, and of the columns
    axes: list[np.ndarray]


def no_moments(shape: tuple[int, ...]) -> Moments:
    products, axes = [np.zeros((side, side)) for side in shape], [np.eye(side) for side in shape]
    return Moments(mean=np.zeros(shape), variance=np.zeros(shape), products=products, axes=axes)


def schedule(step: int, steps: int) -> float:
    """The share of the full rate: it rises while the statistics settle, and falls evenly to nothing."""
    return float(np.clip((step - _REFRESH) / (4 * _REFRESH), 0, 1)) * (1 - step / steps)


def descend(old: Moments, gradient: np.ndarray, step: int) -> tuple[Moments, np.ndarray]:
    """The moments after one more gradient, and the change of the table at the full rate."""
    fresh = (gradient @ gradient.T, gradient.T @ gradient)
    products = [_MEMORY * kept + new for kept, new in zip(old["products"], fresh, strict=True)]
    (left, right), variance = old["axes"], old["variance"]
    if step % _REFRESH == 0:
        left, right = (np.linalg.eigh(each).eigenvectors for each in products)
        variance = np.square(left.T @ old["axes"][0]) @ variance @ np.square(old["axes"][1].T @ right)
    mean = _MOMENTUM * old["mean"] + (1 - _MOMENTUM) * gradient
    variance = _MEMORY * variance + (1 - _MEMORY) * np.square(left.T @ gradient @ right)
    unbiased = variance / (1 - _MEMORY ** (step + 1))
    change = left.T @ mean @ right / (unbiased / _RATE + np.sqrt(unbiased) / _LONGEST_STEP + 1e-9)
    moments = Moments(mean=mean, variance=variance, products=products, axes=[left, right])
    return moments, -left @ change @ right.T
