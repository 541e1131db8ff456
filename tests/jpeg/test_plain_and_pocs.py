import io

import numpy as np
import pytest
from PIL import Image, ImageOps
from scipy import fft, ndimage

import dvq
from dvq.jpeg.bitstream.coefficients import Component, Jpeg
from dvq.jpeg.restore.colour import to_pixels
from dvq.jpeg.restore.plain import idct_plane
from dvq.kernels.jpeg.dct import project
from dvq.kernels.jpeg.smooth import smooth
from dvq.report.metrics import psnr, psnr_b
from tests.jpeg.samples import compress, scene


def as_viewed(data):
    picture = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
    return np.array(picture.convert("RGB") if picture.mode == "CMYK" else picture)


def assert_agrees_with_pillow(data):
    ours, theirs = dvq.restore(data, method="idct"), as_viewed(data)
    assert (ours.shape, ours.dtype) == (theirs.shape, np.uint8)
    # libjpeg rounds after its integer DCT and after upsampling, and the colour matrix amplifies both.
    assert np.abs(ours.astype(int) - theirs).max() <= (4 if ours.ndim == 3 else 1)


def from_spectra(spectra):
    blocks = fft.idctn(spectra.reshape(3, 5, 8, 8), axes=(2, 3), norm="ortho")
    return 128 + blocks.swapaxes(1, 2).reshape(24, 40)


def test_idct_and_projection_match_scipy():
    rng = np.random.default_rng(0)
    indices, table = rng.integers(-5, 6, (3, 5, 64), np.int16), rng.integers(1, 40, 64, np.uint16)
    centres = indices * table.astype(float)
    plain = idct_plane(Component(indices, table, 24, 40))
    assert np.abs(plain - from_spectra(centres).clip(0, 255)).max() < 0.501

    offsets = rng.normal(0, 0.4, indices.shape)
    plane = from_spectra(centres + offsets * table).astype(np.float32)
    project(plane, indices, table.astype(np.float32), 0.3)
    np.testing.assert_allclose(plane, from_spectra(centres + offsets.clip(-0.3, 0.3) * table), atol=1e-3)


def test_smooth_matches_scipy():
    plane = scene()[..., 0].astype(np.float32)
    expected = ndimage.convolve(plane, np.outer([0.2, 0.6, 0.2], [-0.1, 1.2, -0.1]), mode="nearest")
    smooth(plane, -0.1, 0.2)
    np.testing.assert_allclose(plane, expected, atol=1e-3)


@pytest.mark.parametrize(("luma", "chroma"), [((2, 2), (1, 1)), ((4, 1), (1, 1)), ((3, 4), (2, 3))])
def test_planes_of_any_sampling_and_type_are_interpolated_linearly(luma, chroma):
    height, width = 37, 21
    size = (-(-height * chroma[1] // luma[1]), -(-width * chroma[0] // luma[0]))
    rng = np.random.default_rng(0)
    full = rng.integers(0, 256, (40, 24), np.uint8)[:height, :width]
    small = rng.uniform(-20, 275, size).astype(np.float32)
    components = (Component(None, None, height, width, luma), *[Component(None, None, *size, chroma)] * 2)
    pixels = to_pixels(Jpeg(components, height, width, "rgb"), [full, small, full])

    y, x = np.mgrid[:height, :width] + 0.5
    places = [y * chroma[1] / luma[1] - 0.5, x * chroma[0] / luma[0] - 0.5]
    expected = ndimage.map_coordinates(small.clip(0, 255), places, order=1, mode="nearest")
    assert np.abs(pixels - np.stack([full, expected, full], axis=2)).max() < 0.501


@pytest.mark.parametrize("size", [(1, 1), (1, 20), (20, 1), (3, 4), (8, 8), (16, 16), (17, 33)])
@pytest.mark.parametrize(
    "options", [{"mode": "L"}, {"keep_rgb": True}, *({"subsampling": s} for s in range(3))]
)
def test_any_size_comes_back(size, options):
    data = compress(scene(*size), **options)
    assert_agrees_with_pillow(data)
    assert psnr(as_viewed(data), dvq.restore(data, method="pocs")) > 33


@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize(("mode", "order"), [("L", "<"), ("RGB", ">"), ("CMYK", "<")])
def test_orientation_is_applied(orientation, mode, order):
    exif = Image.Exif()
    exif.endian, exif[0x010F], exif[0x0112] = order, "maker", orientation
    assert_agrees_with_pillow(compress(mode=mode, exif=exif))


def test_public_files_agree_with_pillow(test_data):
    for folder in ("camera", "generated", "pillow", "jpegsuite/baseline"):
        paths = list((test_data / "formats" / "jpeg" / folder).glob("*.jpg"))
        assert paths
        for path in paths:
            if "dnl" not in path.name:
                assert_agrees_with_pillow(path.read_bytes())


def test_twelve_bits_are_scaled_with_a_note(test_data):
    folder = test_data / "formats/jpeg/jpegsuite/extended_huffman"
    with pytest.warns(dvq.DvqWarning, match="12-bit"):
        pixels = dvq.restore(folder / "32x32x12_ycbcr.jpg", method="idct")
    assert psnr(as_viewed((folder / "32x32x8_ycbcr.jpg").read_bytes()), pixels) > 45


@pytest.mark.parametrize("quality", [5, 30, 75])
def test_pocs_beats_the_plain_decode(quality):
    original = scene(96, 96)
    data = compress(original, quality=quality)
    for metric in (psnr, psnr_b):
        assert metric(original, dvq.restore(data, method="pocs")) > metric(original, as_viewed(data)) + 0.1


def test_bad_arguments_are_named(tmp_path):
    (tmp_path / "cut.jpg").write_bytes(compress()[:700])
    with pytest.raises(dvq.InputError, match=r"cut\.jpg: .*cut short"):
        dvq.restore(tmp_path / "cut.jpg")
    with pytest.raises(dvq.InputError, match=r"absent\.jpg"):
        dvq.restore(tmp_path / "absent.jpg")
    with pytest.raises(dvq.InputError, match="The methods are cascade"):
        dvq.restore(compress(), method="best")
    with pytest.raises(dvq.InputError, match="takes no model"):
        dvq.restore(compress(), method="pocs", model="model.zarr")
    with pytest.raises(dvq.InputError, match="not list"):
        dvq.restore([1, 2])
    with pytest.raises(dvq.InputError, match="of float64"):
        dvq.restore(scene() / 255)
