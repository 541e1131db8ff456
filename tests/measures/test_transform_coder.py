"""The transform scheme, from training to files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

import dvq
from dvq.blocks import Layout
from dvq.kernels.pictures.coefficients import predict
from dvq.pictures.transform import coding
from dvq.report.metrics import psnr
from dvq.report.pictures.regions import borders
from tests.conftest import ROOT

GREY, COLOUR, OTHER = (
    data.camera()[100:260, 150:342],
    data.astronaut()[40:168, 160:304],
    data.coins()[:160, :192],
)
BLOCK = Layout(8, 8)


@pytest.fixture
def train(tmp_path):
    def train(options, picture=GREY, block=8, **settings):
        Image.fromarray(picture).save(tmp_path / "train.png")
        return dvq.train(tmp_path / "train.png", scheme=f"transform:{options}", block=block, **settings)

    return train


def through(picture, model, **settings):
    return dvq.decode(dvq.encode(picture, model), model, **settings)


def test_the_model_is_the_klt_of_the_windowed_covariance(train):
    model = train("rate=1", measure="window:p=3")
    window = dvq.transforms.window(8, 3)
    rows = BLOCK.cut(GREY[:, :, None]) * np.outer(window, window).ravel()
    covariance, basis = np.cov(rows.T, bias=True), model["basis"]
    assert_allclose(model["mean"], rows.mean(axis=0), rtol=1e-6)
    assert_allclose(basis @ basis.T, np.eye(64), atol=1e-12)
    assert_allclose(basis @ covariance @ basis.T, np.diag(model["variance"]), atol=1e-7 * covariance.max())
    assert model["bits"].sum() == pytest.approx(64, rel=0.03)
    assert model["bits"][:8].min() > model["bits"][-8:].max()


@pytest.mark.parametrize("basis", ["klt", "dct", "wavelet"])
@pytest.mark.parametrize(
    ("own", "other"), [(GREY, OTHER), (COLOUR, data.coffee()[:128, :200])], ids=["L", "RGB"]
)
def test_each_file_meets_the_rate(train, basis, own, other):
    qualities = []
    for rate in 0.3, 2:
        model = train(f"rate={rate},basis={basis}", own)
        file = dvq.encode(other, model)
        assert 0.95 * rate < file.bits_per_pixel <= rate
        qualities.append(psnr(other, dvq.decode(file, model)))
    assert qualities[0] > 20 and qualities[1] > qualities[0] + 6


def test_under_a_window_the_dct_no_longer_fits(train):
    models = (train(f"rate=0.5,basis={basis}", measure="window:p=2") for basis in ("klt", "dct"))
    klt, dct = (psnr(OTHER, through(OTHER, model)) for model in models)
    assert klt > dct + 1


def test_partitions_add_up_to_the_whole_set(tmp_path):
    pictures = [np.tile(picture, (4, 5)) for picture in (GREY, OTHER)]
    for number, picture in enumerate(pictures):
        Image.fromarray(picture).save(tmp_path / f"{number}.png")
    one, two = (dvq.train(tmp_path, scheme="transform", workers=count) for count in (1, 2))
    covariance = np.cov(np.vstack([Layout(4, 4).cut(x[:, :, None]) for x in pictures]).T, bias=True)
    assert one.fingerprint == two.fingerprint
    assert_allclose(one["variance"], np.linalg.eigvalsh(covariance)[::-1], rtol=1e-4)


def test_fit_set_keeps_the_models_quantizers(train):
    model = train("rate=1,fit=set")
    assert dvq.encode(GREY, model).bits_per_pixel == pytest.approx(1, rel=0.04)
    steps = (BLOCK.cut(OTHER[:, :, None]) - model["mean"]) @ model["basis"].T / model["step"]
    blocks = (
        np.where(np.abs(steps) < 0.67, 0, np.rint(steps)) * model["step"] @ model["basis"] + model["mean"]
    )
    assert_array_equal(through(OTHER, model), BLOCK.paste(BLOCK.pixels(blocks), OTHER.shape)[:, :, 0])
    error = np.mean((through(GREY, model) - GREY.astype(float)) ** 2)
    assert model.settings["distortion"] == pytest.approx(error, rel=0.03)


def test_without_a_rate_it_spends_what_k_codewords_would(train):
    assert 0.36 < dvq.encode(OTHER, train("", block=4, k=64)).bits_per_pixel <= 6 / 16


def test_the_window_moves_error_off_the_borders(train):
    rim = borders(BLOCK, OTHER.shape)
    plain, windowed = (
        (through(OTHER, train("rate=1", measure=f"window:p={p}")) - OTHER.astype(float)) ** 2 for p in (1, 2)
    )
    assert windowed[rim].mean() < 0.9 * plain[rim].mean() and windowed[~rim].mean() > plain[~rim].mean()


@pytest.mark.parametrize("measure", ["mse", "window:p=4", "brightness + vddm + activity"])
@pytest.mark.parametrize(
    "picture", [OTHER[:1, :1], COLOUR[:13, :21], OTHER[:40, :33] * np.uint16(257)], ids=["1x1", "RGB", "deep"]
)
def test_a_high_rate_gives_the_picture_back(train, picture, measure):
    decoded = through(picture, train("rate=48", picture, measure=measure))
    assert decoded.dtype == picture.dtype
    assert_allclose(decoded, picture, atol=np.iinfo(picture.dtype).max // 10_000)


def test_a_model_of_a_black_picture_still_codes_others(train):
    assert psnr(OTHER, through(OTHER, train("rate=2", 0 * GREY))) > 28


@pytest.mark.parametrize("basis", ["dct", "wavelet"])
def test_half_size_is_the_low_quarter_of_the_coefficients(train, basis):
    side = dvq.transforms.dct if basis == "dct" else dvq.transforms.block_wavelet
    low = (side(8) @ BLOCK.cut(OTHER[:, :, None]).reshape(-1, 8, 8) @ side(8).T)[:, :4, :4]
    expected = Layout(4, 4).paste((side(4).T @ low @ side(4) / 2).reshape(-1, 16), (80, 96))[:, :, 0]
    for measure in "mse", "window":
        half = through(OTHER, train(f"rate=12,basis={basis}", measure=measure), half=True)
        assert_allclose(half, expected.clip(0, 255), atol=1)


def test_half_size_of_an_odd_colour_picture(train):
    half = through(COLOUR[:51, :77], train("rate=4", COLOUR), half=True)
    assert psnr(np.asarray(Image.fromarray(COLOUR[:51, :77]).reduce(2)), half) > 32


@given(st.integers(1, 9), st.integers(1, 6), st.integers(1, 6), st.integers(0, 20))
def test_planes_come_back_at_their_cost(d, rows, columns, size):
    random = np.random.default_rng([d, rows, columns, size])
    planes = random.integers(1 - 2**size, 2**size, (d, rows, columns), np.int32) >> random.integers(size + 1)
    planes = planes.astype(np.int32)
    probabilities = coding.learn(counts := coding.count(planes))
    payload = coding.pack([(planes, 7)], probabilities)
    np.testing.assert_equal(coding.unpack(payload, (1, *planes.shape), probabilities), [(planes, 7)])
    assert 0 <= 8 * len(payload) - coding.cost(counts, probabilities).sum() < 12 + 66


def test_contexts_follow_the_running_magnitude_round_a_block():
    planes = (
        np.random.default_rng(0).laplace(0, 30, (9, 5, 7)).astype(np.int32) >> np.arange(9)[:, None, None]
    )
    recent, expected = np.full((5, 7), 1 / 64), np.zeros((9, 32, 21), int)
    for plane, counts in zip(np.abs(planes), expected, strict=True):
        blend = ndimage.convolve(recent, [[0, 1, 0], [1, 12, 1], [0, 1, 0]], mode="constant", cval=1 / 64) * 4
        octaves = np.floor(np.log2(blend))
        contexts = 2 * octaves + (blend >= 1.5 * 2**octaves)
        np.add.at(counts, (contexts.astype(int), np.ceil(np.log2(plane + 1)).astype(int)), 1)
        recent = 0.75 * recent + 0.25 * (plane + 1 / 64)
    assert_array_equal(coding.count(planes.astype(np.int32)), expected)


def test_prediction_is_the_median_rule():
    plane = np.random.default_rng(0).integers(-99, 99, (5, 7), np.int32)
    padded, residual = np.pad(plane, ((1, 0), (1, 0))), plane.copy()
    left, above, corner = padded[1:, :-1], padded[:-1, 1:], padded[:-1, :-1]
    predict(residual, -1)
    assert_array_equal(residual, plane - np.median([left, above, left + above - corner], axis=0))
    predict(residual, 1)
    assert_array_equal(residual, plane)


def test_a_stored_model_and_file_still_decode():
    folder = ROOT / "tests/fixtures"
    decoded = dvq.decode(folder / "transform-v1.dvq", folder / "transform-v1.zarr")
    assert_array_equal(decoded, Image.open(folder / "transform-v1.png"))


@pytest.mark.parametrize(
    ("options", "settings", "words"),
    [
        ("rate=0", {}, "rate must be above 0"),
        ("rate=nan", {}, "rate must be above 0"),
        ("rate=high", {}, "rate must be above 0"),
        ("basis=fft", {}, "klt, dct, wavelet"),
        ("order=0", {}, "order must be"),
        ("basis=wavelet", {"block": 6}, "powers of two"),
        ("", {"block": 64}, "at most 1024"),
        ("", {"measure": "edge"}, "cannot use the edge measure"),
    ],
)
def test_bad_settings(train, options, settings, words):
    with pytest.raises(dvq.InputError, match=words):
        train(options, **settings)


def test_what_a_transform_model_cannot_do(train):
    model = train("", block=5)
    with pytest.raises(dvq.InputError, match="only under the measure of its design"):
        dvq.encode(GREY, model, measure="window")
    with pytest.raises(dvq.InputError, match="even sides"):
        through(GREY, model, half=True)
    with pytest.raises(dvq.InputError, match="fixed"):
        dvq.encode(GREY, model, coding="fixed")
