"""Pillow's limit on pixels belongs to the program that uses dvq."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import dvq
from dvq.readers.pictures.files import read_picture


def test_importing_dvq_leaves_the_limit():
    code = (
        "from PIL import Image; before = Image.MAX_IMAGE_PIXELS; import dvq.readers.pictures.files;"
        "assert Image.MAX_IMAGE_PIXELS == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.png", {}),
        ("a.jpg", {}),
        ("a.bmp", {}),
        ("a.tif", {}),
        ("a.tif", {"compression": "tiff_lzw"}),
        ("a.tif", {"tiffinfo": {274: 6}}),
        ("a.tif", {"tiffinfo": {274: 6}, "compression": "tiff_lzw"}),
    ],
)
def test_a_picture_beyond_the_limit_is_read(tmp_path, monkeypatch, name, options):
    Image.fromarray(np.arange(3600, dtype=np.uint8).reshape(30, 40, 3)).save(tmp_path / name, **options)
    expected = read_picture(tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert np.array_equal(read_picture(tmp_path / name), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_picture_beyond_the_limit_is_coded(tmp_path, monkeypatch, name):
    Image.new("RGBA", (40, 30), (9, 99, 199, 255)).save(tmp_path / name)
    expected = dvq.encode(tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert dvq.encode(tmp_path / name) == expected
