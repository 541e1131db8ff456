"""Each paper's formula, written directly: an explicit W for every block of a picture."""

import numpy as np
from scipy import ndimage

from dvq.blocks import to_grey


def picture(layout, height=37, width=42, seed=0):
    """Smooth shades, a few sharp edges, some black and a little noise."""
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.normal(size=(height, width, layout.channels)), (3, 3, 0))
    levels = 100 + 60 * field / field.std() + 70 * (field[:, :, :1] > 0.05) + random.normal(0, 3, field.shape)
    return layout.pixels(levels * layout.peak / 255)


def per_sample(by_pixel, layout):
    return np.repeat(np.ravel(by_pixel), layout.channels)


def boundary(layout, p, q):
    weights = np.full(layout[:2], float(p))
    weights[1:-1, 1:-1] = 1
    weights[[0, 0, -1, -1], [0, -1, 0, -1]] = q
    return np.diag(per_sample(weights, layout))


def window(layout, p):
    def side(n):
        return [
            (p - 0.5) / (i - 0.5) if i <= p else 1 if i < n - p + 1 else (p - 0.5) / (n - i + 0.5)
            for i in range(1, n + 1)
        ]

    return np.diag(per_sample(np.outer(side(layout.height), side(layout.width)), layout) ** 2)


def vddm(layout, alpha):
    """Pixels times (mean squared difference − (1 − alpha) · (mean difference)²), for each channel."""
    pixels = layout.height * layout.width
    return np.kron(np.eye(pixels) - (1 - alpha) / pixels, np.eye(layout.channels))


def edge(image, layout, classes=32):
    luma = to_grey(image)[:, :, 0].astype(float)
    strength = np.sqrt(sum(ndimage.sobel(luma, axis, mode="nearest") ** 2 for axis in (0, 1)))
    ranks = np.minimum((strength - strength.min()) * classes / np.ptp(strength), classes - 1).astype(int)
    bits = -np.log2(np.bincount(ranks.ravel())[ranks] / ranks.size)
    return layout.cut(np.repeat(bits[:, :, None], layout.channels, 2))[:, :, None] * np.eye(layout.size)


def activity(rows, layout, positions):
    pixels = rows.reshape(len(rows), -1, layout.channels).astype(float)
    return sum(np.abs(pixels[:, a] - pixels[:, b]).sum(axis=1) for a, b in positions)


def brightness(x, peak=255):
    x = np.asarray(x, float) * 255 / peak
    return np.where(x > 10, np.cbrt(x**2 - 100), (x - 10) * np.cbrt(255**2 - 100) / 245) * peak / 255


def distances(rows, codebook, matrices):
    """(n, k): (x − y)ᵀ W(x) (x − y)."""
    gaps = np.asarray(rows, float)[:, None] - codebook
    return ((gaps @ matrices) * gaps).sum(axis=2)


def centroids(rows, labels, matrices):
    """(Σ W)⁻¹ Σ W x of each cell that is in use."""
    matrices = np.broadcast_to(matrices, (len(rows), *matrices.shape[-2:]))
    pulls = np.einsum("nij,nj->ni", matrices, rows)
    cells = [labels == label for label in np.unique(labels)]
    return np.array([np.linalg.solve(matrices[cell].sum(axis=0), pulls[cell].sum(axis=0)) for cell in cells])


def positive_definite(random, *shape):
    roots = random.normal(size=(*shape, shape[-1]))
    return roots @ np.swapaxes(roots, -1, -2) + 0.1 * np.eye(shape[-1])
