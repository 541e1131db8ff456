"""Wu and Gersho's additive decoder: given the codes, the codebooks whose sums fit the vectors best.

Each vector is a sum of codewords that its code selects, so the codebooks solve one linear least-squares
problem. Its matrix counts how often each two codewords are selected together.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy  # It loads a subpackage when that is first used, and `linalg` takes a fifth of a second.
from numpy.typing import NDArray

from dvq.kernels.sums.cells import CellStatistics
from dvq.measures import Batch

MOST_UNKNOWNS = 8192  # Codewords in all books together. The matrix then takes 512 MB, and 5 s to factor.
_PRIOR_COUNT = 1  # Each codeword is held in its place as if by this many vectors that it codes exactly.
_DAMPING = 0.7  # Books share some of each error, and would overshoot if each took all of it.
_VALUES_AT_ONCE = 1 << 20  # So many residuals stay in a cache until they are summed.


def solve_ridge(gram: NDArray, moments: NDArray, prior: NDArray | float) -> NDArray:
    """The X of (gram + diag(prior)) X = moments. Only the lower triangle is read, and `gram` is destroyed."""
    gram[np.diag_indices_from(gram)] += prior
    factor = scipy.linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, moments, check_finite=False)


def selection_of(
    codes: NDArray, k: int, dtype: np.dtype, weights: NDArray | None = None
) -> "scipy.sparse.csr_array":
    """The matrix (n, m k) with a 1, or the row's weight, for each codeword of each code."""
    n, m = codes.shape
    columns = (codes + np.arange(m, dtype=np.int32) * k).ravel()
    values = np.ones(n * m, dtype) if weights is None else weights.astype(dtype).repeat(m)
    return scipy.sparse.csr_array((values, columns, np.arange(n + 1) * m), (n, m * k))


def sum_codewords(books: NDArray, codes: NDArray) -> NDArray:
    """The vectors (n, d) of codes (n, m), from books (m, k, d)."""
    return np.asarray(selection_of(codes, books.shape[1], books.dtype) @ books.reshape(-1, books.shape[2]))


@dataclass(frozen=True, kw_only=True)
class AdditiveStatistics(CellStatistics):
    """The cells of m books in turn. A vector lies in m cells, and its residual is from its whole sum."""

    pairs: NDArray  # (m (m − 1) / 2, k, k) the weight of the vectors that select each two codewords

    def __add__(self, other: CellStatistics) -> "AdditiveStatistics":
        assert isinstance(other, AdditiveStatistics)
        return AdditiveStatistics(**vars(super().__add__(other)), pairs=self.pairs + other.pairs)


def additive_statistics(
    batch: Batch, codes: NDArray, books: NDArray, pairs: bool = True
) -> AdditiveStatistics:
    """Of a batch with these codes (n, m). `refit` needs the `pairs`."""
    (m, k, d), n = books.shape, len(codes)
    weights = np.ones(n) if batch.weights is None else batch.weights
    sums, errors, step = np.zeros((m * k, d)), np.empty(n), max(_VALUES_AT_ONCE // d, 4 * k)
    for start in range(0, n, step):
        span = slice(start, start + step)
        selection = selection_of(codes[span], k, books.dtype)
        left = selection @ books.reshape(-1, d)
        np.subtract(batch.rows[span], left, out=left)
        errors[span] = np.einsum("nd,nd->n", left, left) * weights[span]
        selection.data *= weights[span].repeat(m)
        sums += selection.T @ left
    columns = codes.T.astype(np.intp, order="C")
    count, mass, error = (
        np.concatenate([np.bincount(column, each, k) for column in columns])
        for each in (weights > 0, weights, errors)
    )
    together = [np.bincount(b * k + a, weights, k * k) for a, b in combinations(columns, 2)] if pairs else []
    no_far = np.zeros(0), np.zeros((0, d))
    return AdditiveStatistics(
        count.astype(np.int64), mass[:, None], sums, error, *no_far, pairs=np.reshape(together, (-1, k, k))
    )


def refit(books: NDArray, cells: CellStatistics) -> tuple[NDArray, float]:
    """The least-squares books (m, k, d) for the codes that gave these statistics, and the share of the error
    that they leave."""
    assert isinstance(cells, AdditiveStatistics)
    m, k, _ = books.shape
    gram = np.diag(cells.mass[:, 0])
    for (a, b), together in zip(combinations(range(m), 2), cells.pairs, strict=True):
        gram[b * k : (b + 1) * k, a * k : (a + 1) * k] = together
    # Adding a vector to one book and taking it from another changes no sum, so some prior is always needed.
    prior = _PRIOR_COUNT * cells.mass.sum() / cells.count.sum()
    change = solve_ridge(gram, cells.residual_sums, prior)
    gain, error = np.vdot(change, cells.residual_sums + prior * change), cells.error.sum() / m
    return books + change.reshape(books.shape), max(float(1 - gain / error), 0.0) if error else 1.0


def nudge(books: NDArray, cells: CellStatistics) -> NDArray:
    """One damped Jacobi step towards the same solution, for books too large for `refit`."""
    m, k, d = books.shape
    steps = (cells.residual_sums / np.where(cells.mass > 0, cells.mass, 1)).reshape(m, k, d)
    # Every book sees the mean residual, and only one may take it.
    steps[1:] -= cells.residual_sums.sum(axis=0) / cells.mass.sum()
    return books + _DAMPING * steps
