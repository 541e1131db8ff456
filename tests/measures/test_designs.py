"""Measures in whole designs, through the public functions."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data

import dvq
from dvq.blocks import Layout
from dvq.readers.pictures.files import read_picture
from dvq.report.metrics import psnr
from tests.measures import formulas

BLOCK = Layout(4, 4)


@pytest.fixture(scope="module")
def photo(tmp_path_factory):
    Image.fromarray(data.camera()[60:260, 150:350]).save(path := tmp_path_factory.mktemp("in") / "photo.png")
    return path


def test_neutral_parameters_give_the_mse_codebook(photo):
    neutral = ["activity:delta=0", "boundary:delta=1", "vddm:alpha=1", "window:p=1"]
    assert_array_equal(dvq.train(photo, k=16, measure=neutral).codebook, dvq.train(photo, k=16).codebook)


def test_a_stored_model_encodes_under_its_measure_or_another(photo, tmp_path):
    dvq.train(photo, tmp_path / "model", k=32, measure=["boundary:delta=4", "activity"])
    model, rows = dvq.load(tmp_path / "model"), BLOCK.cut(read_picture(photo))
    found = []
    for measure, matrix in (
        (None, formulas.boundary(BLOCK, 4, 4)),
        ("vddm:alpha=0.3", formulas.vddm(BLOCK, 0.3)),
    ):
        labels = formulas.distances(rows, model.codebook, matrix).argmin(axis=1)
        decoded = dvq.decode(dvq.encode(photo, model, measure=measure), model)
        assert_array_equal(BLOCK.cut(decoded[:, :, None]), BLOCK.pixels(model.codebook)[labels])
        found.append(labels)
    assert (found[0] != found[1]).any()


def scalar(rows):
    return 1 + rows[:, 0] ** 2


def diagonal(rows):
    return 0.1 + rows**2


def full(rows):
    return np.eye(3) + rows[:, :, None] * rows[:, None, :]


@pytest.mark.parametrize("init", ["split", "k-means||", "pairwise"])
@pytest.mark.parametrize(
    ("function", "as_matrices"),
    [
        (scalar, lambda w: w[:, None, None] * np.eye(3)),
        (diagonal, lambda w: w[:, :, None] * np.eye(3)),
        (full, np.array),
    ],
    ids=["scalar", "diagonal", "full"],
)
def test_a_weight_function_converges_to_true_centroids(function, as_matrices, init):
    rows = np.random.default_rng(0).normal(size=(600, 3))
    fit = dvq.LBG(6, init=init, measure=function, tol=0, max_iter=200, random_state=0).fit(rows)
    matrices = as_matrices(function(rows))
    table = formulas.distances(rows, fit.cluster_centers_, matrices)
    assert_array_equal(fit.predict(rows), table.argmin(axis=1))
    assert fit.inertia_ == pytest.approx(table.min(axis=1).sum())
    assert_allclose(fit.cluster_centers_, formulas.centroids(rows, fit.labels_, matrices), atol=1e-6)


def test_a_model_stores_no_function(photo):
    model = dvq.train(photo, k=4, measure=scalar)
    with pytest.raises(dvq.InputError, match="give a measure again"):
        dvq.encode(photo, model)
    assert dvq.encode(photo, model, measure=scalar) == dvq.encode(photo, model, measure="mse")


def test_cosine_ignores_length_and_zero_rows():
    rows = np.array([[1, 0], [100, 0], [0, 1], [0, 0]])
    fit = dvq.LBG(2, measure="cosine").fit(rows)
    assert_array_equal(fit.cluster_centers_[fit.labels_[:3]], [[1, 0], [1, 0], [0, 1]])
    assert fit.inertia_ == 0 and fit.labels_[3] == fit.predict([[1, 1]])[0]


@pytest.mark.parametrize(
    ("k", "thesis"),
    {2: 18.69, 4: 22.38, 8: 24.73, 16: 26.21, 32: 27.47, 64: 28.56, 128: 29.68, 256: 30.66}.items(),
)
def test_quesnels_edge_and_brightness_row(test_data, k, thesis):
    path = test_data / "classic/lena.png"
    model, lena = (
        dvq.train(path, k=k, crop="512x480", measure=["edge", "brightness"]),
        read_picture(path)[:480],
    )
    assert psnr(lena[:, :, 0], dvq.decode(dvq.encode(lena, model), model)) >= thesis


def test_two_measures_that_learn_from_the_data_go_together():
    rows = np.random.default_rng(0).normal(size=(500, 4)) * [1, 10, 100, 1000]
    both = dvq.train(rows, k=4, measure="activity + standardize", workers=1).settings["measure"]
    alone = [
        dvq.train(rows, k=4, measure=name, workers=1).settings["measure"][0]
        for name in ("activity", "standardize")
    ]
    assert both == alone


def test_a_measure_of_vectors_loads_no_picture_code():
    script = """
import sys
from dvq.measures import Distortion
Distortion.parse(["vddm + standardize + cosine", [1, 2]], 2)
print(*(name for name in sys.modules if "pictures" in name or "PIL" in name or name.endswith(".edge")))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
