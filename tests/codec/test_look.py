"""`--tune look`, as a user meets it."""

import io
import platform
import zlib

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from skimage import data as samples

import dvq
import dvq.pillow
from dvq.cli import main
from dvq.kernels.simd import FEATURES
from dvq.pictures.codec.container import read_coded
from dvq.pictures.quadtree import shipped, stream
from dvq.pictures.quadtree.scheme import tables_of
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr, ssim
from tests.codec.test_quadtree import CROP, hard_picture, stripes
from tests.conftest import ROOT
from tests.schemes.models import model_of

FIXTURES = ROOT / "tests/fixtures/quadtree-look-v1"


def look(picture, **arguments):
    return dvq.encode(picture, tune="look", **arguments)


@pytest.mark.parametrize(("name", "plain"), [("colour", 4234319245), ("grey", 825913054)])
def test_a_fixture_decodes_as_it_did(name, plain):
    file, expected = read_coded(FIXTURES / f"{name}.dvq"), read_picture(FIXTURES / f"{name}.png")
    frame = stream.decode(
        file.payload, tables_of(shipped.model("look")), expected.shape[2], *expected.shape[:2]
    )
    assert zlib.crc32((frame.pixels + 0).astype("<f4")) == plain
    if platform.machine() != "x86_64" or "+fma" in FEATURES:  # Old x86 cannot fuse a multiply and an add.
        np.testing.assert_array_equal(np.atleast_3d(dvq.decode(file)), expected, strict=True)


def test_psnr_is_the_default():
    assert dvq.encode(CROP) == dvq.encode(CROP, tune="psnr") != look(CROP)


def test_errors_go_where_they_are_masked():
    """Faint texture beside strong texture: squared error treats them alike, and the eye does not."""
    grass = samples.grass()[:128, :128] - 128.0
    picture = (128 + np.hstack([grass / 8, grass * 0.9])).astype(np.uint8)

    def errors(tune):
        missed = dvq.decode(dvq.encode(picture, rate=1.5, tune=tune)) - picture.astype(float)
        return [half.std() for half in np.hsplit(missed, 2)]

    (faint, strong), (plain_faint, plain_strong) = errors("look"), errors("psnr")
    assert faint < 0.85 * plain_faint and strong > plain_strong


def test_a_photograph_keeps_its_shading_better_than_with_psnr():
    def shading(pixels):
        return np.asarray(Image.fromarray(pixels).convert("L").reduce(4))

    photo = samples.coffee()
    ours, plain = (shading(dvq.decode(dvq.encode(photo, rate=0.5, tune=tune))) for tune in ("look", "psnr"))
    assert 1 - ssim(shading(photo), ours) < 0.7 * (1 - ssim(shading(photo), plain))


def test_quality_buys_accuracy():
    files = [look(CROP, quality=quality) for quality in (1, 30, 75, 90, 100)]
    errors = [psnr(CROP, dvq.decode(file)) for file in files]
    assert files == sorted(files, key=len) and errors == sorted(errors) and errors[-1] > 52


@pytest.mark.parametrize("kind", ["noise", "photo", "black", "white"])
@pytest.mark.parametrize("size", [(1, 1), (1, 70), (9, 2), (24, 40), (70, 33)])
@pytest.mark.parametrize("channels", [1, 3])
def test_any_picture_comes_back(kind, size, channels):
    picture = hard_picture(kind, (*size, channels))
    decoded = np.atleast_3d(dvq.decode(look(picture, quality=100)))
    assert decoded.shape == picture.shape and decoded.dtype == np.uint8
    # In a pure colour, a channel near zero is a small part of the light.
    assert np.abs(decoded.astype(int) - picture).mean() < (3 if kind == "noise" else 0.6)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bits_and_alpha_stay(channels):
    ramp = np.add.outer(np.arange(40) * 600, np.arange(50) * 400)
    picture = (ramp[..., None] + 5000 * np.arange(1, channels + 1)).astype(np.uint16)
    decoded = np.atleast_3d(dvq.decode(look(picture, quality=100)))
    assert decoded.dtype == np.uint16 and np.abs(decoded.astype(int) - picture).mean() < 32
    assert channels % 2 or np.array_equal(decoded[..., -1], picture[..., -1])


@pytest.mark.parametrize("kind", ["noise", "photo"])
@pytest.mark.parametrize("rate", [0.1, 2])
def test_the_rate_is_a_ceiling(kind, rate):
    assert 0.6 * rate < look(hard_picture(kind, (96, 128, 3)), rate=rate).bits_per_pixel <= rate


def test_a_model_that_cannot_serve_the_tune_is_refused():
    with pytest.raises(dvq.InputError, match=r"tuned for psnr.*--scheme quadtree:tune=look"):
        look(CROP, model=shipped.PATHS["psnr"])
    with pytest.raises(dvq.InputError, match="tuned for look"):
        dvq.encode(CROP, shipped.PATHS["look"], tune="psnr")
    with pytest.raises(dvq.InputError, match="tune needs a quadtree model"):
        look(CROP, model=model_of("memoryless"))
    with pytest.raises(dvq.InputError, match="tune should be"):
        dvq.encode(CROP, tune="ssim")
    with pytest.raises(dvq.InputError, match="its own measure"):
        look(CROP, measure="edge")
    with pytest.raises(dvq.InputError, match="give no model"):
        dvq.decode(look(CROP), shipped.PATHS["psnr"])


def test_every_way_in_writes_the_same_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    Image.fromarray(CROP).save("in/a.png")
    Image.fromarray(CROP).save(saved := io.BytesIO(), "DVQ", tune="look")
    (tmp_path / "job.toml").write_text(
        '[[steps]]\ncommand = "encode"\npicture = "in/a.png"\noutput = "job.dvq"\ntune = "look"\n'
    )
    for line in "encode in/a.png -o a.dvq --tune look", "encode in -o out --tune look", "run job.toml":
        assert CliRunner().invoke(main, line.split()).exit_code == 0
    files = [(tmp_path / name).read_bytes() for name in ("a.dvq", "out/a.dvq", "job.dvq")]
    assert {*files, saved.getvalue(), dvq.encode(CROP, shipped.PATHS["look"])} == {look(CROP)}
    np.testing.assert_array_equal(Image.open("a.dvq"), dvq.decode("a.dvq"))


def test_a_model_of_ones_own_beats_the_shipped_one(tmp_path):
    for seed in range(6):
        Image.fromarray(stripes(seed)).save(tmp_path / f"{seed}.png")
    with pytest.raises(dvq.InputError, match="tune must be one of psnr, look"):
        dvq.train(tmp_path, scheme="quadtree:tune=ssim")
    model = dvq.train(tmp_path, scheme="quadtree:tune=look", effort="fast", workers=1)
    picture = stripes(9)
    own, general = (psnr(picture, dvq.decode(look(picture, model=m, rate=0.5), m)) for m in (model, None))
    assert own > general + 1
    assert psnr(CROP, dvq.decode(dvq.encode(CROP, model), model)) > 28, "a grey design still codes colour"
