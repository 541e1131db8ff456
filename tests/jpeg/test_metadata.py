"""What a photograph says about itself reaches its result."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image, ImageCms

import dvq
from dvq.readers.pictures.metadata import jpeg_metadata
from dvq.readers.pictures.stored import read_stored
from tests.jpeg.samples import compress, mutate

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description xmlns:tiff="http://ns.adobe.com/tiff/1.0/" xmlns:xmp="http://ns.adobe.com/xap/1.0/" '
    'tiff:Orientation="6" xmp:Label="été"/></rdf:RDF></x:xmpmeta>'
).encode()
IPTC = b"\x1c\x02\x00\x00\x02\x00\x04\x1c\x02\x78\x00\x09A caption"
FORMATS = [("out.png", 8), ("out.png", 16), ("out.tif", 8), ("out.tif", 16), ("out.webp", 8), ("out.jpg", 8)]


def photograph(profile=SRGB):
    exif = Image.Exif()
    exif[0x0112], exif[0x8298] = 6, "(c) A. Photographer"
    exif.get_ifd(0x8769).update({0x9003: "2004:05:06 07:08:09", 0xA002: 59, 0xA003: 45})
    exif.get_ifd(0x8825).update({1: "N", 2: (48.0, 51.0, 30.0)})
    resources = (
        b"Photoshop 3.0\0" + b"8BIM\4\x0a\2ab\0\0\0\0\1x\0" + b"8BIM\4\4\0\0" + len(IPTC).to_bytes(4) + IPTC
    )
    data = compress(exif=exif, xmp=XMP, dpi=(300, 200), icc_profile=profile)
    return data[:20] + b"\xff\xed" + (len(resources) + 2).to_bytes(2) + resources + data[20:]


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "in.jpg").write_bytes(photograph())
    return path


def assert_kept(path):
    image, data = Image.open(path), path.read_bytes()
    exif = image.getexif()
    assert image.size == (45, 59) and exif.get(0x0112, 1) == 1
    assert exif[0x8298] == "(c) A. Photographer"
    assert exif.get_ifd(0x8769) == {0x9003: "2004:05:06 07:08:09", 0xA002: 45, 0xA003: 59}
    assert exif.get_ifd(0x8825)[2] == (48, 51, 30)
    assert image.info["xmp"] == XMP.replace(b'"6"', b'"1"')
    assert image.info["icc_profile"] == SRGB
    if path.suffix != ".webp":
        assert np.allclose(np.array(image.info["dpi"], float), (200, 300), atol=0.02)
        assert (jpeg_metadata(data) if path.suffix == ".jpg" else read_stored(data, "").metadata).iptc == IPTC


@pytest.mark.filterwarnings("ignore:.*no trace")
@pytest.mark.parametrize(("name", "depth"), FORMATS)
def test_metadata_is_kept_with_its_orientation_reset(source, name, depth):
    dvq.restore_files(source, output := source.with_name(name), depth=depth)
    assert_kept(output)
    if output.suffix != ".webp":
        dvq.restore_files(output, again := source.with_name("again.png"))
        assert_kept(again)


@pytest.mark.skipif(not shutil.which("exiftool"), reason="ExifTool is not installed")
@pytest.mark.parametrize(("name", "depth"), FORMATS)
def test_exiftool_reads_it(source, name, depth):
    dvq.restore_files(source, output := source.with_name(name), depth=depth)
    (tags,) = json.loads(subprocess.check_output(["exiftool", "-json", "-n", output]))
    assert (tags["Label"], tags["Orientation"], round(tags["GPSLatitude"])) == ("été", 1, 49)
    assert tags.get("Caption-Abstract") == (None if name == "out.webp" else "A caption")
    assert "Warning" not in tags


@pytest.mark.parametrize(("name", "depth"), FORMATS)
def test_strip_leaves_it_out(source, name, depth):
    dvq.restore_files(source, output := source.with_name(name), depth=depth, strip=True)
    assert not any(word in output.read_bytes() for word in (b"Photographer", b"2004", b"xmp", b"iptc", IPTC))
    assert not Image.open(output).info.get("icc_profile")
    assert not Image.open(output).getexif().get_ifd(0x8825)


def test_strip_keeps_the_colours_that_a_profile_gave(source):
    source.write_bytes(
        photograph(SRGB.replace(b"rXYZ", b"____").replace(b"bXYZ", b"rXYZ").replace(b"____", b"bXYZ"))
    )
    dvq.restore_files(source, output := source.with_name("out.png"), strip=True)
    assert np.abs(np.array(Image.open(output), int) - dvq.restore(source)[..., ::-1]).max() <= 1


@pytest.mark.filterwarnings("ignore")
def test_broken_metadata_spoils_no_picture(source):
    data, rng = photograph(None), np.random.default_rng(0)
    start, stop = data.index(b"Exif\0") + 6, data.index(b"http://ns.adobe.com/xap") - 4
    for trial in range(200):
        broken = mutate(data[start:stop], rng).ljust(stop - start)[: stop - start]
        source.write_bytes(data[:start] + broken + data[stop:])
        output = source.with_name(FORMATS[trial % 6][0])
        dvq.restore_files(source, output, method="idct", overwrite=True)
        assert sorted(Image.open(output).size) == [45, 59]
