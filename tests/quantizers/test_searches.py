"""The kernels and solves of sums of codewords, each against plain NumPy."""

import numpy as np
import pytest

from dvq.design.additive import additive_statistics, nudge, refit, sum_codewords
from dvq.design.loop import mean_error
from dvq.measures import Batch
from dvq.quantizers.residual import _beam_without_tables
from dvq.quantizers.sum_search import SumSearch, random_kicks


def case(m, k, d=6, n=60):
    random = np.random.default_rng([m, k])
    return random.normal(size=(m, k, d)), random.normal(size=(n, d)) * 2


def errors(rows, books, codes):
    return np.square(rows - sum(book[column] for book, column in zip(books, codes.T, strict=True))).sum(
        axis=1
    )


def beam_oracle(row, books, width):
    left = row[None]
    for book in books:
        left = (left[:, None] - book).reshape(-1, len(row))
        left = left[np.argsort(np.square(left).sum(axis=1))[:width]]
    return np.square(left[0]).sum()


@pytest.mark.parametrize(("m", "k", "width"), [(1, 5, 3), (3, 1, 2), (4, 33, 1), (4, 70, 8), (3, 7, 50)])
def test_both_beam_searches_match_the_oracle(m, k, width):
    books, rows = case(m, k)
    books += np.arange(m)[:, None, None]  # Partial sums are ranked as they are, not about their centres.
    expected = [beam_oracle(row, books, width) for row in rows]
    for codes in (
        SumSearch(books, in_order=True).codes(rows, beam=width),
        _beam_without_tables(rows, books, width),
    ):
        np.testing.assert_allclose(errors(rows, books, codes), expected, rtol=1e-4)


def table_rounding(search, books):
    """What the 16-bit table adds to the term of each two codewords, (m, k, m, k): half a level at most."""
    (m, k, _), (levels, steps) = books.shape, search._pairs
    centred = books - np.median(books, axis=1, keepdims=True)
    exact = 2 * np.einsum("aid,bjd->aibj", centred, centred)
    rounding = levels[..., :k] * steps.reshape(m, k, m, 1) / search._gain**2 - exact
    rounding[np.arange(m), :, np.arange(m)] = 0
    assert (np.abs(rounding) <= 0.52 / 32767 * np.abs(exact).max(axis=3, keepdims=True)).all()
    return rounding


def descent_oracle(row, books, rounding, code, first):
    code, m = code.copy(), len(books)
    for at in np.arange(first, first + 4 * m) % m:
        left = row - books[np.arange(m), code].sum(axis=0) + books[at, code[at]]
        costs = np.square(left - books[at]).sum(axis=1) + rounding[np.arange(m), code, at].sum(axis=0)
        code[at] = costs.argmin()
    return code


@pytest.mark.parametrize(("m", "k"), [(1, 9), (2, 40), (5, 33)])
def test_local_search_matches_the_oracle(m, k):
    (books, rows), kicks = case(m, k), random_kicks(5, m, k, 1)
    best = np.zeros((len(rows), m), int)
    search = SumSearch(books)
    found, rounding = search.codes(rows, best, kicks=kicks), table_rounding(search, books)
    for turn, kick in enumerate(kicks):
        starts = np.where(kick < 0, best, kick)
        tried = np.array(
            [descent_oracle(row, books, rounding, code, turn) for row, code in zip(rows, starts, strict=True)]
        )
        best = np.where((errors(rows, books, tried) < errors(rows, books, best))[:, None], tried, best)
    np.testing.assert_allclose(errors(rows, books, found), errors(rows, books, best), rtol=1e-4)


def test_refit_is_weighted_ridge_regression():
    (books, rows), random = case(3, 8, n=500), np.random.default_rng(0)
    codes, weights = random.integers(8, size=(500, 3)), random.uniform(0.1, 3, 500)
    halves = [additive_statistics(Batch(rows[s], weights[s]), codes[s], books) for s in np.s_[:200, 200:]]
    solved, share = refit(books, cells := halves[0] + halves[1])
    ones = np.eye(8)[codes].reshape(500, 24)
    gram = ones.T * weights @ ones + weights.mean() * np.eye(24)
    change = np.linalg.solve(gram, ones.T * weights @ (rows - sum_codewords(books, codes)))
    np.testing.assert_allclose(solved, books + change.reshape(books.shape), atol=1e-9)
    before, after, nudged = (
        np.average(errors(rows, each, codes), weights=weights) / 6
        for each in (books, solved, nudge(books, cells))
    )
    assert (mean_error(cells), mean_error(cells) * share) == pytest.approx((before, after))
    assert after < nudged < before
