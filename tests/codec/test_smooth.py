"""`decode(smooth=True)`."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.lib.stride_tricks import sliding_window_view

import dvq
from dvq.blocks import Layout
from dvq.cli import main
from dvq.pictures import smoothing
from dvq.pictures.codec import extras
from dvq.pictures.codec.container import seal
from dvq.readers.pictures.files import read_picture
from dvq.readers.pictures.stored import StoredPicture
from dvq.report.metrics import psnr
from tests.schemes.models import model_of, scene

KINDS = pytest.mark.parametrize(("channels", "dtype"), [(1, np.uint8), (3, np.uint8), (1, np.uint16)])


@KINDS
def test_the_filter_matches_its_oracle(channels, dtype):
    pixels = scene(36, 45, channels, dtype=dtype)[::2, ::3].repeat(2, 0).repeat(3, 1) // 2
    pixels += np.random.default_rng(0).integers(np.iinfo(dtype).max // 16, size=pixels.shape, dtype=dtype)
    pixels[4:6, 6:9] = np.iinfo(dtype).max  # An edge that must be spared.
    down, across = (np.diff(pixels.astype(float), axis=axis) ** 2 for axis in (0, 1))
    excess = down[1::2].mean() - down[::2].mean()
    excess += across[:, 2::3].mean() - np.delete(across, np.s_[2::3], 1).mean()
    near = sliding_window_view(np.pad(pixels, ((1, 1), (1, 1), (0, 0)), "edge"), (3, 3), (0, 1)).astype(float)
    distances = np.square(near - pixels[..., None, None]).mean(axis=2, keepdims=True)
    weights = smoothing.WEIGHTS * (distances <= smoothing.THRESHOLD**2 * excess / 2)
    assert 0.5 < (weights > 0).mean() < 1
    expected = (weights * near).sum(axis=(3, 4)) / weights.sum(axis=(3, 4))
    found = smoothing.smoothed(pixels, Layout(2, 3, channels, np.iinfo(dtype).max))
    assert found.dtype == dtype and np.abs(found - expected).max() < 0.51


@KINDS
def test_it_brings_a_picture_nearer_to_its_original(channels, dtype):
    model, picture = model_of(channels=channels, dtype=dtype), scene(70, 90, channels, 5, dtype)
    file = dvq.encode(picture, model)
    plain, smooth = (np.atleast_3d(dvq.decode(file, model, smooth=each)) for each in (False, True))
    assert smooth.dtype == dtype and psnr(picture, smooth) > psnr(picture, plain) + 0.1


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (1, 40), (40, 1)])
def test_a_thin_picture_keeps_its_shape(shape):
    file = dvq.encode(scene(*shape), model_of())
    assert dvq.decode(file, model_of(), smooth=True).shape == shape


def test_alpha_is_untouched():
    picture, alpha = scene(30, 40), scene(30, 40, seed=1)
    opaque = dvq.encode(picture, model_of())
    file = seal(opaque.header, opaque.payload, extras.pack(StoredPicture(np.dstack([picture, alpha]))))
    expected = np.dstack([dvq.decode(opaque, model_of(), smooth=True), alpha])
    assert np.array_equal(dvq.decode(file, model_of(), smooth=True), expected)


def test_other_files_are_refused():
    with pytest.raises(dvq.InputError, match="block codebooks, so it needs their model"):
        dvq.decode(dvq.encode(scene(8, 8)), smooth=True)
    for model, message in (model_of("transform"), "a transform model"), (model_of(block=1), "single pixels"):
        with pytest.raises(dvq.InputError, match=message):
            dvq.decode(dvq.encode(scene(8, 8), model), model, smooth=True)


def test_the_command_and_a_job_smooth_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model_of().save("model.zarr")
    files = [dvq.encode(scene(30, 40, seed=seed), model_of(), f"coded/{seed}.dvq") for seed in range(2)]
    job = '[[steps]]\ncommand = "decode"\nfile = "coded"\nmodel = "model.zarr"\noutput = "b"\nsmooth = true\n'
    (tmp_path / "job.toml").write_text(job)
    for line, folder in ("decode coded -m model.zarr -o a --smooth", "a"), ("run job.toml", "b"):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
        for seed, file in enumerate(files):
            expected = dvq.decode(file, model_of(), smooth=True)
            assert np.array_equal(read_picture(f"{folder}/{seed}.png")[..., 0], expected)
