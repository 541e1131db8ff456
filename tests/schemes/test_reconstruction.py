"""Each decoder gives the picture that its encoder had in mind."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dvq
from dvq.pictures.codec.files import encoded
from dvq.pictures.codec.planes import reconstruct
from dvq.pictures.finite_state.classified import classify
from dvq.pictures.schemes import scheme_of
from dvq.quantizers.base import distortion_of
from tests.schemes.models import SCHEMES, model_of, scene

MEASURES = [(), ("activity",), ("boundary",), ("vddm",), ("edge",), ("brightness",), ("window:p=2",)]
MEASURES += [("edge", "brightness", "activity", "vddm")]


def by_definition(model, symbols):
    """The blocks (rows, columns, d) that symbols (rows, columns, s) stand for, one at a time."""
    layout, arrays, (rows, columns, _) = model.layout, model.arrays, symbols.shape
    levels = model["level"] if "level" in arrays else np.arange(layout.peak + 1.0)
    blocks, state, mean = np.empty((rows, columns, layout.size)), 0, (levels[0] + levels[-1]) / 2
    for row in range(rows):
        for column in range(columns)[:: -1 if row % 2 else 1]:
            *means, symbol = symbols[row, column]
            if "next_state" in arrays:
                block, state = model.codebook[state, symbol], model["next_state"][state, symbol]
            elif "step" in arrays:
                block = model.codebook[symbol] + mean
                np.testing.assert_allclose(block.mean(), mean + model["step"][symbol], atol=1e-6)
                mean = np.clip(mean + model["step"][symbol], levels[0], levels[-1])
            elif "gain" in arrays:
                gain, shape = divmod(symbol, len(model.codebook))
                block = model["gain"][gain] * model.codebook[shape].reshape(-1, layout.channels)
                block = block + model["mean"][range(layout.channels), means]
            else:
                block = model.codebook[symbol]
            blocks[row, column] = block.ravel()
    if "level" in arrays:
        return np.abs(blocks[..., None] - levels).argmin(axis=-1).astype(layout.dtype)
    return layout.pixels(blocks)


def check(model, picture):
    coded, symbols = encoded(picture, model)
    own = reconstruct(symbols, model, coded.header)
    expected = model.layout.paste(by_definition(model, symbols[0]), picture.shape)
    np.testing.assert_array_equal(np.atleast_3d(own), expected, strict=True)
    for file in (bytes(coded), dvq.encode(picture, model, coding="fixed")):
        np.testing.assert_array_equal(dvq.decode(file, model), own, strict=True)
        assert len(coded) <= len(file)


@pytest.mark.parametrize("measure", MEASURES, ids="+".join)
@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=5)
@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 99), st.booleans())
def test_the_decoder_equals_the_encoder(scheme, measure, height, width, seed, noise):
    picture = scene(height, width, seed=seed)
    if noise:
        picture = np.random.default_rng(seed).choice(np.uint8([0, 3, 128, 255]), picture.shape)
    check(model_of(scheme, measure), picture)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_colour_sixteen_bits_and_oblong_blocks(scheme):
    check(model_of(scheme, ("brightness", "boundary"), 3, block="5x3"), scene(31, 42, 3, seed=9))
    check(model_of(scheme, dtype=np.uint16), scene(31, 42, seed=9, dtype=np.uint16))


@pytest.mark.parametrize("measure", [(), ("brightness", "boundary")], ids="+".join)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_decoded_picture_has_the_distortion_that_the_search_found(scheme, measure):
    """A decoder that drifted from its encoder, or a wrong inverse of the measure, would have more."""
    model = model_of(scheme, measure)
    distortion, errors = distortion_of(model), []
    for seed, size in enumerate([(96, 128), (70, 45)]):
        picture = scene(*size, seed=seed)
        symbols = scheme_of(model).encode(model, distortion, batch := distortion.picture(picture))
        blocks = scheme_of(model).decode_picture(model, symbols, batch.grids[0])
        errors.append((batch.rows - distortion.forward(blocks)) ** 2)
    # Clipping at black and white can only help, and rounding costs a little.
    assert 0.8 < np.concatenate(errors).mean() / model.settings["distortion"] < 1.02


@pytest.mark.parametrize("scheme", ["predictive", "classified", "classified:predict=true"])
@pytest.mark.parametrize("measure", [(), ("edge", "vddm")], ids="+".join)
def test_each_block_takes_the_best_codeword_on_the_decoders_prediction(scheme, measure):
    model = model_of(scheme, measure, k=60)
    distortion, mean = distortion_of(model), 127.5 * ("step" in model.arrays)
    batch = distortion.picture(scene(4, 600, seed=3))
    allowed = np.ones((150, 60), bool)
    if "class_size" in model.arrays:
        allowed = classify(batch.rows, distortion, 8)[:, None] == np.repeat(range(5), model["class_size"])
    for at, symbol in enumerate(scheme_of(model).encode(model, distortion, batch)[:, 0]):
        squares = (batch.rows[at] - distortion.forward(model.codebook + mean)) ** 2
        costs = (squares * (1 if batch.pixel_weights is None else batch.pixel_weights[at])).sum(axis=1)
        assert allowed[at, symbol]
        assert costs[symbol] == pytest.approx(costs[allowed[at]].min(), rel=1e-4)
        if "step" in model.arrays:
            mean = np.clip(mean + model.codebook[symbol].mean(), 0, 255)
