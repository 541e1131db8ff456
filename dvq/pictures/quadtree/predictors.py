"""The design of the predictors: for each shape, a codebook of linear maps from a border to a DCT."""

import functools

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.kernels.pictures.quadtree.blocks import CLASSES, INPUTS, PREDICTOR_UNIT, dct_matrix, shapes

# The start is a random field whose variogram is distance ** _ROUGHNESS. Class 0 is alike in all directions.
_ROUGHNESS = 1.2
_STRETCH = 8  # How much further the other classes' correlation reaches along their direction than across.
_NOISE, _ONWARD_NOISE = 0.3, 0.5  # Of a border's pixel; and as a share, of a line that may not be coded yet.
_PRIOR_BLOCKS = 60  # How many real blocks the field counts for.
_RIDGE = 1e-3  # Of one block's energy. A side of 4 leaves half of its inputs at zero.


def _low_frequencies(size: int) -> NDArray:
    return np.pad(dct_matrix(size)[:8], ((0, max(8 - size, 0)), (0, 0)))


def _border(h: int, w: int) -> tuple[NDArray, NDArray, NDArray]:
    """As `read_borders`: its n pixels' places (n, 2), their weights in the inputs and in the mean."""
    places, inputs = list[tuple[int, int]](), np.zeros((INPUTS, 3 * (h + w) + 1))
    mean = np.zeros(inputs.shape[1])
    for side, count in enumerate((w, h)):
        at, to, basis = len(places), 24 * side, _low_frequencies(count)
        lines = [(depth, start + i) for depth, start in ((-1, 0), (-2, 0), (-1, count)) for i in range(count)]
        places += [place[::-1] if side else place for place in lines]
        near, far, onward = (slice(at + n * count, at + (n + 1) * count) for n in range(3))
        inputs[to : to + 8, near] = inputs[to + 8 : to + 16, near] = inputs[to + 16 : to + 24, onward] = basis
        inputs[to + 8 : to + 16, far], mean[near] = -basis, 0.5 / count
    inputs[-1, -1] = 1
    return np.array([*places, (-1, -1)]), inputs - inputs.sum(axis=1, keepdims=True) * mean, mean


def _covariance(offsets: NDArray, kind: int) -> NDArray:
    """Of pixels so far apart, up to a constant, which no difference of pixels sees."""
    # Level and upright structure is the commonest, so it is the first to be tried.
    angle = np.pi * (0, 0, 7, 1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 13, 0)[kind] / 14
    along = offsets @ (np.sin(angle), np.cos(angle)) / (_STRETCH if 0 < kind < CLASSES - 1 else 1)
    across = offsets @ (np.cos(angle), -np.sin(angle))
    # The last class is rough: its border says little but the mean.
    return -((along**2 + across**2) ** ((_ROUGHNESS if kind < CLASSES - 1 else 0.1) / 2))


@functools.cache
def _prior() -> NDArray:
    """The normal equations that blocks of the field would give, as `add_examples` sums them."""
    sums = np.zeros((len(shapes()), CLASSES, INPUTS, INPUTS + 64))
    for shape, (h, w) in enumerate(shapes()):
        (places, inputs, mean), reach = _border(h, w), 2 * max(h, w) + 2
        outputs, side = np.kron(_low_frequencies(h), _low_frequencies(w)), 2 * reach + 1
        offsets = np.indices((side, side)).reshape(2, -1).T - reach
        own, inner = places @ (side, 1), np.indices((h, w)).reshape(2, -1).T @ (side, 1)
        for kind in range(CLASSES):
            table = _covariance(offsets, kind)
            among = inputs @ (table[own[:, None] - own + side * side // 2] + _NOISE * np.eye(len(own)))
            moments = inputs @ table[own[:, None] - inner + side * side // 2] @ outputs.T
            moments[:, 0] -= among @ mean * np.sqrt(h * w)
            gram = among @ inputs.T
            onward = np.r_[16:24, 40:48]
            gram[onward, onward] *= 1 + _ONWARD_NOISE
            sums[shape, kind] = np.hstack([gram, moments]) / np.trace(gram)
    return sums


def solve_predictors(sums: NDArray, counts: NDArray, start: NDArray | None = None) -> NDArray:
    """The predictors for what `add_examples` summed. A class with few blocks stays near its `start`."""
    prior = _prior()
    if start is not None:
        prior = np.concatenate([prior[..., :INPUTS], prior[..., :INPUTS] @ start / PREDICTOR_UNIT], axis=3)
    energy = np.trace(sums, axis1=2, axis2=3).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    energy = np.maximum(energy, 1)[:, None, None, None]
    total = sums + _PRIOR_BLOCKS * energy * prior
    weights = np.linalg.solve(total[..., :INPUTS] + _RIDGE * energy * np.eye(INPUTS), total[..., INPUTS:])
    return np.clip(np.rint(weights * PREDICTOR_UNIT), -32767, 32767).astype(np.int16)


def illustrate(predictors: NDArray, layout: Layout) -> NDArray:
    """What each class makes of an 8×8 block whose border is striped, as blocks of `layout`, (CLASSES, d)."""
    places, inputs, _ = _border(8, 8)
    stripes = inputs @ np.cos(places.max(axis=1) * np.pi / 4)
    spectra = (stripes @ predictors[shapes().index((8, 8))]).reshape(CLASSES, 8, 8)
    blocks = _low_frequencies(layout.height).T @ spectra @ _low_frequencies(layout.width)
    shares = 0.5 + blocks / (2 * np.abs(blocks).max() + 1e-9)
    return (
        layout.pixels(layout.peak * shares).reshape(CLASSES, -1).repeat(layout.channels, 1).astype(np.float64)
    )
