from dataclasses import astuple

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dvq.kernels.search.codebook import prepare_codebook
from dvq.kernels.search.screen import QUADS, QuadWords, round_tile, screen, upper_bound
from dvq.kernels.search.tile import SPARE
from dvq.kernels.search.vectors import Vectors
from dvq.kernels.simd import LANES, load, store
from tests.oracles import assert_nearest, blocks_like_a_photograph, distances


@numba.njit
def write_upper_bounds(lower, points, words, out):
    for word in range(len(words.quads)):
        store(out, word * LANES, upper_bound(load(lower, word * LANES), points, words, word))


KINDS = {
    "bytes": lambda rows, rng: rows,
    "few values": lambda rows, rng: rows // 64,
    "float32": lambda rows, rng: (rows + rng.random(rows.shape)).astype(np.float32),
    "noise": lambda rows, rng: rng.normal(size=rows.shape).astype(np.float32),
    "far from zero": lambda rows, rng: 1e9 + rows * 1e-3,
    "tiny": lambda rows, rng: rows * 1e-100,
    "huge": lambda rows, rng: rows * 1e140,
    "outliers": lambda rows, rng: rows * np.where(rng.random((len(rows), 1)) < 0.02, 1e12, 1.1),
    "two distant clumps": lambda rows, rng: rows * 1e-3 + 1e6 * rng.integers(2, size=(len(rows), 1)),
}


@st.composite
def problems(draw):
    rng = np.random.default_rng(seed := draw(st.integers(0, 1 << 30)))
    n, k = draw(st.sampled_from([1, 23, 49, 700])), draw(st.sampled_from([1, 3, 17, 130]))
    d = draw(st.sampled_from([1, 2, 3, 7, 16, 21, 64, 170]))
    rows = KINDS[draw(st.sampled_from(list(KINDS)))](blocks_like_a_photograph(n, d, seed), rng)
    # Codewords that nearly coincide are what float32 cannot tell apart.
    jitter = draw(st.sampled_from([0, 1e-9, 1e-3])) * np.ptp(rows.astype(float))
    codebook = rows[rng.integers(n, size=k)] + jitter * rng.normal(size=(k, d))
    weights = rng.integers(0, 3, n) * rng.random(n) if draw(st.booleans()) else None
    by_pixel = draw(st.sampled_from([None, None, 0, 0.2]))
    pixel_weights = None if by_pixel is None else (rng.integers(0, 9, (n, d)) + by_pixel).astype(np.float32)
    return rows, codebook, weights, pixel_weights


@settings(max_examples=300)
@given(problems())
def test_labels_equal_a_float64_brute_force_search_pruned_or_not(problem):
    rows, codebook, weights, pixel_weights = problem
    pruned = Vectors(rows, weights, pixel_weights)
    labels, found = pruned.nearest(codebook)
    assert_nearest(labels, rows, codebook, pixel_weights)
    assert_allclose(found, distances(rows, codebook, pixel_weights).min(axis=1), rtol=1e-12)
    for screened in False, True:
        plain = Vectors(rows, weights, pixel_weights, prune=False, screen=screened)
        assert_array_equal(plain.labels(codebook), labels)
    pruned.labels(np.concatenate([codebook[::-1], codebook]))  # Leaves misleading hints.
    assert_array_equal(pruned.labels(codebook), labels)


@settings(max_examples=100)
@given(problems())
def test_cells_equal_their_sums(problem):
    rows, codebook, weights, pixel_weights = problem
    vectors = Vectors(rows, weights, pixel_weights)
    assert_cells(vectors.cells(codebook), vectors.last_labels(), rows, codebook, weights, pixel_weights)


def assert_cells(cells, labels, rows, codebook, weights=None, pixel_weights=None):
    weights = np.ones(len(rows)) if weights is None else weights
    full = weights[:, None] * (1 if pixel_weights is None else pixel_weights)
    members, gaps = np.eye(len(codebook))[labels].T, rows - codebook[labels]
    errors = (full * gaps**2).sum(axis=1)
    assert_array_equal(cells.count, members @ (weights > 0))
    assert_allclose(cells.mass, members @ full, rtol=1e-12)
    assert (abs(cells.residual_sums - members @ (full * gaps)) <= 1e-12 * (members @ abs(full * gaps))).all()
    assert_allclose(cells.error, members @ errors, rtol=1e-12)
    assert_allclose(cells.far_error, (members * errors).max(axis=1), rtol=1e-12)
    for cell in np.flatnonzero(cells.far_error):
        worst = (labels == cell) & (errors >= cells.far_error[cell] * (1 - 1e-12))
        assert (rows[worst] == cells.far[cell]).all(axis=1).any()


def test_the_lowest_index_wins_an_exact_tie():
    rows = blocks_like_a_photograph(2000, 16) // 32
    codebook = np.tile(rows[:40], (2, 1))
    assert_array_equal(Vectors(rows).labels(codebook), distances(rows, codebook).argmin(axis=1))


@pytest.mark.parametrize("width", [16, 64])
def test_pruning_skips_most_codewords_of_correlated_data(width):
    rows = blocks_like_a_photograph(20_000, width)
    vectors = Vectors(rows)
    for _ in range(2):
        vectors.labels(rows[:512])
    assert vectors.work < 0.3 * len(rows) * 512


def test_take_returns_rows_in_the_callers_order():
    rows, weights = blocks_like_a_photograph(500, 16), np.arange(500.0)
    taken = Vectors(rows, weights).take(np.array([499, 3, 77]))
    assert_array_equal(taken[0], rows[[499, 3, 77]])
    assert_array_equal(taken[1], [499, 3, 77])


def test_no_rows_give_empty_cells():
    cells = Vectors(np.zeros((0, 4), np.uint8)).cells(np.ones((20, 4)))
    assert cells.count.sum() == cells.error.sum() == 0


@given(st.integers(0, 1 << 30), st.sampled_from([0, 1e7]), st.sampled_from([np.float32, np.float64]))
def test_bounds_kept_across_searches_change_no_label(seed, offset, dtype):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=(300, 100)) + offset * (rng.random((300, 1)) < 0.02)).astype(dtype)
    vectors, codebook = Vectors(rows), rows[:100] / 2.0
    for _ in range(12):
        assert_nearest(vectors.labels(codebook), rows, codebook)
        # Straight towards a vector is the move that uses up the whole of a bound.
        moved = rng.random((100, 1)) < rng.choice([0.1, 1])
        codebook = codebook + moved * rng.choice([1e-7, 0.01, 0.1, 1]) * (
            rng.permutation(rows)[:100] - codebook
        )


def test_bounds_skip_most_codewords_that_barely_move():
    rows = np.random.default_rng(0).normal(size=(2000, 128)).astype(np.float32)
    vectors, codebook = Vectors(rows), rows[:400].astype(float)
    for _ in range(8):
        codebook = vectors.cells(codebook).centroids(codebook)
    assert 0 < vectors.work < 0.3 * len(rows) * 400


@given(st.integers(0, 1 << 30), st.sampled_from([3, 16, 21, 64]), st.sampled_from([1, 64]))
def test_sums_of_bytes_kept_across_searches_equal_fresh_ones(seed, width, coarseness):
    rng, rows = np.random.default_rng(seed), blocks_like_a_photograph(700, width, seed) // coarseness
    vectors, codebook = Vectors(rows), rows[:30].astype(float)
    for _ in range(8):
        cells = vectors.cells(codebook)
        assert_cells(cells, vectors.last_labels(), rows, codebook)
        for kept, fresh in zip(astuple(cells), astuple(Vectors(rows).cells(codebook)), strict=True):
            assert_array_equal(kept, fresh)
        if rng.random() < 0.3:
            vectors.labels(codebook[::-1])  # Changes the hints, and adds nothing.
        codebook = cells.centroids(codebook)[: len(codebook) - (rng.random() < 0.2)]
        codebook += rng.choice([0, 0, 1e-9, 300, 1e20]) * rng.normal(size=codebook.shape)


@given(st.integers(0, 1 << 30), st.sampled_from([32, 33, 384, 4001]), st.sampled_from([1e-15, 1, 1e6]))
def test_screening_brackets_each_score(seed, width, size):
    rng = np.random.default_rng(seed)
    rows, codebook = (rng.normal(size=(count, width)) * size for count in (LANES, 10))
    rows[0] = codebook[0] = 0
    rows[1] = codebook[1] = np.eye(width)[0] * size  # The largest component.
    # The worst cases: all of the length in one half of the sums, and a codeword along a row's residual.
    rows[2] = codebook[2] = size * (np.arange(width) % 4 < 2)
    rows[3] = size * np.append(63, np.full(width - 1, 0.49))
    codebook[3] = size * np.append(0, np.ones(width - 1))
    tile, words = (
        rows.T.astype("f4", order="C"),
        prepare_codebook(codebook, 1.0, np.zeros(width), False, False).floats,
    )
    exact = words[:, :-1].astype(float) @ tile + words[:, -1:]
    scale = np.outer(*(np.linalg.norm(each, axis=1) + 1e-10 for each in (codebook, rows)))
    rounded, points = QuadWords.of(words), np.zeros((QUADS + (width + 3) // 4, LANES), "f4")
    lower, upper = np.zeros((2, 10 + SPARE, LANES), "f4")
    round_tile(tile, points)
    screen(points, rounded, np.arange(10 + SPARE, dtype=np.uint32) % 10, 0, 10, lower)
    write_upper_bounds(lower, points, rounded, upper)
    assert (lower[:10] <= exact + 1e-7 * abs(exact)).all()
    assert (upper[:10] >= exact - 1e-7 * abs(exact)).all()
    assert ((upper - lower)[4:10, 4:] <= (0.12 * scale + 3e-7 * abs(exact))[4:, 4:]).all()


def test_a_vector_without_weight_ties_with_every_codeword():
    rows, weights = blocks_like_a_photograph(2000, 16), np.ones((2000, 16), np.float32)
    weights[::50] = 0
    assert not Vectors(rows, None, weights).labels(rows[100:200])[::50].any()


@given(problems(), st.integers(0, 1 << 30))
def test_a_price_is_added_to_each_codewords_distance(problem, seed):
    rows, codebook, weights, _ = problem
    table, vectors = distances(rows, codebook), Vectors(rows, weights)
    for prices in np.random.default_rng(seed).normal(size=(2, len(codebook))) * np.median(table):
        labels, found = vectors.nearest(codebook, prices)
        costs = table + (prices - prices.min())
        assert (costs[np.arange(len(rows)), labels] <= costs.min(axis=1) * (1 + 1e-12)).all()
        assert_allclose(found, table[np.arange(len(rows)), labels], rtol=1e-12)
        assert_cells(vectors.cells(codebook, prices), labels, rows, codebook, weights)


@given(st.integers(0, 1 << 30), st.sampled_from([3, 40, 130]), st.integers(1, 9), st.booleans())
def test_the_nearest_few_match_the_oracle(seed, width, count, priced):
    rng, rows = np.random.default_rng(seed), blocks_like_a_photograph(200, width, seed)
    codebook, prices = rows[:60] + rng.normal(size=(60, width)), rng.normal(0, 900, 60) * priced
    labels, costs = Vectors(rows).nearest_few(codebook, count, prices if priced else None)
    table = distances(rows, codebook) + prices
    assert_array_equal(labels, table.argsort(axis=1, kind="stable")[:, :count])
    assert_allclose(costs, np.sort(table, axis=1)[:, :count], rtol=1e-12, atol=1e-9)
