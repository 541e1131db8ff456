"""The searches, against plain NumPy."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dvq
from dvq.blocks import Layout
from dvq.measures import Batch, Distortion
from dvq.pictures.finite_state import scan
from dvq.pictures.finite_state.classified import CLASSES, classify
from dvq.pictures.finite_state.scan import Scan
from dvq.pictures.schemes import scheme_of
from dvq.pictures.serpentine import scanned
from dvq.quantizers.base import distortion_of
from tests.schemes.models import model_of, scene


def machine(seed, n, states, k, d, weighted):
    """Random blocks in one row, and a random finite-state code with its costs (n, states * k)."""
    rng = np.random.default_rng(seed)
    rows, codebook = rng.integers(256, size=(n, d), dtype=np.uint8), rng.uniform(0, 255, (states * k, d))
    weights = rng.uniform(0.1, 5, n) if weighted & 1 else None
    pixel_weights = rng.uniform(0, 9, (n, d)).astype(np.float32) if weighted & 2 else None
    squares = (rows[:, None] - codebook) ** 2 * (1 if pixel_weights is None else pixel_weights[:, None])
    costs = squares.sum(axis=2) * (1 if weights is None else weights[:, None])
    batch = Batch(rows, weights, pixel_weights, grids=((1, n),))
    return batch, (codebook, np.full(states, k), rng.integers(states, size=states * k)), costs


def path_cost(symbols, following, k, costs):
    state = total = 0
    for row, symbol in zip(costs, symbols, strict=True):
        total, state = total + row[state * k + symbol], following[state * k + symbol]
    return total


SEEDS, WEIGHTED = st.integers(0, 1 << 30), st.integers(0, 3)


@given(SEEDS, st.integers(1, 6), st.integers(1, 5), st.integers(1, 3), st.integers(1, 19), WEIGHTED)
def test_viterbi_equals_an_exhaustive_search(seed, n, states, k, d, weighted):
    batch, code, costs = machine(seed, n, states, k, d, weighted)
    labels = Scan(*code, viterbi=True).labels(batch)
    best = min(itertools.product(range(k), repeat=n), key=lambda path: path_cost(path, code[2], k, costs))
    assert (labels % k).tolist() == list(best)
    assert (labels // k).tolist() == [0, *code[2][labels[:-1]]]


@pytest.mark.parametrize(("k", "weighted"), [(4, 0), (50, 3)])
def test_viterbi_is_optimal_across_windows(k, weighted, monkeypatch):
    monkeypatch.setattr(scan, "WINDOW_VALUES", 1)
    batch, code, costs = machine(0, 2 * scan.OVERLAP + 77, 7, k, 16, weighted)
    ahead = np.zeros(7)
    for row in costs[::-1]:
        ahead = (row + ahead[code[2]]).reshape(7, k).min(axis=1)
    search = Scan(*code, viterbi=True)
    assert path_cost(search.labels(batch) % k, code[2], k, costs) == pytest.approx(ahead[0], rel=1e-8)
    assert search.cells(batch).error.sum() == pytest.approx(ahead[0], rel=1e-8)


@given(SEEDS, st.integers(1, 60), st.integers(1, 5), st.integers(1, 60), st.integers(1, 19), WEIGHTED)
def test_greedy_takes_the_nearest_codeword_of_each_state(seed, n, states, k, d, weighted):
    batch, code, costs = machine(seed, n, states, k, d, weighted)
    state, expected = 0, []
    for row in costs.reshape(n, states, k):
        expected.append(state * k + row[state].argmin())
        state = code[2][expected[-1]]
    assert Scan(*code).labels(batch).tolist() == expected


def test_the_scan_is_a_serpentine():
    assert scanned(np.arange(9), (3, 3)).tolist() == [0, 1, 2, 5, 4, 3, 6, 7, 8]


def test_viterbi_keeps_its_memory_bounded():
    n, states = 100_000, 256
    rng = np.random.default_rng(0)
    search = Scan(
        rng.uniform(0, 255, (2 * states, 4)), np.full(states, 2), np.arange(2 * states) % states, True
    )
    rows = rng.integers(256, size=(n, 4), dtype=np.uint8)
    search.labels(Batch(rows[:9], grids=((3, 3),)))
    tracemalloc.start()
    search.labels(Batch(rows, grids=((100, 1000),)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * states  # Less than one byte for each node of the trellis.


@pytest.mark.parametrize("scheme", ["predictive", "trellis", "classified:predict=true"])
def test_each_picture_starts_afresh_and_windows_change_nothing(scheme, monkeypatch):
    model = model_of(scheme)
    coder, distortion = scheme_of(model), distortion_of(model)
    batches = [distortion.picture(scene(*size)) for size in [(150, 200), (1, 1), (9, 30)]]
    apart = np.concatenate([coder.encode(model, distortion, batch) for batch in batches])
    monkeypatch.setattr(scan, "WINDOW_VALUES", 1)
    np.testing.assert_array_equal(coder.encode(model, distortion, Batch.join(batches)), apart)


@pytest.mark.parametrize(("measure", "block"), [((), 4), ((), "3x4"), (("edge", "vddm"), 4)])
def test_the_tree_goes_to_the_nearer_child(measure, block):
    model = model_of("tree", measure, k=37, block=block)
    distortion = distortion_of(model)
    batch, expected = distortion.picture(scene(60, 60, seed=5)), []
    leaves, branches = distortion.forward(model.codebook), distortion.forward(model["branch_vector"])
    weights = np.ones(batch.rows.shape) if batch.pixel_weights is None else batch.pixel_weights
    for row, weight in zip(batch.rows, weights, strict=True):
        node = ~0
        while node < 0:
            pair = model["children"][~node]
            node = min(
                pair, key=lambda n: (weight * (row - (branches[~n] if n < 0 else leaves[n])) ** 2).sum()
            )
        expected.append(node)
    assert scheme_of(model).encode(model, distortion, batch)[:, 0].tolist() == expected
    assert sorted(model["children"].ravel()) == [*range(-36, -1), *range(37)]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-3, 1e6), (1e100, 0)])
def test_a_tree_of_plain_vectors_finds_their_clusters(scale, offset):
    rng = np.random.default_rng(0)
    clusters = rng.integers(5, size=600)
    rows = (4.0 ** clusters[:, None] + rng.normal(0, 0.01, (600, 9))) * scale + offset
    labels = dvq.assign(rows, dvq.train(rows, k=5, scheme="tree", workers=1), workers=1)
    assert len(set(zip(clusters, labels, strict=True))) == len(set(labels)) == 5


def test_classes_follow_the_direction_of_an_edge():
    y, x = np.mgrid[:4, :4]
    shapes = [0 * x, x > 1, x + y > 3, y > 1, x > y]
    plain = Distortion.parse(None, 16, Layout(4, 4))
    for blocks in (100 * np.array(shapes) + x, 200 - 100 * np.array(shapes)):
        assert classify(blocks.reshape(-1, 16), plain, 8).tolist() == list(range(len(CLASSES)))


@pytest.mark.parametrize("measure", [(), ("boundary",), ("edge",)])
def test_gain_and_shape_are_the_best_pair(measure):
    model = model_of("gain-shape:means=12,gains=3", measure)
    distortion = distortion_of(model)
    batch = distortion.picture(scene(50, 50, seed=7))
    level, detail = scheme_of(model).encode(model, distortion, batch).T
    pairs = (model["gain"][:, None, None] * model.codebook).reshape(-1, 16)
    squares = (batch.rows[:, None] - distortion.forward(model["mean"][0, level, None, None] + pairs)) ** 2
    costs = (squares * (1 if batch.pixel_weights is None else batch.pixel_weights[:, None])).sum(axis=2)
    np.testing.assert_allclose(costs[np.arange(len(costs)), detail], costs.min(axis=1), rtol=1e-5)
    assert 0 < np.count_nonzero(detail) < len(detail)
