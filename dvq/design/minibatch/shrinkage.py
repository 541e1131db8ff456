"""James and Stein's shrinkage: a centroid of few rows is noisy, so it is drawn toward its neighbours.

That lowers the error on unseen rows by several times what it adds on the training rows.
"""

import numpy as np
from numpy.typing import NDArray

from dvq.design.minibatch.averages import Cells
from dvq.design.minibatch.lists import Lists
from dvq.engine import Threads

_NEIGHBOURS = 16  # From 4 to 64 do about as well.
_CANDIDATES = 128  # Of a group's list, beyond the codewords at home.
_STRENGTH = 0.75  # Of the full step: nine tenths of its gain, for half of its cost on the training rows.
_BORDERED = 1.3  # times that, in a design by regions: its further epochs fit the training rows more closely
_MOST = 0.5  # Of the way to the neighbours.


def shrunk(cells: Cells, foreign: NDArray, lists: Lists, threads: Threads) -> NDArray:
    """The centroids, (k, d) float32. Each moves by its variance over its squared distance from the others.

    On the lists, the `foreign` codewords of other regions are numbered after these.
    """
    count, error = cells.scatter.T
    variances = np.divide(error, cells.mass * count, out=np.zeros(len(count)), where=cells.mass * count > 0)
    words = np.concatenate([cells.means, foreign]) if len(foreign) else cells.means
    strength = _STRENGTH * (_BORDERED if len(foreign) else 1)
    groups = [
        (lists.lists[first : min(first + homes + _CANDIDATES, last)], homes)
        for first, last, homes in zip(lists.ends, lists.ends[1:], lists.homes, strict=False)
        if homes and last - first > 1
    ]

    def moved(listed: NDArray, homes: int) -> NDArray:
        own, near = listed[:homes], words[listed] - words[listed[0]]
        distances = np.square(near).sum(axis=1) - 2 * near[:homes] @ near.T
        np.fill_diagonal(distances, np.inf)
        wanted = min(_NEIGHBOURS, len(listed) - 1)
        chosen = distances <= np.partition(distances, wanted - 1, axis=1)[:, wanted - 1, None]
        pull = (chosen / chosen.sum(axis=1, keepdims=True)).astype(np.float32) @ near - near[:homes]
        lengths = np.square(pull).sum(axis=1, dtype=float)
        shares = np.minimum(strength * variances[own] / np.where(lengths > 0, lengths, np.inf), _MOST)
        return np.asarray(cells.means[own] + shares.astype(np.float32)[:, None] * pull)

    means = cells.means.copy()
    for (listed, homes), rows in zip(groups, threads.submit(moved, groups), strict=True):
        means[listed[:homes]] = rows
    return means
