"""Sums that are added in bands, as a cluster does, have the bits of those that are added whole."""

from functools import reduce
from operator import add

import numpy as np
import pytest

from dvq.design.minibatch.sums import BatchStatistics
from dvq.kernels.sums.batches import COLUMNS, RANK_BINS, TouchedCells
from dvq.kernels.sums.cells import CellStatistics

K, D = 7, 3


def in_bands(terms, count):
    return terms[0].joined([reduce(add, [term.band(at, count) for term in terms]) for at in range(count)])


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize("matrix", [[], [(K, D, D)]])
def test_cells(count, matrix):
    rng, shapes = np.random.default_rng(0), [K, (K, 1), (K, D), K, K, (K, D), *matrix]
    terms = [CellStatistics(*map(rng.random, shapes)) for _ in range(3)]
    np.testing.assert_equal(vars(in_bands(terms, count)), vars(reduce(add, terms)))


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize("shards", [3, 11])
def test_mini_batches(count, shards):
    def term(t):
        vectors = rng.random((2, t, D), np.float32)
        piece = TouchedCells(rng.permutation(K)[:t].astype(np.int32), rng.random((t, COLUMNS)), *vectors)
        return BatchStatistics(K, (piece,), rng.random((2, RANK_BINS)))

    def dense(statistics):
        sums = np.zeros((2, K, D), np.float32)
        for piece in statistics.pieces:
            sums[:, piece.cells] += piece.residuals, piece.spreads
        return statistics.totals, sums, statistics.by_rank

    rng = np.random.default_rng(0)
    terms = [term(at % K) for at in range(shards)]
    np.testing.assert_equal(dense(in_bands(terms, count)), dense(reduce(add, terms)))
