import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.spatial.distance import cdist
from skimage import data as samples

import dvq
from dvq.blocks import Layout
from dvq.cli import main
from dvq.datasets import partition
from dvq.writers import label_files
from tests import oracles
from tests.conftest import ROOT

ROWS = oracles.blocks_like_a_photograph(5000, 16)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(partition, "_LEAST_VALUES", 10_000)
    np.save("rows.npy", ROWS)
    np.save("nan.npy", np.where(np.arange(5000)[:, None] == 4321, np.nan, ROWS))
    np.save("empty.npy", ROWS[:0])
    Image.fromarray(samples.camera()[:101, :203]).save("grey.png")
    Image.fromarray(samples.astronaut()[:64, :50]).save("colour.png")
    (tmp_path / "fake.png").write_text("not a picture")
    return tmp_path


def test_a_model_opens_in_xarray_and_equals_the_estimators(here):
    result = CliRunner().invoke(main, "train rows.npy -k 21 -o model.zarr --seed 3 --workers 2")
    assert result.exit_code == 0, result.output
    assert "21 codewords" in result.stdout
    expected = dvq.LBG(21, random_state=3).fit(ROWS)
    codebook = xr.open_zarr("model.zarr").codebook
    assert codebook.dims == ("codeword", "component")
    assert_array_equal(codebook, expected.cluster_centers_)
    assert dvq.load("model.zarr").settings["distortion"] == pytest.approx(expected.inertia_ / ROWS.size)


def test_threads_and_chunks_change_no_bit(here):
    rows = np.random.default_rng(0).normal(size=(70_000, 3))
    zarr.create_array("rows.zarr", data=rows, chunks=(9999, 2))
    runs = [(rows, 1), (rows, 2), ("rows.zarr", 3)]
    assert len({dvq.train(data, k=24, workers=workers).fingerprint for data, workers in runs}) == 1


def test_no_lloyd_iteration_raises_the_distortion():
    history = dvq.train(ROWS, k=50, init=np.tile(ROWS[:10], (5, 1)), max_iter=30, tol=0).history
    assert len(history) == 31
    assert (np.diff([record["distortion"] for record in history]) <= 0).all()


def test_weights_and_starts_come_from_files(here):
    np.save("weights.npy", weights := np.arange(5000) % 4)
    np.savetxt("weights.txt", weights)
    first = dvq.train(ROWS, "first.zarr", k=8, effort="fast")
    np.save("start.npy", first.codebook)
    expected = oracles.lloyd(ROWS, first.codebook, 2, weights)
    for init, file in (("first.zarr", "weights.npy"), ("start.npy", "weights.txt"), (first, weights)):
        model = dvq.train("rows.npy", k=8, init=init, weights=file, max_iter=2, tol=0)
        np.testing.assert_allclose(model.codebook, expected)


def test_grey_pictures_join_a_colour_set(here):
    assert dvq.train(["grey.png", "colour.png"], k=4, block="2x4").layout == Layout(4, 2, 3)
    assert dvq.train(["grey.png", "colour.png"], k=4, grey=True).settings["vectors"] == 26 * 51 + 16 * 13


@pytest.mark.parametrize("chunk", [100, 1777, 1 << 17])
def test_assign_writes_the_nearest_codewords(here, monkeypatch, chunk):
    monkeypatch.setattr(label_files, "_CHUNK_ROWS", chunk)
    model = dvq.train(ROWS, "model.zarr", k=30, effort="fast")
    for output in ("labels.zarr", "labels.npy"):
        assert CliRunner().invoke(main, f"assign rows.npy -m model.zarr -o {output}").exit_code == 0
    oracles.assert_nearest(found := dvq.assign(ROWS, model), ROWS, model.codebook)
    assert_array_equal(np.load("labels.npy"), found)
    assert_array_equal(stored := xr.open_zarr("labels.zarr").labels, found)
    assert stored.dtype == np.int32


def test_assign_labels_the_blocks_of_pictures(here):
    model = dvq.train("grey.png", k=9)
    pictures = [np.asarray(Image.open(name).convert("L"))[..., None] for name in ("grey.png", "colour.png")]
    blocks = np.concatenate([model.layout.cut(picture) for picture in pictures])
    oracles.assert_nearest(dvq.assign(["grey.png", "colour.png"], model), blocks, model.codebook)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train missing.png", "missing.png does not exist"),
        ("train fake.png", "fake.png is not a picture"),
        ("train nan.npy", "row 4321 of nan.npy holds NaN"),
        ("train empty.npy", "holds no vectors"),
        ("train rows.npy -k 5001", "more codewords (5,001) than training vectors (5,000)"),
        ("train rows.npy -k 99999999999", "codewords must be from 1 to 4,194,304"),
        ("train rows.npy --block 4x4", "block applies to pictures"),
        ("train grey.png --block 0x4", "block must be a width and a height"),
        ("train grey.png --block 9999x9999", "the limit is 65,536"),
        ("train grey.png --weights rows.npy", "weights apply to vectors"),
        ("train grey.png --states 4", "memoryless scheme has no states"),
        ("train grey.png --effort most", "'most' is not one of 'fast', 'default', 'best'"),
        ("assign grey.png -m model.zarr", "trained on plain vectors"),
        ("assign nan.npy -m model.zarr", "row 4321 of nan.npy holds NaN"),
        ("assign rows.npy -m grey.png", "not a dvq model"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(here, command, message):
    dvq.train(ROWS[:9], "model.zarr", k=2)
    before = set(here.iterdir())
    result = CliRunner().invoke(main, f"{command} -o out.zarr")
    assert result.exit_code == 2
    assert message in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.output
    assert set(here.iterdir()) == before


@pytest.mark.parametrize("name", ["a1", "a2", "s1", "s2", "s3", "unbalance", "dim032", "birch1"])
def test_the_default_effort_finds_every_true_cluster(test_data, name):
    rows, truth = (np.loadtxt(test_data / "vectors" / f"{name}{end}.txt") for end in ("", "-gt"))
    for seed in range(10 if name == "birch1" else 2):  # Only a set that is sampled depends much on the seed.
        distances = cdist(dvq.LBG(len(truth), random_state=seed).fit(rows).cluster_centers_, truth)
        assert len(set(distances.argmin(0))) == len(set(distances.argmin(1))) == len(truth)


@pytest.mark.parametrize(
    ("size", "k", "scikit_learn", "bkmeans"),
    [
        (4, 16, 27.26, 27.39),
        (4, 64, 29.75, 29.79),
        (4, 256, 32, 32.04),
        (4, 512, 33.19, 33.23),
        (8, 256, 29.18, 29.29),
    ],
)
def test_codebooks_are_as_good_as_the_peers(test_data, size, k, scikit_learn, bkmeans):
    for effort, target in (("default", scikit_learn), ("best", bkmeans)):
        model = dvq.train(test_data / "classic" / "lena.png", k=k, block=size, effort=effort)
        assert round(10 * np.log10(255**2 / model.settings["distortion"]), 2) >= target


def test_version_1_fixtures():
    model, stored = dvq.load(ROOT / "tests/fixtures/model-v1.zarr"), ROOT / "tests/fixtures/labels-v1.zarr"
    assert_array_equal(model.codebook, [[0.5, 0], [9, 8.5]])
    assert_array_equal(dvq.assign(np.array([[0, 0], [9, 9], [1, 0], [9, 8]]), model), [0, 1, 0, 1])
    assert_array_equal(xr.open_zarr(stored).labels, [0, 1, 0, 1])
    assert dvq.info(stored)["kind"] == "labels"
