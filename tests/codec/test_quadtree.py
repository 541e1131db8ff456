"""The shipped codec, as a user meets it."""

import platform
import struct
import subprocess
import sys
import tracemalloc
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data as samples

import dvq
from dvq.cli import main
from dvq.kernels.simd import FEATURES
from dvq.pictures.codec.container import read_coded, seal
from dvq.pictures.quadtree import shipped, stream
from dvq.pictures.quadtree.decoder import restore
from dvq.pictures.quadtree.scheme import stages_of, tables_of
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr, ssim
from dvq.report.pictures.baseline import decompress
from dvq.report.pictures.peers import PEERS
from tests.conftest import ROOT
from tests.schemes.models import model_of

FIXTURES = ROOT / "tests/fixtures/quadtree-v1"
PHOTO = samples.chelsea()
CROP = np.ascontiguousarray(PHOTO[80:176, 130:258])


@pytest.mark.parametrize(
    ("tune", "fingerprint"), [("psnr", "249582df339c9774"), ("look", "208be97cf8f5c410")]
)
def test_a_shipped_model_never_changes(tune, fingerprint):
    assert shipped.model(tune).fingerprint == fingerprint and shipped.TUNES[fingerprint] == tune
    assert sum(path.stat().st_size for path in shipped.PATHS[tune].rglob("*") if path.is_file()) < 500_000


@pytest.mark.parametrize(
    ("name", "plain", "restored"), [("colour", 3937944735, 1738124899), ("grey", 3722985537, 604663031)]
)
def test_a_fixture_decodes_as_it_did(name, plain, restored):
    file = read_coded(FIXTURES / f"{name}.dvq")
    pixels, expected = np.atleast_3d(dvq.decode(file)), read_picture(FIXTURES / f"{name}.png")
    np.testing.assert_array_equal(pixels, expected, strict=True)
    # So few pixels would hide a change of rounding, which the bits of the planes show.
    frame = stream.decode(file.payload, tables_of(shipped.model()), pixels.shape[2], *pixels.shape[:2])
    assert zlib.crc32((frame.pixels + 0).astype("<f4")) == plain
    if platform.machine() != "x86_64" or "+fma" in FEATURES:  # Old x86 cannot fuse a multiply and an add.
        assert zlib.crc32((restore(frame, stages_of(shipped.model())) + 0).astype("<f4")) == restored


@pytest.mark.parametrize("rate", [0.25, 0.5, 1])
def test_it_beats_webp_and_jpeg_2000(rate):
    file = dvq.encode(PHOTO, rate=rate)
    assert 0.99 * rate <= file.bits_per_pixel <= rate
    decoded, webp = dvq.decode(file), PEERS["WebP"]
    larger = next(data for q in range(0, 100, 3) if len(data := webp.compress(PHOTO, q)) >= len(file))
    rivals = [decompress(data, PHOTO) for data in (larger, PEERS["JPEG 2000"].compress(PHOTO, rate))]
    assert psnr(PHOTO, decoded) > 0.5 + max(psnr(PHOTO, rival) for rival in rivals)
    assert ssim(PHOTO, decoded) > ssim(PHOTO, rivals[0])


def test_quality_buys_accuracy():
    files = [dvq.encode(CROP, quality=quality) for quality in (1, 30, 75, 90, 100)]
    errors = [psnr(CROP, dvq.decode(file)) for file in files]
    assert files == sorted(files, key=len) and errors == sorted(errors) and errors[-1] > 58
    assert dvq.encode(CROP) == files[2]


def hard_picture(kind, shape):
    if kind == "noise":
        return np.random.default_rng(0).choice(np.array([0, 255], np.uint8), shape)
    if kind == "photo":
        return np.ascontiguousarray(PHOTO[: shape[0], : shape[1], : shape[2]])
    return np.full(shape, {"black": 0, "white": 255}[kind], np.uint8)


@given(
    st.sampled_from(["noise", "photo", "black", "white"]),
    st.tuples(*[st.sampled_from([1, 2, 7, 8, 9, 33, 64, 70])] * 2, st.sampled_from([1, 3])),
)
def test_any_picture_comes_back(kind, shape):
    picture = hard_picture(kind, shape)
    decoded = dvq.decode(dvq.encode(picture, quality=100))
    assert decoded.shape == (shape if shape[2] == 3 else shape[:2]) and decoded.dtype == np.uint8
    assert np.abs(np.atleast_3d(decoded).astype(int) - picture).max() <= 2


def test_sixteen_bits_stay_sixteen():
    ramp = np.add.outer(np.arange(40) * 900, np.arange(50) * 600).astype(np.uint16)
    decoded = dvq.decode(dvq.encode(ramp, quality=100))
    assert decoded.dtype == np.uint16 and np.abs(decoded.astype(int) - ramp).mean() < 32


@pytest.mark.parametrize("kind", ["noise", "photo", "white"])
@pytest.mark.parametrize("rate", [0.1, 2, 40])
def test_the_rate_is_a_ceiling(kind, rate):
    """At the lowest rate, noise has few sizes to choose from: it is coded densely or not at all."""
    file = dvq.encode(hard_picture(kind, (96, 128, 3)), rate=rate)
    assert file.bits_per_pixel <= rate
    assert (
        file.bits_per_pixel > 0.6 * rate or stream.step_of(struct.unpack_from("<H", file.payload)[0]) == 0.25
    )


def test_a_rate_that_cannot_be_had_is_said_so():
    with pytest.warns(dvq.DvqWarning, match="too low for this picture"):
        file = dvq.encode(np.array([[[200, 30, 90]]], np.uint8), rate=0.5)
    assert np.abs(dvq.decode(file).astype(int) - [200, 30, 90]).max() <= 2


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P", "array"])
def test_transparency_is_never_lost_in_silence(mode, tmp_path):
    pixels = np.dstack([CROP, np.full(CROP.shape[:2], 255, np.uint8)])

    def given():
        if mode == "array":
            return pixels
        Image.fromarray(pixels).convert(mode).save(tmp_path / "a.png")
        return tmp_path / "a.png"

    assert dvq.decode(dvq.encode(given())).shape[:2] == CROP.shape[:2], "an opaque picture loses nothing"
    pixels[:32, :, 3] = 0
    assert np.array_equal(dvq.decode(dvq.encode(given()))[..., -1], pixels[..., 3])
    assert dvq.decode(dvq.encode(given(), flatten=True))[:24].min() > 245
    with pytest.warns(dvq.DvqWarning, match="laid over white"):
        dvq.encode(given(), model_of("memoryless"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": 1, "quality": 50}, "not both"),
        ({"rate": 0}, "rate should be greater than 0"),
        ({"quality": 101}, "quality should be less"),
        ({"coding": "fixed"}, "no fixed-rate coding"),
        ({"measure": "edge"}, "minimizes the squared error"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(dvq.InputError, match=message):
        dvq.encode(CROP, **arguments)


def test_the_wrong_model_is_named():
    other = model_of("memoryless")
    with pytest.raises(dvq.InputError, match="rate needs a quadtree model"):
        dvq.encode(CROP, other, rate=1)
    with pytest.raises(dvq.InputError, match=f"needs the model {other.fingerprint}.*-m"):
        dvq.decode(dvq.encode(CROP, other))
    with pytest.raises(dvq.InputError, match="give no model"):
        dvq.decode(dvq.encode(CROP), other)
    with pytest.raises(dvq.InputError, match="half applies to the transform scheme"):
        dvq.decode(dvq.encode(CROP), half=True)


@pytest.mark.parametrize("tune", ["psnr", "look"])
def test_damage_behind_a_right_checksum_is_refused_or_harmless(tune):
    file, random, refused = dvq.encode(CROP, rate=1, tune=tune), np.random.default_rng(0), 0
    for turn in range(400):
        payload, header = bytearray(file.payload), file.header
        if turn % 4 == 0:
            payload[random.integers(len(payload))] ^= 1 << random.integers(8)
        elif turn % 4 == 1:
            payload = payload[: random.integers(len(payload))]
        elif turn % 4 == 2:
            payload[2:] = [bytes(500), b"\xff" * 500, random.bytes(500)][turn % 3]
        else:
            header = header._replace(width=int(random.integers(1, 400)), height=int(random.integers(1, 400)))
        try:
            assert dvq.decode(seal(header, bytes(payload))).shape == (header.height, header.width, 3)
        except dvq.InputError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > 380


def test_a_small_file_cannot_ask_for_much_memory():
    file = dvq.encode(CROP, rate=1)
    tracemalloc.start()
    try:
        for side, message in (20_000, "is damaged"), (1_700, "is damaged"), (2**31, "the limit is"):
            with pytest.raises(dvq.InputError, match=message):
                dvq.decode(seal(file.header._replace(width=side, height=side), file.payload))
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()


def test_a_picture_larger_than_memory_is_refused_before_it_is_decoded(monkeypatch):
    file = dvq.encode(CROP, rate=1)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=1 << 30))
    assert dvq.decode(file).shape == CROP.shape
    with pytest.raises(dvq.InputError, match="6,000 x 6,000 pixels, which need more memory"):
        dvq.decode(seal(file.header._replace(width=6000, height=6000), file.payload.ljust(20_000, b"\xff")))


def test_the_commands_need_no_model_and_no_dask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(CROP).save("a.png")
    for line in "encode a.png -o a.dvq --rate 1", "decode a.dvq -o b.png":
        assert CliRunner().invoke(main, line.split()).exit_code == 0
    assert psnr(CROP, read_picture("b.png")) > 30
    code = "import dvq, sys; dvq.decode(dvq.encode('a.png')); assert 'dask' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def stripes(seed):
    """A narrow kind of picture: two levels, and sharp edges."""
    random = np.random.default_rng(seed)
    return (40 + 180 * (random.random((16, 16)) < 0.5)).astype(np.uint8).repeat(4, 0).repeat(4, 1)


def test_a_model_of_ones_own_beats_the_shipped_one_whatever_the_workers(tmp_path):
    for seed in range(6):
        Image.fromarray(stripes(seed)).save(tmp_path / f"{seed}.png")
    model = dvq.train(tmp_path, tmp_path / "own.zarr", scheme="quadtree", effort="fast", workers=1)
    assert (
        dvq.train(tmp_path / "*.png", scheme="quadtree", effort="fast", workers=2).fingerprint
        == model.fingerprint
    )
    picture = stripes(9)
    own, general = (
        psnr(picture, dvq.decode(dvq.encode(picture, each, rate=0.5), each))
        for each in (tmp_path / "own.zarr", None)
    )
    assert own > general + 1
    assert psnr(CROP, dvq.decode(dvq.encode(CROP, model), model)) > 28, "a grey design still codes colour"
