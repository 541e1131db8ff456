"""Entropy-constrained codebooks in real files."""

import itertools

import numpy as np
import pytest
from skimage import data as samples

import dvq
from dvq.kernels.pictures.conditional import improve_rows
from dvq.pictures.codec import entropy
from dvq.pictures.codec.files import encoded
from dvq.pictures.contexts import Contexts
from dvq.report.metrics import psnr
from tests.schemes.models import scene, train_on


@pytest.mark.parametrize("look_below", [False, True])
def test_each_row_gets_the_cheapest_of_all_choices(look_below):
    random, (rows, columns, m, k) = np.random.default_rng(0), (3, 4, 3, 7)
    candidates = random.integers(k, size=(rows, columns, m), dtype=np.int32)
    distances, prices = random.random((rows, columns, m)), random.random((4, 4, k), np.float32)
    before, above = random.integers(4, size=(2, k + 1), dtype=np.int32)
    contexts, expected = Contexts(before, above, prices), candidates[..., 0].copy()

    def cost(row, picks):
        expected[row] = candidates[row, range(columns), picks]
        paid = prices.reshape(-1, k)[contexts.in_order(expected[: row + 1 + look_below], False)]
        return paid.sum(dtype=float) + distances[row, range(columns), picks].sum()

    for row in range(rows):
        cost(row, min(itertools.product(range(m), repeat=columns), key=lambda picks: cost(row, picks)))
    improve_rows(candidates, distances, before, above, prices, words := candidates[..., 0].copy(), look_below)
    assert np.array_equal(words, expected)


def test_contexts_lower_the_cost_of_a_file():
    model = train_on([scene(256, 256, seed=seed) for seed in range(3)], "memoryless:lambda=400", k=64)
    picture, costs = scene(128, 130, seed=7), {}
    for coding in "entropy", "fixed":
        file, symbols = encoded(picture, model, coding=coding)
        error = np.square(dvq.decode(file, model) - picture[..., 0].astype(float)).sum()
        costs[coding] = error + 400 * 8 * len(entropy.pack(model, symbols))
    assert costs["entropy"] < 0.995 * costs["fixed"]
    assert dvq.decode(dvq.encode(picture[:1, :1], model), model).shape == (1, 1)


def test_lambda_beats_the_nearest_codeword_at_equal_rate():
    def point(scheme, k):
        model = train_on([samples.camera()[..., None], samples.coins()[:300, :, None]], scheme, k=k)
        file = dvq.encode(picture, model)
        return np.log(len(file)), psnr(picture, dvq.decode(file, model))

    picture = samples.astronaut()[:256, :, 1]
    sizes, plain = np.transpose([point("memoryless", k) for k in (8, 32, 128)])
    size, constrained = point("memoryless:lambda=500", 256)
    assert sizes[0] < size < sizes[-1] and constrained > np.interp(size, sizes, plain) + 0.4
