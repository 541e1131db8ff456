"""Every public sample file agrees with an independent decoder, or is refused by name."""

import contextlib
import functools
import io
import re
import shutil
import subprocess

import numpy as np
import png
import pytest
from PIL import Image, ImageCms

import dvq
from dvq.errors import InputError
from dvq.readers.pictures.files import read_header, read_picture, write_picture
from dvq.readers.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore::dvq.errors.DvqWarning")


@functools.cache
def read(path):
    pixels = read_picture(path)
    assert read_header(path) == (pixels.shape, pixels.dtype), path
    return pixels


def error(pixels, expected):
    """The largest difference in levels, for expected values from 0 to 1."""
    assert pixels.shape[:2] == expected.shape[:2]
    return np.abs(pixels - expected * np.iinfo(pixels.dtype).max).max()


def over_white(values):
    return values[..., :-1] * values[..., -1:] + 1 - values[..., -1:]


def in_srgb(values, path):
    with Image.open(path) as image:
        if not (profile := image.info.get("icc_profile")):
            return values
    plain = Image.fromarray(np.rint(values * 255).astype(np.uint8))
    return (
        np.asarray(ImageCms.profileToProfile(plain, io.BytesIO(profile), ImageCms.createProfile("sRGB")))
        / 255
    )


def run(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    return subprocess.run(command, capture_output=True, check=True).stdout


def parse_pnm(data):
    kind, *rest = re.sub(rb"#.*\n", b"", data[:200]).split()
    kind, (width, height) = int(kind[1:]), map(int, rest[:2])
    top = 1 if kind in (1, 4) else int(rest[2])
    count = width * height * (3 if kind in (3, 6) else 1)
    if kind == 1:
        values = np.array(re.findall(rb"[01]", data)[-count:], int)
    elif kind == 4:
        rows = np.frombuffer(data[-height * -(-width // 8) :], np.uint8).reshape(height, -1)
        values = np.unpackbits(rows, axis=1)[:, :width]
    elif kind < 4:
        values = np.array(data.split()[-count:], int)
    else:
        values = np.frombuffer(data[-count * (1 + (top > 255)) :], ">u2" if top > 255 else "u1")
    values = values.reshape(height, width, -1) / top
    return 1 - values if kind in (1, 4) else values


def test_png_suite(test_data):
    paths = sorted((test_data / "formats/png").glob("*.png"))
    assert len(paths) > 150
    for path in paths:
        if path.name.startswith("x"):
            with pytest.raises(InputError, match=path.name):
                read_picture(path)
            continue
        reader = png.Reader(bytes=path.read_bytes())
        reader.preamble()
        reader.sbit = None  # it would shift the samples down to their significant bits
        width, height, rows, info = reader.asDirect()
        values = np.array(list(rows), float).reshape(height, width, -1) / (2 ** info["bitdepth"] - 1)
        pixels = read(path)
        assert (pixels.dtype == np.uint16) == (info["greyscale"] and info["bitdepth"] == 16), path
        # 16-bit colour keeps its high bytes, of the opacity too.
        tolerance = 2 if info["bitdepth"] == 16 and not info["greyscale"] else 0.51
        assert error(pixels, over_white(values) if info["alpha"] else values) <= tolerance, path


def test_pnm(test_data):
    paths = sorted((test_data / "formats/pnm").iterdir())
    assert paths
    for path in paths:
        assert error(read(path), parse_pnm(path.read_bytes())) <= 0.51, path


def test_tiff(test_data):
    import tifffile

    paths = sorted((test_data / "formats/tiff").iterdir())
    assert paths
    for path in paths:
        with tifffile.TiffFile(path) as file:
            page = file.pages[0]
            bits, photometric, premultiplied = page.bitspersample, page.photometric, 1 in page.extrasamples
        if bits == 32:
            with pytest.raises(InputError, match=f"{path.name} has signed or 32-bit"):
                read_picture(path)
            continue
        pixels = read(path)
        if photometric == 1 and bits == 16:
            assert np.array_equal(pixels[..., 0], tifffile.imread(path)), path
            continue
        if path.name == "tiff_16bit_RGB.tiff":  # ffmpeg reads it as black
            assert np.array_equal(pixels, tifffile.imread(path) >> 8)
            continue
        if path.name == "tiff_tiled_planar_lzw.tiff":  # neither reads it, but another file has its picture
            assert np.array_equal(pixels, tifffile.imread(path.with_name("tiff_adobe_deflate.tif")))
            continue
        if path.name == "hopper_bigtiff.tif":  # ffmpeg cannot read BigTIFF
            assert np.array_equal(pixels, tifffile.imread(path))
            continue
        if path.name == "hopper_jpg.tif":  # ffmpeg cannot read JPEG inside TIFF
            assert np.abs(pixels - read(path.with_name("hopper.tif")).astype(int)).mean() < 4
            continue
        layout, dtype = ("rgba64le", "<u2") if bits == 16 else ("rgba", "u1")
        raw = run("ffmpeg", "-i", path, "-frames:v", "1", "-f", "rawvideo", "-pix_fmt", layout, "-")
        values = np.frombuffer(raw, dtype).reshape(*pixels.shape[:2], 4) / np.iinfo(dtype).max
        shown = values[..., :3] + 1 - values[..., 3:] if premultiplied else over_white(values)
        assert error(pixels, in_srgb(shown, path)) <= 2.01, path


def test_jpeg(test_data):
    unsupported = {"x12_": "12-bit", "12.jpg": "12-bit", "_dnl": "DNL", "/ls/": "JPEG-LS"}
    unsupported["lossless_arithmetic"] = "lossless"
    paths = sorted((test_data / "formats/jpeg").rglob("*.jpg"))
    assert len(paths) > 250
    for path in paths:
        reason = next((why for part, why in unsupported.items() if part in path.as_posix()), None)
        if reason and not path.name.startswith("12x12"):
            with pytest.raises(InputError, match=f"{path.name} is a .*{reason}"):
                read_picture(path)
        elif "lossless" in path.parent.name:
            raw = run("ffmpeg", "-i", path, "-f", "image2pipe", "-c:v", "ppm", "-")
            assert error(read(path), parse_pnm(raw)) < 0.01, path
        elif path.parent.name != "orientation":
            assert error(read(path), in_srgb(parse_pnm(run("djpeg", "-pnm", path)), path)) <= 2.01, path


def test_every_orientation_shows_the_same_scene(test_data):
    first, *others = [read(path) for path in sorted((test_data / "formats/jpeg/orientation").iterdir())]
    assert len(others) == 7
    for pixels in others:
        assert np.abs(pixels.astype(int) - first).mean() < 8


@pytest.fixture(scope="module")
def samples(test_data):
    """The pixels of each file that the tests above accept, and the files that they refuse."""
    paths, pictures = sorted((test_data / "formats").rglob("*.*")), {}
    # The eight orientations hold three quarters of all the pixels, so one stands for them here.
    paths = [path for path in paths if path.parent.name != "orientation" or path.stem.endswith("6")]
    for path in paths:
        with contextlib.suppress(InputError):
            pictures[path] = read(path)
    assert len(pictures) > 400
    return pictures, [path for path in paths if path not in pictures]


def test_every_file_through_ingest(samples, tmp_path):
    pictures, refused = samples
    for path in refused:
        with pytest.raises(InputError, match=path.name):
            dvq.ingest(path, tmp_path / "all.zarr")
    dvq.ingest(list(pictures), tmp_path / "all.zarr")
    stored = open_source(tmp_path / "all.zarr")
    for index, pixels in enumerate(pictures.values()):
        assert np.array_equal(stored.read(index), pixels * np.uint16(257 if pixels.dtype == np.uint8 else 1))


def test_every_file_through_encode(samples, tmp_path):
    """With a codeword for each level, coding loses nothing."""
    pictures, refused = samples
    models = {}
    for dtype in map(np.dtype, ("u1", "u2")):
        levels = np.arange(np.iinfo(dtype).max + 1, dtype=dtype).reshape(-1, 1)
        write_picture(ramp := tmp_path / f"{dtype}.png", levels.reshape(16, -1))
        models[dtype] = dvq.train(ramp, k=len(levels), block=1, init=levels, max_iter=1, tol=0, workers=1)
    for path in refused:
        with pytest.raises(InputError, match=path.name):
            dvq.encode(path, models[np.dtype("u1")])
    for path, pixels in pictures.items():
        if pixels.size > 700_000:  # five photographs, which would take as long as all the rest
            continue
        model = models[pixels.dtype]
        decoded = dvq.decode(dvq.encode(path, model, coding="fixed"), model)
        assert decoded.dtype == pixels.dtype and np.array_equal(np.atleast_3d(decoded), pixels), path


def test_vector_files(test_data):
    for path in sorted((test_data / "vectors").glob("*.[ct][sx][vt]")):
        source = open_source(path)
        expected = np.loadtxt(path, delimiter="," if path.suffix == ".csv" else None)
        assert np.array_equal(source.read(0, source.shape[0]), expected), path
    path = test_data / "vectors/siftsmall_query.fvecs"
    assert np.array_equal(open_source(path).read(0, 100), np.fromfile(path, "<f4").reshape(100, 129)[:, 1:])
