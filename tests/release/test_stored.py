"""What each release stored still opens. Its models and .dvq files are tested beside their schemes."""

import json
import shutil

import joblib
import numpy as np
import pytest
import zarr

import dvq
from dvq.design import lbg
from dvq.design.method import Choice, Method
from dvq.design.minibatch import schedule
from dvq.engine import checkpoint
from tests.conftest import ROOT

FOLDER = ROOT / "tests/fixtures/checkpoints-v1"
# For each checkpoint: the arguments of its design, and the distortion with which the release ended it.
DESIGNS = json.loads((FOLDER / "designs.json").read_text())
SECOND = ROOT / "tests/fixtures/checkpoints-v2"
SECOND_DESIGNS = json.loads((SECOND / "designs.json").read_text())
THIRD = ROOT / "tests/fixtures/checkpoints-v3"
THIRD_DESIGNS = json.loads((THIRD / "designs.json").read_text())
# The files have estimates for mini-batches. These are from an exact pass, for the same codebooks.
EXACT = {"version 2": 0.2095260, "version 3, 1": 0.1164026, "version 3, 2": 0.1154229}


def assert_distortion(model, expected):
    rows = zarr.open_array(FOLDER / "vectors.zarr/vectors", mode="r")[:]
    exact = np.square(rows[:, None] - model.codebook).mean(axis=2).min(axis=1).mean()
    assert exact == pytest.approx(expected, rel=1e-3)
    assert model.settings["distortion"] == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_checkpoint_of_each_loop_resumes(name, tmp_path):
    design, path = DESIGNS[name], tmp_path / "model.zarr.checkpoint"
    shutil.copy(FOLDER / f"{name}.checkpoint", path)
    before = checkpoint.load(str(path)).history
    model = dvq.train(FOLDER / design["data"], tmp_path / "model.zarr", **design["arguments"], workers=1)
    assert model.history[: len(before)] == before
    assert len(model.history) == design["steps"], "it must not start again"
    assert model.settings["distortion"] == pytest.approx(design["distortion"], rel=1e-9)


@pytest.mark.parametrize("name", SECOND_DESIGNS)
def test_a_checkpoint_of_version_2_resumes(name, tmp_path, monkeypatch):
    if name.startswith("mini-batches"):  # A set that calls for them would make a large fixture.
        monkeypatch.setattr(lbg, "choose", lambda *_: Choice(Method.MINI_BATCHES, "a test asks for them"))
    design, path = SECOND_DESIGNS[name], tmp_path / "model.zarr.checkpoint"
    shutil.copy(SECOND / f"{name}.checkpoint", path)
    before = checkpoint.load(str(path)).history
    model = dvq.train(FOLDER / "vectors.zarr", tmp_path / "model.zarr", **design["arguments"], workers=1)
    assert model.history[: len(before)] == before
    assert len(model.history) == design["steps"], "it must not start again"
    # These designs compute in float32, which each BLAS rounds in its own way.
    if name.startswith("mini-batches-batches-"):
        assert_distortion(model, EXACT["version 2"])
    else:
        assert model.settings["distortion"] == pytest.approx(design["distortion"], rel=1e-3)


@pytest.mark.parametrize("name", THIRD_DESIGNS)
def test_a_checkpoint_of_version_3_resumes(name, tmp_path, monkeypatch):
    design = THIRD_DESIGNS[name]
    monkeypatch.setattr(lbg, "choose", lambda *_: Choice(Method.MINI_BATCHES, "a test asks for them"))
    monkeypatch.setattr(schedule, "region_count", lambda *_: design["regions"])
    shutil.copytree(THIRD / name, tmp_path, dirs_exist_ok=True)
    before = checkpoint.load(str(tmp_path / "model.zarr.checkpoint")).history
    model = dvq.train(FOLDER / "vectors.zarr", tmp_path / "model.zarr", **design["arguments"], workers=1)
    assert model.history[: len(before)] == before
    assert len(model.history) == design["steps"], "it must not start again"
    assert_distortion(model, EXACT[f"version 3, {design['regions']}"])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("name", ["plain", "cosine", "matrix", "model"])
def test_a_pickled_estimator_predicts_and_fits_again(name):
    stored = joblib.load(ROOT / "tests/fixtures/estimators-v1.joblib")
    rows, (estimator, labels, distances) = stored["rows"], stored[name]
    assert type(estimator) is dvq.LBG
    assert np.array_equal(estimator.predict(rows), labels)
    assert np.allclose(estimator.transform(rows[:3]), distances)
    inertia = estimator.inertia_
    assert estimator.fit(rows).inertia_ <= inertia * (1 + 1e-9)


def test_an_updated_model_is_updated_again():
    old = dvq.load(ROOT / "tests/fixtures/updated-v1.zarr")
    assert old["seen"].tolist() == [3, 3, 1]
    assert dvq.train(np.array([[92.0, 92]]), update=old).codebook[2].tolist() == [91, 91]


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_stream_goes_on():
    means = joblib.load(ROOT / "tests/fixtures/stream-v1.joblib")  # It has seen 0, 2, 10, 12 and 4.
    assert np.allclose(np.sort(means.partial_fit([[14.0]] * 6).cluster_centers_[:, 0]), [2, 13.25])
