import io
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from dvq.blocks import to_grey
from dvq.errors import DvqWarning, InputError
from dvq.readers.pictures.destinations import find_files
from dvq.readers.pictures.files import PICTURE_FORMATS, read_header, read_picture, write_picture

RNG = np.random.default_rng(0)
COLOUR = RNG.integers(0, 256, (37, 53, 3), np.uint8)
DEEP = RNG.integers(0, 65536, (37, 53, 1), np.uint16)


def encoded(image, kind, **options):
    buffer = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(buffer, kind, **options)
    return buffer.getvalue()


def swapped_profile():
    """sRGB with its red and blue primaries exchanged."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile.replace(b"rXYZ", b"____").replace(b"bXYZ", b"rXYZ").replace(b"____", b"bXYZ")


@pytest.mark.parametrize("suffix", [".png", ".TIF", ".pnm", ".jp2"])
@pytest.mark.parametrize("pixels", [COLOUR, COLOUR[:1, :1, :1], DEEP], ids=["colour", "1x1", "deep"])
def test_round_trip(tmp_path, suffix, pixels):
    write_picture(path := tmp_path / "new" / f"p{suffix}", pixels)
    back = read_picture(path)
    assert back.dtype == pixels.dtype and np.array_equal(back, pixels) and back.flags.writeable
    assert read_header(path) == (pixels.shape, pixels.dtype)
    with pytest.raises(InputError, match="already exists"):
        write_picture(path, pixels)


def test_writing_says_what_it_cannot_keep(tmp_path):
    with pytest.warns(DvqWarning, match="8 bits"):
        write_picture(tmp_path / "p.bmp", DEEP)
    assert np.array_equal(read_picture(tmp_path / "p.bmp"), np.rint(DEEP / 257))
    with pytest.raises(InputError, match=r"p\.xyz"):
        write_picture(tmp_path / "p.xyz", COLOUR)


def test_grey_is_pillows():
    expected = np.asarray(Image.fromarray(COLOUR).convert("L"))[..., None]
    assert np.array_equal(read_picture(encoded(COLOUR, "PNG"), grey=True), expected)
    assert np.array_equal(to_grey(COLOUR.astype(np.uint16)), expected)
    assert to_grey(np.full((1, 1, 3), 65535, np.uint16)) == 65535


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    (path := tmp_path / "p").write_bytes(data := encoded(COLOUR, kind, exif=exif))
    expected = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(data))))
    assert expected.shape == ((53, 37, 3) if orientation > 4 else (37, 53, 3))
    assert np.array_equal(read_picture(path), expected)
    assert read_header(path)[0] == expected.shape


def test_modes():
    alpha = np.array([[[200, 0, 0, 255], [200, 0, 0, 0], [0, 0, 0, 51]]], np.uint8)
    assert read_picture(encoded(alpha, "PNG")).tolist() == [[[200, 0, 0], [255, 255, 255], [204, 204, 204]]]
    assert read_picture(encoded(np.array([[True, False]]), "PNG")).tolist() == [[[255], [0]]]
    assert read_picture(encoded(Image.new("CMYK", (1, 1), (255, 0, 0, 0)), "TIFF")).tolist() == [
        [[0, 255, 255]]
    ]
    for kind in ("PNG", "GIF", "BMP", "TIFF"):
        palette = Image.fromarray(np.array([[0, 1]], np.uint8)).convert("P")
        palette.putpalette([9, 9, 9, 70, 70, 70])
        assert read_picture(encoded(palette, kind)).tolist() == [[[9], [70]]], kind
        palette.putpalette([9, 9, 9, 70, 71, 72])
        assert read_picture(encoded(palette, kind)).tolist() == [[[9, 9, 9], [70, 71, 72]]], kind


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("byteorder", "<>")
def test_tiff_layouts_are_right_or_refused(compression, byteorder):
    def read(values, **options):
        buffer = io.BytesIO()
        tifffile.imwrite(buffer, values, compression=compression, byteorder=byteorder, **options)
        return read_picture(buffer.getvalue())

    deep = COLOUR.astype(np.uint16) * 256 + 7
    assert np.array_equal(read(DEEP[..., 0]), DEEP)
    assert np.array_equal(read(deep, photometric="rgb"), COLOUR)
    for values, options, expected in [
        (deep.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, COLOUR),
        (DEEP[..., 0], {"photometric": "miniswhite"}, 65535 - DEEP),
    ]:
        try:
            assert np.array_equal(read(values, **options), expected)
        except InputError as error:
            assert "not supported" in str(error)
    for dtype in ("f4", "f8", "i1", "i2", "u4"):
        with pytest.raises(InputError, match="not supported"):
            read(DEEP[..., 0].astype(dtype))


def test_icc_profiles(tmp_path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    assert np.array_equal(read_picture(encoded(COLOUR, "PNG", icc_profile=srgb)), COLOUR)
    for name in ("tagged.png", "converted.bmp"):
        write_picture(tmp_path / name, COLOUR, icc_profile=swapped_profile())
        assert np.abs(read_picture(tmp_path / name).astype(int) - COLOUR[..., ::-1]).max() <= 1
    with pytest.warns(DvqWarning, match="ICC"):
        assert np.array_equal(read_picture(encoded(COLOUR, "PNG", icc_profile=b"rubbish")), COLOUR)


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "PPM", "BMP", "GIF", "WEBP", "JPEG2000", "AVIF"])
def test_a_file_cut_short_is_refused(kind):
    data = encoded(COLOUR, kind)
    for length in (0, 1, 20, len(data) // 3, len(data) * 9 // 10):
        with pytest.raises(InputError):
            read_picture(data[:length])


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}])
def test_a_jpeg_cut_short_is_refused_even_with_its_end_marker(options):
    data = encoded(COLOUR, "JPEG", quality=90, **options)
    assert np.array_equal(read_picture(data + b"trailer"), np.asarray(Image.open(io.BytesIO(data))))
    for length in range(data.index(b"\xff\xda") + 20, len(data) - 16, 23):
        with pytest.raises(InputError, match="cut short"):
            read_picture(data[:length] + b"\xff\xd9")


def test_damage_is_refused():
    jpeg, png = bytearray(encoded(COLOUR, "JPEG")), bytearray(encoded(COLOUR, "PNG", compress_level=0))
    jpeg[jpeg.index(b"\xff\xdb") + 9] = 0
    with pytest.raises(InputError, match="zero"):
        read_picture(bytes(jpeg))
    png[len(png) // 2] ^= 1
    with pytest.raises(InputError, match="damaged"):
        read_picture(bytes(png))


@pytest.mark.parametrize("side, reason", [(65500, "limit"), (20000, "cut short")])
def test_a_huge_header_in_a_small_file_is_refused_before_decoding(side, reason, monkeypatch):
    jpeg, png = bytearray(encoded(COLOUR, "JPEG")), bytearray(encoded(COLOUR, "PNG"))
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, side, side)
    struct.pack_into(">II", png, 16, side, side)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    gif = bytearray(encoded(COLOUR, "GIF"))
    struct.pack_into("<HH", gif, 6, side, side)
    tiff = bytearray(encoded(COLOUR, "TIFF", compression="tiff_lzw"))
    for tag in (256, 257):
        struct.pack_into("<H", tiff, tiff.index(struct.pack("<HHI", tag, 3, 1)) + 8, side)
    monkeypatch.setattr(Image.core, "new", lambda *_: pytest.fail("pixels were allocated"))
    for data in (jpeg, png, gif, tiff, b"P5 %d %d 255 " % (side, side) + bytes(99)):
        with pytest.raises(InputError, match=reason):
            read_picture(bytes(data))


def test_folders(tmp_path):
    pictures = ["IMG.JPG", "b c/café [1].png"]
    for name in [*pictures, ".DS_Store", "Thumbs.db", "notes.txt", "._IMG.JPG", ".cache/a.png"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b c/loop").symlink_to(tmp_path)
    assert find_files(tmp_path, PICTURE_FORMATS) == ([str(tmp_path / name) for name in pictures], 5)


def test_local_files_need_no_heavy_import(tmp_path):
    code = (
        "import sys, numpy; from dvq.readers import sources; from dvq.readers.pictures import files;"
        "files.write_picture('p.png', numpy.zeros((2, 2), 'u1')); sources.open_source('p.png').read(0);"
        "print({'zarr', 'fsspec', 'dask', 'pandas', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "set()\n"
