"""The manual's claims for kinds of picture file, on files that other libraries write here."""

import hashlib

import numpy as np
import png
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps
from skimage import data as samples

import dvq
from dvq.jpeg.bitstream.reader import read_jpeg
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr
from tests.jpeg.samples import compress
from tests.public_data import gather

PHOTO = np.ascontiguousarray(samples.chelsea()[80:171, 130:253])


@pytest.mark.parametrize("interlace", [False, True])
@pytest.mark.parametrize(("channels", "depth"), [(1, 1), (1, 2), (1, 4), (1, 8), (1, 16), (3, 8), (3, 16)])
def test_every_depth_of_png(channels, depth, interlace, tmp_path):
    values = np.random.default_rng(0).integers(1 << depth, size=(9, 11, channels))
    with open(tmp_path / "a.png", "wb") as file:
        writer = png.Writer(11, 9, greyscale=channels == 1, bitdepth=depth, interlace=interlace)
        writer.write(file, values.reshape(9, -1).tolist())
    pixels = read_picture(tmp_path / "a.png")
    assert pixels.dtype == (np.uint16 if (channels, depth) == (1, 16) else np.uint8)
    assert np.abs(pixels - values / (2**depth - 1) * np.iinfo(pixels.dtype).max).max() <= (depth == 16)


@pytest.mark.parametrize(
    "layout", [{"byteorder": ">"}, {"compression": "zlib"}, {"tile": (16, 16)}, {"bigtiff": True}]
)
@pytest.mark.parametrize("pixels", [PHOTO, PHOTO[..., 0] * np.uint16(251)])
def test_layouts_of_tiff(pixels, layout, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **layout)
    assert_array_equal(read_picture(tmp_path / "a.tif"), np.atleast_3d(pixels))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_turned_upright(orientation, tmp_path):
    (exif := Image.Exif())[0x0112] = orientation
    (path := tmp_path / "a.jpg").write_bytes(compress(PHOTO, exif=exif, quality=90))
    upright = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    assert_array_equal(read_picture(path), upright)
    assert psnr(upright, dvq.restore(path, method="idct")) > 45


@pytest.mark.parametrize("arithmetic", [False, True])
@pytest.mark.parametrize("luma", [(1, 1), (1, 2), (2, 1), (2, 2), (1, 4)])
def test_every_sampling_and_coding_of_jpeg_is_read_exactly_and_gains(luma, arithmetic, tmp_path):
    jpeglib, path = pytest.importorskip("jpeglib"), tmp_path / "a.jpg"
    with jpeglib.version("turbo210"):
        picture = jpeglib.from_spatial(PHOTO)
        picture.samp_factor = (luma, (1, 1), (1, 1))
        picture.write_spatial(str(path), qt=30, flags=["+ARITH_CODE"] * arithmetic)
        theirs = jpeglib.read_dct(str(path))
        planes = theirs.Y, theirs.Cb, theirs.Cr
    assert dvq.info(path)["coding"] == ("arithmetic" if arithmetic else "huffman")
    assert dvq.info(path)["sampling"][0] == f"{luma[1]}x{luma[0]}"
    for ours, plane in zip(read_jpeg(path.read_bytes()).components, planes, strict=True):
        assert_array_equal(ours.indices, plane.reshape(*plane.shape[:2], 64))
    assert psnr(PHOTO, dvq.restore(path)) > psnr(PHOTO, dvq.restore(path, method="idct")) + 0.2


def test_public_data_is_gathered_by_its_checksums(tmp_path):
    (downloads := tmp_path / "downloads/deep").mkdir(parents=True)
    (downloads / "other name").write_bytes(b"a")
    (downloads / "b").write_bytes(b"changed")
    lines = [f"{hashlib.sha256(name.encode()).hexdigest()}  set/{name}\n" for name in "ab"]
    (manifest := tmp_path / "manifest").write_text("".join(lines))
    assert gather([downloads.parent], tmp_path / "data", manifest) == ["set/b"]
    assert (tmp_path / "data/set/a").read_bytes() == b"a"
