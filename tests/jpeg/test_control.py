"""Strength, depth, inks, 12 bits, and the choice of files."""

import io

import numpy as np
import png
import pytest
import tifffile
from PIL import Image
from skimage.data import astronaut

import dvq
from dvq.readers.pictures.files import write_picture
from dvq.report.metrics import psnr
from tests.jpeg.samples import compress, patch, scene

FACE = astronaut()[60:188, 150:278]


def test_the_released_import_path_works():
    from dvq.jpeg.restore import restore

    assert restore is dvq.restore


@pytest.mark.parametrize("depth", [8, 16])
def test_strength_goes_from_the_plain_decode_to_the_full_correction(depth):
    data = compress(FACE, quality=15)
    none, part, full = (dvq.restore(data, strength=each, depth=depth) for each in (0, 0.25, 1))
    assert np.array_equal(none, dvq.restore(data, method="idct", depth=depth))
    assert np.abs(part - (0.75 * none + 0.25 * full)).max() < 0.7


@pytest.mark.parametrize("method", ["cascade", "idct"])
def test_sixteen_bits_hold_the_values_between_eight(tmp_path, method):
    (exif := Image.Exif())[0x0112] = 6
    (source := tmp_path / "in.jpg").write_bytes(compress(quality=30, exif=exif))
    deep = dvq.restore(source, method=method, depth=16)
    assert deep.dtype == np.uint16 and len(np.unique(deep)) > 2000
    assert np.abs(deep / 257 - dvq.restore(source, method=method)).max() < (2 if method == "idct" else 0.51)
    for name in ("out.png", "out.tif"):
        dvq.restore_files(source, tmp_path / name, method=method, depth=16)
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), deep)
    rows = png.Reader(bytes=(tmp_path / "out.png").read_bytes()).read()[2]
    assert np.array_equal(np.reshape(list(rows), deep.shape), deep)


@pytest.mark.parametrize("name", ["in.png", "in.tif"])
@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_picture_that_never_was_jpeg_comes_back_unchanged(tmp_path, name, channels, dtype):
    pixels = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (40, 50, channels), dtype).squeeze()
    write_picture(tmp_path / name, pixels)
    for source in (tmp_path / name, pixels):
        with pytest.warns(dvq.DvqWarning, match="no trace of JPEG"):
            result = dvq.restore(source)
        assert result.dtype == dtype and np.array_equal(result, pixels)


def test_cmyk_gains():
    data = compress(FACE, "CMYK", quality=20)
    assert psnr(FACE, dvq.restore(data)) > psnr(FACE, dvq.restore(data, method="idct")) + 0.8


def test_ycck_gains():
    # The flag in Adobe's segment alone tells YCCK from CMYK, and Pillow writes the inks inverted.
    coded = np.array(Image.fromarray(255 - FACE).convert("YCbCr"))
    inks = Image.frombytes("CMYK", (128, 128), np.dstack([255 - coded, np.zeros((128, 128), np.uint8)]))
    inks.save(file := io.BytesIO(), "JPEG", quality=20)
    data = patch(file.getvalue(), 0xEE, 11, [2])
    plain = psnr(FACE, np.array(Image.open(io.BytesIO(data)).convert("RGB")))
    assert psnr(FACE, dvq.restore(data)) > plain + 0.8 > 27


@pytest.mark.parametrize("method", ["cascade", "additive", "pocs", "idct"])
def test_twelve_bits_are_restored_as_eight_are(method):
    # With steps 16 times as large, the same indices make the same picture.
    shallow = compress(FACE, qtables=[[15] * 64] * 2, optimize=True)
    deep = (
        patch(shallow, 0xC0, 0, [12]).replace(b"\xff\xc0", b"\xff\xc1", 1).replace(b"\x0f" * 64, b"\xf1" * 64)
    )
    expected, pixels = (dvq.restore(each, method=method, depth=16) / 257 for each in (shallow, deep))
    assert abs(np.mean(expected - pixels) - 0.47) < 0.1  # Their middles are 128 / 255 and 2048 / 4095.
    assert np.std(expected - pixels) < 0.3


def test_webp_is_lossless(tmp_path):
    (tmp_path / "a.jpg").write_bytes(compress())
    dvq.restore_files(tmp_path, format="webp")
    assert np.array_equal(Image.open(tmp_path / "a.restored.webp"), dvq.restore(tmp_path / "a.jpg"))


def test_a_folder_run_resumes(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.jpg").write_bytes(compress())
    (kept := tmp_path / "a.restored.png").write_text("done before")
    outcomes = dvq.restore_files(tmp_path, skip_existing=True, workers=1)
    assert [(each.existed, each.error) for each in outcomes] == [(True, None), (False, None)]
    assert (str(outcomes), kept.read_text()) == (str(tmp_path / "b.restored.png"), "done before")
    assert all(each.existed for each in dvq.restore_files(tmp_path, skip_existing=True, workers=1))


@pytest.mark.filterwarnings("ignore:.*no trace")
def test_other_pictures_are_taken_when_asked_or_alone_but_never_results(tmp_path):
    def taken(*output, **options):
        outcomes = dvq.restore_files(tmp_path, *output, overwrite=True, workers=1, **options)
        return [each.source.removeprefix(f"{tmp_path}/") for each in outcomes]

    Image.fromarray(scene()).save(tmp_path / "a.png")
    assert taken() == taken() == ["a.png"]
    (tmp_path / "b.jpg").write_bytes(compress())
    assert taken() == ["b.jpg"]
    for _ in range(2):
        assert taken(tmp_path / "out", all_pictures=True) == ["a.png", "b.jpg"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strength": 1.5}, "from 0 to 1"),
        ({"depth": 12}, "depth"),
        ({"depth": 16, "format": "webp"}, "cannot hold a depth of 16"),
        ({"effort": "best", "method": "pocs"}, "longer cascade"),
        ({"overwrite": True, "skip_existing": True}, "only one of"),
    ],
)
def test_bad_settings_are_named(tmp_path, arguments, message):
    (tmp_path / "a.jpg").write_bytes(compress())
    with pytest.raises(dvq.InputError, match=message):
        dvq.restore_files(tmp_path, **arguments)
