"""The manual's and the papers' claims for pictures, on scikit-image's samples. No shipped table saw those.

The papers' own figures, and the networks', are for other pictures. So these check what carries over: how much
is gained, and which method beats which. tests/codec/test_quadtree.py does the same for the shipped codec.
"""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw
from skimage import data as samples

import dvq
from dvq.report.metrics import psnr
from tests.jpeg.samples import compress


def gain(original, quality, **settings):
    file = compress(original, quality=quality)
    return psnr(original, dvq.restore(file, **settings)) - psnr(
        original, np.asarray(Image.open(io.BytesIO(file)))
    )


def grey(pixels):
    return np.asarray(Image.fromarray(pixels).convert("L"))


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for name in ("astronaut", "coffee", "chelsea"):
        Image.fromarray(grey(getattr(samples, name)())).save(folder / f"{name}.png", compress_level=1)
    return folder


@pytest.mark.parametrize("quality", [10, 20, 30, 40])
def test_restoring_gains_a_decibel_on_grey_photographs(quality):
    originals = [grey(getattr(samples, name)()) for name in ("astronaut", "coffee", "chelsea")]
    cascade, additive = (
        np.mean([gain(each, quality, method=method) for each in originals])
        for method in ("cascade", "additive")
    )
    assert cascade > 1 and cascade > additive > 0.3


@pytest.mark.parametrize("quality", [30, 90])
def test_dark_text_on_a_tint_and_clip_art_gain(quality):
    page = Image.new("RGB", (256, 128), "#e4ecd8")
    ImageDraw.Draw(page).text(
        (5, 3), "The quick brown fox jumps over 13 lazy dogs.\n" * 8, "#202040", font_size=12
    )
    assert gain(np.asarray(page), quality) > 0
    assert gain(np.ascontiguousarray(samples.logo()[..., :3]), quality) > 0


def test_wu_and_gershos_decoder_gains_on_a_picture_that_it_has_not_seen(photos):
    paper = {"support": 14, "solver": "cyclic", "neighbours": False, "levels": 1, "augment": 0}
    model = dvq.train_decoder(photos, quality=20, grey=True, workers=1, **paper)
    assert gain(samples.camera(), 20, model=model) > 0.1


def test_entropy_coding_saves_45_percent(photos):
    model = dvq.train(photos, effort="fast", workers=1)
    entropy, fixed = (len(dvq.encode(samples.camera(), model, coding=each)) for each in ("entropy", "fixed"))
    assert entropy <= 0.55 * fixed


def test_the_thesiss_order_of_schemes_and_measures(tmp_path):
    """At one fixed rate, memory beats a plain codebook, and the subjective measures cost under 1.5 dB."""
    Image.fromarray(picture := grey(samples.astronaut())[:256]).save(path := tmp_path / "picture.png")

    def quality(**settings):
        model = dvq.train(path, k=16, workers=1, **settings)
        file = dvq.encode(picture, model, coding="fixed")
        assert len(file) == 25 + picture.size / 16 * 4 / 8
        return psnr(picture, dvq.decode(file, model))

    plain = quality()
    assert plain < quality(scheme="predictive") < quality(scheme="trellis", effort="fast")
    assert plain + 2 < quality(scheme="ofsvq", effort="fast")
    assert plain - 1.5 < quality(measure=["edge", "brightness"]) < plain
