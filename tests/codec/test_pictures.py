"""What goes into `encode`, and what comes out of `decode`."""

import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import dvq
from dvq.cli import main
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr
from tests.schemes.models import model_of, save, scene


def round_trip(picture, model, **settings):
    return dvq.decode(dvq.encode(picture, model, **settings), model)


@pytest.mark.parametrize("model_channels", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9, 3), (13, 2, 1), (37, 50, 3), (40, 40)])
def test_any_picture_keeps_its_shape(shape, model_channels):
    picture = scene(*shape).reshape(shape)
    back = round_trip(picture, model_of(channels=model_channels, k=200))
    assert (back.shape, back.dtype) == (shape if shape[2:] == (3,) else shape[:2], np.uint8)
    assert psnr(picture.reshape(back.shape), back) > 14


def test_a_grey_model_codes_each_plane():
    picture, model = scene(30, 30, 3), model_of("trellis")
    planes = [round_trip(picture[:, :, at], model) for at in range(3)]
    np.testing.assert_array_equal(round_trip(picture, model), np.dstack(planes))


def test_another_depth_is_scaled_with_a_warning():
    picture, shallow, deep = scene(30, 30), model_of(k=64), model_of(k=64, dtype=np.uint16)
    with pytest.warns(dvq.DvqWarning, match="16 bits a sample, and is scaled to the model's 8"):
        back = round_trip(picture * np.uint16(257), shallow)
    np.testing.assert_array_equal(back, round_trip(picture, shallow) * np.uint16(257), strict=True)
    with pytest.warns(dvq.DvqWarning, match="8 bits a sample, and is scaled to the model's 16"):
        assert psnr(picture[:, :, 0], round_trip(picture, deep)) > 25


def test_paths_bytes_and_arrays_agree_and_orientation_is_applied(tmp_path):
    picture, model, exif = scene(20, 36)[:, :, 0], model_of(), Image.Exif()
    exif[274] = 6
    Image.fromarray(picture).save(path := tmp_path / "turned.png", exif=exif)
    upright = np.rot90(picture, -1)
    opaque = np.dstack([upright, np.full_like(upright, 255)])
    assert len({dvq.encode(given, model) for given in (path, path.read_bytes(), upright, opaque)}) == 1


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (model := model_of(dtype=np.uint16)).save("model.zarr")
    save("a.png", picture := scene(50, 70, dtype=np.uint16))
    result = CliRunner().invoke(main, ["encode", "a.png", "-m", "model.zarr", "-o", "a.dvq"])
    size = (tmp_path / "a.dvq").stat().st_size
    assert (
        result.stdout == f"70x50 pixels in {size} bytes: {size * 8 / 3500:.4f} bits a pixel, entropy coding\n"
    )
    decode = ["decode", "a.dvq", "-m", "model.zarr", "-o", "b.png"]
    assert CliRunner().invoke(main, decode).stdout == "70x50 pixels: b.png\n"
    np.testing.assert_array_equal(read_picture("b.png")[:, :, 0], round_trip(picture, model), strict=True)
    assert CliRunner().invoke(main, decode).exit_code == 2
    assert CliRunner().invoke(main, [*decode, "--overwrite"]).exit_code == 0


def test_coding_imports_no_dask(tmp_path):
    model_of("trellis").save(tmp_path / "m")
    script = "import dvq, numpy, sys; dvq.decode(dvq.encode(numpy.ones((9, 9), 'u1'), 'm'), 'm', 'a.png')\n"
    script += "assert not {'dask', 'distributed'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("scheme", ["memoryless", "predictive", "trellis", "tree", "gain-shape"])
def test_another_measure_lowers_its_own_error(scheme):
    picture, model = scene(80, 80, seed=4)[:, :, 0], model_of(scheme, k=40)

    def variance_of_differences(**settings):
        errors = picture.astype(float) - round_trip(picture, model, **settings)
        return errors.reshape(20, 4, 20, 4).var(axis=(1, 3)).mean()

    assert variance_of_differences(measure="vddm:alpha=0.05") < variance_of_differences()


@pytest.mark.parametrize(
    ("picture", "settings", "message"),
    [
        (np.zeros((4, 4)), {}, "of uint8 or uint16"),
        (np.zeros((4, 4, 5), np.uint8), {}, r"not \(4, 4, 5\)"),
        (np.zeros((0, 4), np.uint8), {}, "no pixels"),
        ([[1, 2]], {}, "not list"),
        (b"text", {}, "the data"),
        ("missing.png", {}, "missing.png"),
        (scene(4, 4), {"coding": "huffman"}, "coding"),
        (scene(4, 4), {"measure": "brightness"}, "predictive model .* only with the brightness measure"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(picture, settings, message, tmp_path):
    with pytest.raises(dvq.InputError, match=message):
        dvq.encode(picture, model_of("predictive"), tmp_path / "a.dvq", **settings)
    assert not list(tmp_path.iterdir())


def test_a_model_of_plain_vectors_and_a_half_size_are_refused():
    with pytest.raises(dvq.InputError, match="plain vectors"):
        dvq.encode(scene(4, 4), dvq.train(np.eye(16), k=2, workers=1))
    with pytest.raises(dvq.InputError, match="half applies to the transform scheme"):
        dvq.decode(dvq.encode(scene(4, 4), model_of()), model_of(), half=True)
