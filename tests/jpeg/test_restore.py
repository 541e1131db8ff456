"""The shipped decoders on whole files, and `restore_files` with its command."""

import io
import subprocess
import sys
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image, ImageCms, ImageOps
from skimage.data import astronaut

import dvq
import dvq.cli
from dvq.jpeg.bitstream.reader import read_jpeg
from dvq.jpeg.bitstream.tables import quality_tables
from dvq.jpeg.design.drawings import draw
from dvq.jpeg.restore.colour import YCBCR
from dvq.jpeg.restore.decoder import SHIPPED, SHIPPED_QUALITIES, shipped
from dvq.jpeg.restore.safeguards import mosaics
from dvq.kernels.jpeg.colour import ROUNDS, keep_luma
from dvq.report.metrics import psnr
from tests.jpeg.samples import compress, mutate, patch, scene

LEARNED = ("cascade", "additive")


def gain(original, data, method=None, **options):
    plain = np.array(Image.open(io.BytesIO(data)))
    return psnr(original, dvq.restore(data, method=method, **options)) - psnr(original, plain)


def restore_command(*words):
    return CliRunner().invoke(dvq.cli.main, ["restore", *map(str, words), "--workers", "2"])


@pytest.fixture
def album(tmp_path):
    folder = tmp_path / "album"
    (folder / "été 2024").mkdir(parents=True)
    for quality, name in enumerate(("IMG.JPG", "b.jpeg", "été 2024/à la mer.jpg")):
        (folder / name).write_bytes(compress(quality=20 + quality))
    for name in (".DS_Store", "Thumbs.db", "notes.txt"):
        (folder / name).write_text("not a picture")
    return folder


def test_the_shipped_decoders_are_all_there_and_small():
    assert {path.name for path in SHIPPED.glob("*.zarr")} == {
        f"q{quality}.zarr" for quality in SHIPPED_QUALITIES
    }
    assert sum(path.stat().st_size for path in SHIPPED.rglob("*")) < 10e6


@pytest.mark.parametrize(
    ("quality", "default", "best"),
    [(10, 29.31, 29.40), (20, 31.54, 31.63), (30, 32.79, 32.90), (40, 33.70, 33.77)],
)
def test_classic5(test_data, quality, default, best):
    pictures = [np.array(Image.open(path).convert("L")) for path in (test_data / "classic5").iterdir()]
    for effort, target in (("default", default), ("best", best)):
        restored = (dvq.restore(compress(each, quality=quality), effort=effort) for each in pictures)
        assert np.mean(list(map(psnr, pictures, restored))) >= target


@pytest.mark.parametrize(
    ("quality", "default", "best"), [(10, 1.99, 2.05), (20, 1.89, 1.98), (30, 1.92, 2.03), (40, 1.87, 1.96)]
)
def test_a_photograph_gains_and_gains_more_with_the_best_effort(quality, default, best):
    original = astronaut()[:256, 100:356, 1]
    data = compress(original, quality=quality)
    gains = [gain(original, data, effort=effort) for effort in ("default", "best")]
    assert gains[0] > default and gains[1] > best and gains[1] > gains[0] + 0.03


def test_luma_gets_a_decoder_between_the_two_nearest():
    low, middle, high = (shipped(0, quality_tables(quality)[0]).stages[1][1] for quality in (20, 33, 55))
    assert np.abs(high - low).max() > 0.01
    np.testing.assert_allclose(middle, (low + high) / 2, atol=1e-5)


@pytest.mark.parametrize("quality", [5, 20, 75, 95])
@pytest.mark.parametrize(("side", "channels", "subsampling"), [(8, 1, 0), (8, 3, 0), (8, 3, 2), (16, 3, 2)])
def test_a_mosaic_on_the_block_grid_loses_nothing(quality, side, channels, subsampling):
    cells = np.random.default_rng(0).integers(256, size=(12, 12, channels), dtype=np.uint8)
    original = cells.repeat(side, axis=0).repeat(side, axis=1).squeeze()
    data = compress(original, quality=quality, subsampling=subsampling)
    assert psnr(original, dvq.restore(data)) >= psnr(original, dvq.restore(data, method="idct")) - 0.05


@pytest.mark.parametrize("quality", [30, 50, 75, 90, 98])
@pytest.mark.parametrize("channels", [1, 3])
def test_noise_loses_nothing(quality, channels):
    original = np.random.default_rng(0).integers(256, size=(96, 96, channels), dtype=np.uint8).squeeze()
    assert gain(original, compress(original, quality=quality, subsampling=0)) > -0.05


@pytest.mark.parametrize("quality", [1, 5, 50])
def test_no_photograph_is_taken_for_a_mosaic(quality):
    assert not any(mosaics(read_jpeg(compress(astronaut(), quality=quality)).components))


def test_a_black_outline_around_a_fill_stays_black():
    original = np.full((64, 64, 3), 255, np.uint8)
    original[14:50, 14:50], original[15:49, 15:49] = 0, (60, 200, 90)
    data, outline = compress(original, quality=90), original.max(axis=2) == 0
    plain, restored = (dvq.restore(data, strength=each)[outline].mean() for each in (0, 1))
    assert restored < plain / 2 and gain(original, data) > 0


def test_keep_luma_matches_its_oracle():
    planes = np.random.default_rng(0).uniform(-10, 265, (3, 500)).astype(np.float32)
    rgb = np.linalg.inv(YCBCR) @ (planes - [[0], [128], [128]])
    for _ in range(ROUNDS):
        miss = planes[0].clip(0, 255) - YCBCR[0] @ rgb.clip(0, 255)
        rgb += miss - miss.clip(-2, 2)
    keep_luma(*planes, 2.0)
    np.testing.assert_allclose(planes[0], YCBCR[0] @ rgb, atol=0.01)


@pytest.mark.parametrize("quality", [5, 30, 60, 85, 95])
@pytest.mark.parametrize("options", [{"subsampling": 2}, {"subsampling": 0}, {"keep_rgb": True}])
def test_photographs_and_drawings_gain_and_none_loses(quality, options):
    originals = astronaut()[60:188, 150:278], draw(128, np.random.default_rng(quality))
    gains = [gain(each, compress(each, quality=quality, **options)) for each in originals]
    assert np.mean(gains) > 0
    assert min(gains) > -0.05


@pytest.mark.parametrize(("name", "quality"), [("adriankierman-report-page", 30), ("1536017106", 90)])
def test_dark_text_on_a_tint_and_outlined_clip_art_gain(test_data, name, quality):
    original = np.array(Image.open(test_data / f"graphics/cid22_{name}.png").convert("RGB"))
    assert gain(original, compress(original, quality=quality)) > 0


def test_the_additive_method_spares_a_drawing(test_data):
    original = np.array(Image.open(test_data / "graphics/cid22_1454613116.png").convert("RGB"))
    assert gain(original, compress(original, quality=5), "additive") > 0


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_a_grey_drawing_saved_in_colour_gets_no_coloured_specks(quality):
    original = draw(128, np.random.default_rng(3))[..., [1, 1, 1]]
    assert not np.ptp(dvq.restore(compress(original, quality=quality)), axis=2).any()


@pytest.mark.parametrize("quality", [97, 98, 99, 100])
def test_the_finest_tables_lose_nothing(quality):
    original = scene(96, 120)[..., 0]
    assert gain(original, compress(original, quality=quality)) > -0.1


@pytest.mark.parametrize("size", [(1, 1), (1, 20), (20, 1), (3, 4), (16, 16), (17, 33), (9, 500)])
@pytest.mark.parametrize("options", [{"mode": "L"}, {"subsampling": 1}, {"subsampling": 2}])
def test_any_size_comes_back(size, options):
    data = compress(scene(*size), **options)
    for method in LEARNED:
        assert psnr(dvq.restore(data, method="idct"), dvq.restore(data, method=method)) > 33


def test_sixty_comments_change_nothing():
    data = compress()
    assert np.array_equal(dvq.restore(data[:2] + b"\xff\xfe\0\5dvq" * 60 + data[2:]), dvq.restore(data))


def test_damaged_files_that_still_parse_give_a_picture():
    rng, pictures = np.random.default_rng(1), 0
    data = patch(compress(scene(24, 40)), 0xDB, 1, [255] * 64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", dvq.DvqWarning)
        for _ in range(300):
            try:
                pictures += dvq.restore(mutate(data, rng)).size > 0
            except dvq.InputError:
                continue
    assert pictures > 20


def test_every_public_file_is_restored_or_refused_by_name(test_data):
    restored = 0
    for path in sorted((test_data / "formats").rglob("*.jp*g")):
        if path.parent.name.startswith(("lossless", "ls")):
            with pytest.raises(dvq.InputError, match=r"lossless|JPEG-LS"):
                dvq.restore(path)
            continue
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            pixels = dvq.restore(path)
            plain = dvq.restore(path, method="idct")
        assert all("12-bit" in str(note.message) for note in notes), path
        # The 32×32 files are bars of pure colour, whose chroma edges the cascade moves far.
        assert psnr(plain, pixels) > (25 if len(plain) > 32 else 17), path
        restored += 1
    assert restored > 200


def test_every_sampling_gains_over_the_plain_decode(test_data):
    folder = test_data / "formats/jpeg/generated"
    original = np.array(Image.open(folder / "cjpeg_q100_509x381.jpg"))
    for path in folder.glob("*.jpg"):
        if not any(word in path.name for word in ("q100", "gray", "cmyk")):
            assert gain(original, path.read_bytes()) > 0.2, path


@pytest.mark.parametrize("name", ["out.png", "out.tif"])
def test_the_output_looks_as_the_input_does(tmp_path, name):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x0112] = 6
    (source := tmp_path / "in.jpg").write_bytes(compress(exif=exif, icc_profile=profile))
    result = restore_command(source, "-o", tmp_path / name)
    assert (result.exit_code, result.stdout) == (0, f"{tmp_path / name}\n")
    given, written = (ImageOps.exif_transpose(Image.open(path)) for path in (source, tmp_path / name))
    assert psnr(np.array(given), np.array(written)) > 33
    assert written.info["icc_profile"] == profile


def test_a_bad_file_is_reported_and_stops_no_other(album, tmp_path):
    (album / "cut.jpg").write_bytes(compress()[:800])
    result = restore_command(album, tmp_path / "absent.jpg", "-o", out := tmp_path / "out")
    assert result.exit_code == 2
    for words in ("cut.jpg: the JPEG file is cut short", "absent.jpg", "not JPEG files: 3", "2 of 5 files"):
        assert words in result.stderr
    written = [out / "album" / name for name in ("IMG.png", "b.png", "été 2024/à la mer.png")]
    assert result.stdout.splitlines() == list(map(str, written))
    assert sorted(path for path in out.rglob("*") if path.is_file()) == written
    assert np.array_equal(Image.open(written[1]), dvq.restore(album / "b.jpeg"))


def test_nothing_is_replaced_unasked(album):
    (kept := album / "b.restored.png").write_text("mine")
    with pytest.warns(dvq.DvqWarning, match="already exists"):
        outcomes = dvq.restore_files(album, method="idct")
    assert [outcome.error is None for outcome in outcomes] == [True, False, True]
    assert kept.read_text() == "mine"
    dvq.restore_files(album / "b.jpeg", overwrite=True)
    assert Image.open(kept).size == (59, 45)
    with pytest.raises(dvq.InputError, match="also an input"):
        dvq.restore_files(album / "b.jpeg", album / "b.jpeg", overwrite=True)
    (album / "b.jpg").write_bytes(compress())
    with pytest.raises(dvq.InputError, match="would both be written"):
        dvq.restore_files(album, album / "out")
    with pytest.raises(dvq.InputError, match="need a folder"):
        dvq.restore_files(album, album / "out.png")


def test_restoring_imports_no_dask(album):
    code = "import sys, dvq.cli; dvq.cli.main(sys.argv[1:], standalone_mode=False); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code, "restore", album / "b.jpeg"], text=True)
    assert "numba" in output.split()
    assert not {"dask", "distributed", "sklearn"} & set(output.split())
