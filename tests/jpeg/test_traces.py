"""Pictures that were JPEG files."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw
from skimage.data import astronaut

import dvq
from dvq.jpeg.bitstream.reader import read_jpeg
from dvq.jpeg.bitstream.tables import quality_tables
from dvq.jpeg.design.drawings import draw
from dvq.jpeg.traces import recover
from dvq.jpeg.traces.find import find_trace
from dvq.kernels.jpeg.lattice import OUTLIER, score_steps
from dvq.report.metrics import psnr
from tests.jpeg.samples import compress, scene

pytestmark = pytest.mark.filterwarnings("error")
PHOTO = astronaut()[30:330, 100:420]


def shown(data):
    return np.array(Image.open(io.BytesIO(data)))


def saved(pixels, kind="PNG", **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def test_the_evidence_for_steps_matches_its_oracle():
    rng, evidence, steps = np.random.default_rng(0), np.zeros(60), np.arange(1, 60)[:, None]
    values = np.float32(17 * rng.integers(1, 6, 99) + rng.normal(0, 0.8, 99))
    score_steps(values, 0.8, evidence)
    misses = values - steps * np.rint(values / steps)
    ratios = np.log(steps / (0.8 * np.sqrt(2 * np.pi))) - 0.5 * (misses / 0.8) ** 2
    np.testing.assert_allclose(evidence[1:], np.maximum(ratios, OUTLIER).sum(axis=1), atol=0.02)
    assert evidence.argmax() == 17


@pytest.mark.parametrize(("subsampling", "name"), [(0, "4:4:4"), (1, "4:2:2"), (2, "4:2:0")])
@pytest.mark.parametrize("quality", [20, 75])
def test_the_grid_the_sampling_and_the_tables_are_found_after_a_crop(subsampling, name, quality, tmp_path):
    pixels = shown(compress(PHOTO, quality=quality, subsampling=subsampling))[3:-1, 13:]
    (path := tmp_path / "cropped.png").write_bytes(saved(pixels))
    facts = dvq.info(path)["earlier_jpeg"]
    assert [facts[key] for key in ("quality", "grid_left", "grid_top", "subsampling")] == [
        quality,
        3,
        5,
        name,
    ]
    assert np.array_equal([facts["luma_table"], facts["chroma_table"]], quality_tables(quality))


@pytest.mark.parametrize(
    ("kind", "options", "least"),
    [("PNG", {}, 1), ("TIFF", {}, 1), ("WEBP", {"lossless": True}, 1), ("JPEG", {"quality": 95}, 0.9)],
)
@pytest.mark.parametrize("crop", [np.s_[:, :], np.s_[5:-2, 11:]])
@pytest.mark.parametrize("original", [PHOTO, PHOTO[..., 1]], ids=["colour", "grey"])
def test_a_picture_saved_again_gains(kind, options, least, crop, original):
    data = saved(shown(compress(original, quality=20))[crop], kind, **options)
    truth = original[crop] if original.ndim == shown(data).ndim else original[crop][..., None].repeat(3, 2)
    assert psnr(truth, dvq.restore(data)) > psnr(truth, shown(data)) + least


@pytest.mark.parametrize("turns", [0, 1])
def test_tables_of_another_shape_are_found_in_a_turned_picture(turns):
    table = 14 + 5 * (np.arange(64) // 8) + 3 * (np.arange(64) % 8)
    pixels, truth = (
        np.rot90(each, turns) for each in (shown(compress(PHOTO, qtables=[table.tolist()])), PHOTO)
    )
    found, expected = find_trace(pixels).luma, table.reshape(8, 8).T if turns else table.reshape(8, 8)
    assert found.quality is None and np.array_equal(found.table.reshape(8, 8)[:4, :4], expected[:4, :4])
    assert psnr(truth, dvq.restore(pixels)) > psnr(truth, pixels) + 1


def test_what_was_added_since_is_left_alone():
    image = Image.open(io.BytesIO(compress(PHOTO, quality=20)))
    image.paste(Image.fromarray(scene(64, 96)), (32, 208))
    ImageDraw.Draw(image).text((40, 220), "A caption", "yellow")
    pixels, added = np.array(image), np.s_[208:272, 32:128]
    restored = dvq.restore(pixels)
    assert np.array_equal(restored[added], pixels[added])
    assert psnr(PHOTO[:200], restored[:200]) > psnr(PHOTO[:200], pixels[:200]) + 1


def test_opacity_strength_and_depth():
    pixels = np.dstack([shown(compress(PHOTO, quality=20)), PHOTO[..., 0]])
    full, half = dvq.restore(saved(pixels), depth=16) / 257, dvq.restore(pixels, strength=0.5)
    assert np.array_equal(full[..., 3], pixels[..., 3]) and np.abs(full - pixels).mean() > 1
    assert np.abs(half - (full + pixels) / 2).max() < 0.51
    assert np.array_equal(dvq.restore(pixels, strength=0), pixels)


def test_bands_leave_no_seams(monkeypatch):
    pixels = shown(compress(PHOTO, quality=20))[5:]
    whole = dvq.restore(pixels)
    monkeypatch.setattr(recover, "_BAND_PIXELS", 1)
    assert np.abs(dvq.restore(pixels).astype(int) - whole).max() <= 1


def clean_pictures():
    rng = np.random.default_rng(0)
    yield from (draw(256, rng) for _ in range(6))
    yield from (PHOTO, PHOTO // 32 * 32 + 16, np.full((64, 64, 3), 90, np.uint8), PHOTO[:24, :30])
    for size in (2, 4, 8):  # pixel art, and a bar code
        yield PHOTO[::size, ::size].repeat(size, 0).repeat(size, 1)
        yield np.uint8(rng.integers(2, size=(60, 60, 1)) * 150 + 50).repeat(size, 0).repeat(size, 1)


def test_clean_pictures_raise_no_alarm():
    for number, pixels in enumerate(clean_pictures()):
        assert find_trace(pixels) is None, number
        data = compress(pixels.squeeze(), quality=(85, 90, 95, 100)[number % 4])
        assert find_trace(np.atleast_3d(shown(data)), read_jpeg(data)) is None, number
