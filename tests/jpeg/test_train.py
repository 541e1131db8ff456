import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from PIL import Image

import dvq
import dvq.cli
from dvq.api import train_decoder as train
from dvq.api.model import Model
from dvq.engine.run import observing
from dvq.jpeg.bitstream.tables import quality_tables
from dvq.jpeg.design.drawings import draw
from dvq.report.metrics import psnr
from tests.jpeg.samples import compress, scene

FIXTURES = Path(__file__).parent.parent / "fixtures"
SMALL = {"quality": 20, "support": 14, "levels": 2, "workers": 1}


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    for part, seeds in (("train", range(6)), ("test", range(6, 8))):
        (folder / part).mkdir()
        for seed in seeds:
            drawing = Image.fromarray(draw(192, np.random.default_rng(seed)))
            Image.blend(drawing, Image.fromarray(scene(192, 192)), 0.5).save(folder / part / f"{seed}.png")
    return folder


@pytest.fixture
def small_partitions(monkeypatch):
    monkeypatch.setattr(train, "_PARTITION_PIXELS", 1)


def measured(pictures, model, **settings):
    result = dvq.evaluate(pictures / "test", model, workers=1, **settings)
    return [row for each in result.models for row in each["pictures"]]


def gain(pictures, model, **settings):
    return np.mean([row["gain"] for row in measured(pictures, model, **settings)])


def test_the_cascade_gains_over_its_additive_decoder_on_unseen_pictures(pictures):
    model = dvq.train_decoder(
        pictures / "train", method="cascade", drawings=0.2, spread=1.2, augment=8, **SMALL
    )
    assert gain(pictures, model) > gain(pictures, model, method="additive") + 0.5 > 0.7


def test_tuning_gains_and_resumes_to_the_same_bits_on_other_workers(pictures, tmp_path, monkeypatch):
    settings = SMALL | {"method": "cascade", "grey": True}
    solved = dvq.train_decoder(pictures / "train", **settings)
    settings |= {"init": solved, "tune": 40, "tune_best": 1}
    tuned = dvq.train_decoder(pictures / "train", **settings)
    original = np.array(Image.open(pictures / "test/6.png").convert("L"))
    data = compress(original, quality=20)
    before, after = (psnr(original, dvq.restore(data, model=each)) for each in (solved, tuned))
    assert after > before + 0.01
    assert psnr(original, dvq.restore(data, model=tuned, effort="best")) == pytest.approx(after, abs=0.05)
    with pytest.raises(dvq.InputError, match="no stages for the effort best"):
        dvq.restore(data, model=solved, effort="best")
    again = dvq.train_decoder(pictures / "train", **settings | {"init": tuned, "tune": 1, "tune_best": 0})
    assert np.array_equal(again["luma_best_weights"], tuned["luma_best_weights"])

    def stop_halfway(_, progress):
        if progress.stage == "luma tuning" and progress.done == 20:
            raise KeyboardInterrupt

    monkeypatch.setenv("DVQ_CHECKPOINT_SECONDS", "0.2")
    with observing(stop_halfway), pytest.raises(KeyboardInterrupt):
        dvq.train_decoder(pictures / "train", tmp_path / "model.zarr", **settings)
    resumed = dvq.train_decoder(pictures / "train", tmp_path / "model.zarr", **settings | {"workers": 2})
    assert resumed.fingerprint == tuned.fingerprint


def test_a_scale_for_each_block(pictures):
    model = dvq.train_decoder(pictures / "train", scale=[1, 2], scale_per="block", **SMALL)
    rows = measured(pictures, model)
    assert all(row["gain"] > 0.2 and row["bpp"] is None for row in rows)
    fine, _, coarse, _ = measured(pictures, model, scale_per="picture")
    assert fine["plain_psnr"] > rows[0]["plain_psnr"] > coarse["plain_psnr"]
    assert fine["bpp"] > coarse["bpp"]


def test_the_command_learns_for_a_file_and_restore_uses_the_model(pictures, tmp_path):
    (like := tmp_path / "like.jpg").write_bytes(compress(quality=30, subsampling=1))
    model, output = tmp_path / "model.zarr", tmp_path / "out.png"
    for words in (
        [
            "train-decoder",
            pictures / "train",
            "-o",
            model,
            "--like",
            like,
            "--support",
            14,
            "--solver",
            "cyclic",
        ],
        ["restore", like, "-m", model, "-o", output],
    ):
        result = CliRunner().invoke(dvq.cli.main, [*map(str, words), "--workers", "1"])
        assert result.exit_code == 0, result.output
    assert np.array_equal(xarray.open_zarr(model)["tables"], quality_tables(30))
    assert dvq.load(model).settings["subsampling"] == [2, 1]
    assert [step["stage"] for step in dvq.load(model).history[:3]] == [
        "luma idct",
        "luma cycle 1",
        "luma cycle 2",
    ]
    assert np.array_equal(Image.open(output), dvq.restore(like, model=model))
    assert not np.array_equal(Image.open(output), dvq.restore(like, method="additive"))
    with pytest.warns(dvq.DvqWarning, match="trained for other tables"):
        dvq.restore(compress(quality=90), model=model)
    with pytest.raises(dvq.InputError, match="additive decoder"):
        dvq.restore(like, model=model, method="cascade")


def test_stores_threads_and_resuming_change_nothing(pictures, tmp_path, small_partitions, monkeypatch):
    expected = dvq.train_decoder(pictures / "train", **SMALL).fingerprint
    dvq.ingest(pictures / "train", store := tmp_path / "store.zarr", workers=1)
    monkeypatch.setenv("DVQ_CHECKPOINT_SECONDS", "0")
    seen = []

    def stop_once(_, progress):
        seen.append(progress.stage)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with observing(stop_once):
        with pytest.raises(KeyboardInterrupt):
            dvq.train_decoder(store, tmp_path / "model.zarr", **SMALL)
        model = dvq.train_decoder(store, tmp_path / "model.zarr", **SMALL | {"workers": 3})
    assert model.fingerprint == expected
    assert (seen.count("luma additive"), seen.count("chroma idct")) == (1, 2)


def test_memory_does_not_grow_with_the_pictures(pictures):
    def peak(copies):
        tracemalloc.start()
        dvq.train_decoder([pictures / "train"] * copies, augment=0, grey=True, **SMALL | {"support": 8})
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)  # compiles
    assert peak(12) < 1.3 * peak(1)


def test_flat_tiny_and_deep_pictures_give_a_usable_decoder(tmp_path):
    Image.new("RGB", (1, 1), "red").save(tmp_path / "dot.png")
    Image.fromarray(np.full((9, 20), 40000, np.uint16)).save(tmp_path / "deep.png")
    model = dvq.train_decoder(tmp_path, method="cascade", **SMALL)
    data = compress(quality=20)
    assert psnr(dvq.restore(data, method="idct"), dvq.restore(data, model=model)) > 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quality": 0}, "quality"),
        ({"quality": 50, "table": [1] * 64}, "only one of"),
        ({"table": [1] * 63}, "63 numbers"),
        ({"table": [0] * 64}, "whole numbers from 1"),
        ({"like": b"GIF89a"}, "like: "),
        ({"support": 15}, "support"),
        ({"support": 40, "levels": 7}, "at most 6"),
        ({"scale": []}, "scale"),
        ({"tune": 9}, "need the method cascade"),
        ({"init": "model.zarr"}, "needs tune"),
        ({"method": "cascade", "scale_per": "block"}, "needs the method additive"),
        ({"data": np.zeros((4, 4))}, "learns from pictures"),
    ],
)
def test_bad_arguments_are_named(pictures, arguments, message):
    with pytest.raises(dvq.InputError, match=message):
        dvq.train_decoder(**{"data": pictures / "train"} | arguments)


def test_a_stored_decoder_still_gives_its_picture():
    pixels = dvq.restore(FIXTURES / "decoder-v1.jpg", model=FIXTURES / "decoder-v1.zarr")
    assert np.abs(pixels.astype(int) - Image.open(FIXTURES / "decoder-v1.png")).max() <= 1


@pytest.mark.parametrize("effort", ["default", "best"])
def test_a_stored_decoder_with_a_longer_cascade_still_gives_its_pictures(effort):
    pixels = dvq.restore(FIXTURES / "decoder-v1.jpg", model=FIXTURES / "tuned-decoder-v1.zarr", effort=effort)
    assert np.abs(pixels.astype(int) - Image.open(FIXTURES / f"tuned-decoder-v1-{effort}.png")).max() <= 1


def test_a_stage_from_a_newer_dvq_is_named():
    model = dvq.load(FIXTURES / "decoder-v1.zarr")
    newer = Model(model.settings | {"stages": {"luma": ["wavelet"]}}, model.arrays)
    with pytest.raises(dvq.InputError, match="'wavelet', which needs a newer dvq"):
        dvq.restore(compress(), model=newer)
