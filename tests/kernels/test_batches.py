"""The 8-bit search and the sums of a mini-batch, against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dvq.kernels.forms import all_frozen, frozen
from dvq.kernels.search.approximate import CHUNK, ByteRows, Scratch
from dvq.kernels.search.probes import probe_rows
from dvq.kernels.search.rounded import RoundedVectors, write_rounded
from dvq.kernels.sums import batches
from dvq.kernels.sums.batches import Draw, Groups, TouchedCells, add_rows, normalize_axes, sum_batch

SEEDS, WIDTHS, SIZES = (
    st.integers(0, 1 << 30),
    st.sampled_from([5, 12, 31, 32, 37, 64, 100, 1000]),
    st.integers(2, 150),
)


def rounded(rows, centres, groups):
    write_rounded(rows, centres, groups, out := ByteRows.empty(*rows.shape))
    return all_frozen(out)


def oracle_rounding(rows, centre, limit):
    gaps = (rows - centre).astype(float)
    length = 181 - np.sqrt(rows.shape[1]) / 2
    units = np.maximum(np.linalg.norm(gaps, axis=1) / length, np.abs(gaps).max(axis=1) / limit)[:, None]
    return np.round(gaps / units) * units + centre, units


def scene(seed, d, k, n=130):
    rng = np.random.default_rng(seed)
    scales = rng.lognormal(0, rng.choice([0, 2]), d)  # Some components may dwarf the rest.
    rows, words, centres = (frozen(rng.normal(3, 1, (count, d)) * scales, "f4") for count in (n, k, 2))
    return rng, rows, words, centres, (np.arange(n) >= 60).astype(int)


def decoded(data, centres, groups):
    return (
        data.quads.view(np.int8)[:, : centres.shape[1]] * data.units[:, None].astype(float) + centres[groups]
    )


@given(SEEDS, WIDTHS)
def test_rounding(seed, d):
    _, rows, _, centres, groups = scene(seed, d, 1)
    data, (expected, units) = rounded(rows, centres, groups), oracle_rounding(rows, centres[groups], 127)
    np.testing.assert_allclose(data.units, units[:, 0], rtol=1e-5)
    steps = np.abs(decoded(data, centres, groups) - expected) / units
    assert steps.max() < 1.01
    assert np.mean(steps > 0.5) < 1e-3  # float32 may round a half the other way.
    assert not data.quads.view(np.int8)[:, d:].any()


@given(SEEDS, WIDTHS, SIZES)
def test_the_sums_of_a_batch(seed, d, k):
    rng, rows, words, centres, groups = scene(seed, d, k)
    data, weights, bounds = rounded(rows, centres, groups), rng.random(130, "f4"), np.array([0, 60, 130])
    means, axes = frozen(words + rng.normal(size=(k, d)), "f4"), frozen(rng.normal(size=(k, d)), "f4")
    lists = [rng.permutation(k)[: rng.integers(2, k + 1)] for _ in range(2)]
    ends = np.cumsum([0, *map(len, lists)])
    draw = Draw(
        np.array([50, 0]), np.array([55, 7]), np.float32([2, 3]), np.concatenate(lists, dtype="i4"), ends
    )
    out = TouchedCells(np.empty(k, "i4"), np.empty((k, batches.COLUMNS)), *np.empty((2, k, d), "f4"))
    by_rank, places = np.zeros((2, batches.RANK_BINS)), np.full(k, -1, np.int32)
    held = all_frozen(Groups(data, data.quads.view(np.int8), weights, centres, bounds))
    t = sum_batch(held, all_frozen(draw), words, means, axes, Scratch.of(d, k), places, out, by_rank)

    totals, sums, ranks = np.zeros((k, batches.COLUMNS)), np.zeros((2, k, d)), np.zeros_like(by_rank)
    vectors, size = decoded(data, centres, groups), 0.0
    for group, taken in enumerate([np.arange(50, 105) % 60, np.arange(60, 67)]):
        listed = oracle_rounding(words[lists[group]], centres[group], 63)[0]
        for row, distances in zip(taken, cdist(vectors[taken], listed, "sqeuclidean"), strict=True):
            first, second = np.sort(distances)[:2]
            if second - first < 1e-4 * second:
                return  # A tie within float32's rounding.
            cell, weight = lists[group][distances.argmin()], weights[row] * draw.scales[group]
            residual = vectors[row] - means[cell]
            along, size = residual @ axes[cell], size + weight * second
            terms = [1, residual @ residual, second - first, along**2, along**3]
            totals[cell] += [draw.scales[group], *np.multiply(weight, terms)]
            sums[:, cell] += weight * np.outer([1, along], residual)
            ranks[group, distances.argmin() * batches.RANK_BINS // len(listed)] += weight * (second - first)
    cells = out.cells[:t]
    assert sorted(cells) == list(np.flatnonzero(totals[:, batches.COUNT]))
    slack = 1e-4 * np.abs(totals).max(axis=0)
    slack[batches.UTILITY] = 1e-4 * size
    assert (np.abs(out.totals[:t] - totals[cells]) <= slack).all()
    for found, expected in zip((out.residuals, out.spreads), sums, strict=True):
        np.testing.assert_allclose(found[:t], expected[cells], atol=1e-4 * np.abs(expected).max())
    np.testing.assert_allclose(by_rank, ranks, atol=1e-4 * size)


@pytest.mark.parametrize("d", [32, 100])
def test_labels_are_settled_in_float32(d):
    _, rows, words, centres, _ = scene(1, d, 300, 3000)
    labels, nearest = RoundedVectors(rows, centres[0]).labels(words), cdist(rows, words).argmin(axis=1)
    assert np.mean(labels == nearest) > 0.999


def test_a_row_gets_the_nearest_codeword_of_the_groups_that_it_probes():
    _, rows, words, centres, groups = scene(1, 100, 300, 3000)
    probed = np.vstack([groups == 0, np.arange(3000) % 3 > 0])
    labels, distances = np.full(3000, -1, np.int32), np.full(3000, np.inf, np.float32)
    book = centres, frozen(np.arange(300), np.int32), np.array([0, 100, 300]), words
    scratch = ByteRows.empty(CHUNK, 100), np.zeros((2, CHUNK), np.int64), Scratch.of(100, 200)
    probe_rows(rows, probed, *book, *scratch, labels, distances)
    allowed = np.where(probed.repeat([100, 200], axis=0).T, cdist(rows, words, "sqeuclidean"), np.inf)
    assert np.mean(labels == np.where(probed.any(axis=0), allowed.argmin(axis=1), -1)) > 0.998
    np.testing.assert_allclose(distances, allowed[np.arange(3000), labels], rtol=1e-4)


def test_clusters_too_tight_for_bytes_are_settled_too():
    rng = np.random.default_rng(0)
    rows = frozen(rng.normal(size=(900, 40)) + rng.normal(0, 1e3, (3, 40))[np.arange(900) % 3], "f4")
    labels, distances = RoundedVectors(rows[300:], np.zeros(40)).nearest(rows[:300])
    expected = cdist(rows[300:], rows[:300], "sqeuclidean")
    assert np.mean(labels == expected.argmin(axis=1)) > 0.99
    np.testing.assert_allclose(distances, expected[np.arange(600), labels], rtol=1e-5)


@given(SEEDS, WIDTHS)
def test_rows_are_added_and_axes_normalized(seed, d):
    rng = np.random.default_rng(seed)
    out, places = rng.random((9, d), "f4"), frozen(rng.permutation(9)[:6], np.int32)
    rows, factors, expected = frozen(rng.random((6, d)), "f4"), frozen(rng.random(9), "f4"), out.astype(float)
    expected[places] += (factors * (np.arange(9) >= 2) * (np.arange(9) < 7))[places, None] * rows
    add_rows(out, places, rows, factors, 2, 7)
    np.testing.assert_allclose(out, expected, rtol=1e-6)

    out[3], lengths = 0, np.zeros(9)
    expected = np.linalg.norm(out, axis=1)
    units = out / np.where(expected, expected, 1)[:, None]
    units[3] = 7
    normalize_axes(out, frozen(np.full((9, d), 7), "f4"), lengths, 0, 9)
    np.testing.assert_allclose(lengths, expected, rtol=1e-5)
    np.testing.assert_allclose(out, units, rtol=1e-5)
