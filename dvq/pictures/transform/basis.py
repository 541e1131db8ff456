"""The transform coder's basis: the KLT of the windowed covariance, or a DCT or wavelet in its place."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvq import transforms
from dvq.datasets.partition import Partition
from dvq.kernels.linear import multiply
from dvq.kernels.pictures.coefficients import add_moments, predict
from dvq.measures import Batch, Distortion
from dvq.storage.model import StoredModel


def moments(partition: Partition) -> NDArray:
    """The weighted sum of the outer products of (block, 1), (d + 1, d + 1)."""
    rows, weights = partition.batch[:2]
    lower, weights = np.zeros((rows.shape[1] + 1,) * 2), np.ones(len(rows)) if weights is None else weights
    add_moments(np.require(rows, np.float32, ["C", "W"]), weights, lower)
    return lower + np.tril(lower, -1).T


class Basis(NamedTuple):
    """An orthonormal transform of blocks in the search space. The fields are arrays of the model."""

    mean: NDArray  # (d,)
    basis: NDArray  # (d, d): the predicted coefficients first, and then the strongest
    variance: NDArray  # (d,)
    predicted: NDArray  # (d,): whether a coefficient is coded as its difference from its neighbours'

    @classmethod
    def of(cls, model: StoredModel) -> "Basis":
        return cls(*(model[name] for name in cls._fields))

    @classmethod
    def fitted(
        cls, total: NDArray, distortion: Distortion, side: Callable[[int], NDArray], klt: bool
    ) -> "Basis":
        """From the sum of `moments`. Unless `klt`, `side(n)` transforms the rows and the columns."""
        layout = distortion.layout
        assert layout is not None
        mean, channels = total[-1, :-1] / total[-1, -1], layout.channels
        covariance = total[:-1, :-1] / total[-1, -1] - np.outer(mean, mean)
        basis = np.kron(np.kron(side(layout.height), side(layout.width)), transforms.dct(channels))
        if klt:
            # Where the training set has no variance, this faint term leaves the separable basis.
            faint = np.linspace(2e-9, 1e-9, len(basis)) * (covariance.trace() + mean @ mean + 1e-9)
            basis = transforms.klt(covariance + basis.T * faint @ basis)[1]
        variance = np.maximum(np.einsum("ij,ij->i", basis @ covariance, basis), 0)
        # The coefficients that carry a flat block's shade and hue resemble those of the blocks nearby.
        flat = np.tile(np.eye(channels), layout.size // channels) * layout.peak
        shades = np.linalg.qr((distortion.forward(flat) - distortion.forward(0 * flat)).T)[0]
        predicted = np.isin(range(len(basis)), np.argsort(-np.square(basis @ shades).sum(axis=1))[:channels])
        order = np.lexsort((-variance, ~predicted))
        return cls(mean, basis[order], variance[order], predicted[order])

    def coefficients(self, batch: Batch) -> list[NDArray]:
        """The planes (d, rows, columns) of each picture in a batch."""
        rows = np.subtract(batch.rows, self.mean, dtype=np.float32)
        multiply(rows, self.basis.T.copy())
        parts = np.split(rows, np.cumsum(np.prod(batch.grids, axis=1))[:-1])
        return [part.T.reshape(-1, *grid).copy() for part, grid in zip(parts, batch.grids, strict=True)]

    def blocks(self, coefficients: NDArray) -> NDArray:
        """The blocks (n, d) that have these float64 coefficients (n, d), which are overwritten."""
        multiply(coefficients, self.basis.copy())
        return np.add(coefficients, self.mean, out=coefficients)

    def differences(self, planes: NDArray, sign: int = -1) -> NDArray:
        """Quantized planes as they are coded, in place; or with a sign of 1, as they were."""
        for index in np.flatnonzero(self.predicted):
            predict(planes[index], sign)
        return planes
