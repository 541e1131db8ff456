import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data as samples

import dvq
from dvq.engine.run import observing
from dvq.jobs import records
from tests.cluster.processes import cli
from tests.conftest import ROOT

JOB = """
workers = 1
[variables]
seed = 0
[sweep]
k = [2, 4]
[[steps]]
command = "ingest"
sources = "photo.png"
output = "out/store.zarr"
[[steps]]
command = "train"
data = "out/store.zarr"
k = "{k}"
seed = "{seed}"
output = "out/{k}.zarr"
[[steps]]
command = "encode"
picture = "photo.png"
model = "out/4.zarr"
output = "out/photo.dvq"
[[steps]]
command = "decode"
file = "out/photo.dvq"
model = "out/4.zarr"
output = "out/photo.png"
[[steps]]
command = "evaluate"
pictures = "photo.png"
model = "out/{*k}.zarr"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(samples.camera()[100:164, 200:264]).save("photo.png")
    Path("job.toml").write_text(JOB)


def reused(**settings):
    return "".join("-r"[step.reused] for step in dvq.run("job.toml", **settings))


def test_a_job_does_what_its_commands_do(monkeypatch):
    result = cli("run", "job.toml", "--set", "seed=5")
    assert result.exit_code == 0, result.output
    model = dvq.train("photo.png", k=4, seed=5, workers=1)
    assert dvq.load("out/4.zarr").fingerprint == model.fingerprint
    assert np.array_equal(Image.open("out/photo.png"), dvq.decode(dvq.encode("photo.png", model), model))
    assert f"train (k=4):\n{model}\nOutput: out/4.zarr\n" in result.stdout
    assert "decode:\nOutput: out/photo.png\n" in result.stdout
    assert cli("evaluate", "photo.png", "-m", "out/2.zarr", "-m", "out/4.zarr").stdout in result.stdout
    assert cli("run", "job.toml", "--set", "seed=5").stdout.replace(": done before", ":") == result.stdout
    monkeypatch.setenv("DVQ_DASHBOARD_PORT", "0")
    assert "Dashboard: http://127.0.0.1:" in cli("run", "job.toml", "--overwrite").stderr


def test_only_steps_that_are_up_to_date_are_kept():
    assert reused() == "------"
    assert reused() == "rrrrr-"
    shutil.rmtree("out/2.zarr")
    assert reused() == "r-rrr-"
    assert reused(set={"k": [2, 3, 4]}) == "rr-rrr-"
    assert reused(overwrite=True) == "------"
    with pytest.raises(
        dvq.InputError, match=r"step 2 of 6, train \(k=2\): out/2.zarr already exists.*overwrite"
    ):
        reused(set={"seed": 1})
    Path("out/photo.png").write_text("edited by hand")
    with pytest.raises(dvq.InputError, match=r"out/photo\.png already exists"):
        reused()
    Image.new("L", (64, 64)).save("photo.png")
    with pytest.raises(dvq.InputError, match=r"out/store\.zarr already exists"):
        reused()
    assert Path("out/photo.png").read_text() == "edited by hand"


def test_an_overwriting_job_resumes_too():
    def interrupt(_, progress):
        if progress.usage is not None and len(progress.usage) == 4:
            raise KeyboardInterrupt

    reused()
    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        reused(overwrite=True)
    (path,) = Path("out/.dvq").glob("job-*.json")
    status = dvq.status(str(path))
    assert [step["state"] for step in status["steps"][:4]] == ["done", "done", "interrupted", "waiting"]
    assert reused(overwrite=True) == "rr----"


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("sead = 1", "unknown setting 'sead'. Did you mean seed?"),
        ("k = 0", "codewords must be from 1"),
        ('effort = "most"', "effort should be"),
        ('measure = "edgy"', "unknown measure 'edgy'"),
        ('measure = "vddm:alpha=-1"', "alpha"),
        ('scheme = "trelis"', "unknown scheme 'trelis'"),
        ('block = "4by4"', "block must be"),
        ('init = "start.npy"', "start.npy does not exist"),
        ('data = "photos"', "photos does not exist, and no earlier step writes it"),
        ('output = "out/2.zarr"', "step 2 writes out/2.zarr too"),
        ('output = "job.toml"', "job.toml already exists"),
        ('output = "job.toml/model.zarr"', "is not a folder"),
        ('output = "photo.png"', "is also an input"),
        ("output", "output is missing"),
    ],
)
def test_a_bad_last_step_is_refused_before_any_work(step, message):
    lines = {"data": 'data = "photo.png"', "output": 'output = "last.zarr"', step.split()[0]: step}
    Path("job.toml").write_text(
        "\n".join([JOB, '[[steps]]\ncommand = "train"', *set(lines.values()) - {"output"}])
    )
    result = cli("run", "job.toml")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: job.toml: step 7 of 7, train: ")
    assert message in result.stderr
    assert result.stderr.count("\n") == 1
    assert sorted(os.listdir()) == ["job.toml", "photo.png"]


def test_patterns_reports_and_the_measures_of_later_steps():
    last = '[[steps]]\ncommand = "evaluate"\npictures = "*.png"\nmodel = "out/4.zarr"\nreport = "pages"\n'
    Path("job.toml").write_text(f'{JOB}{last}measure = "edgy"')
    with pytest.raises(dvq.InputError, match="step 7 of 7, evaluate: unknown measure"):
        reused()
    Path("job.toml").write_text(JOB + last)
    Path("pages").mkdir()
    Path("pages/index.html").touch()
    with pytest.raises(dvq.InputError, match=r"pages/index\.html already exists"):
        reused()
    assert not Path("out").exists()
    Path("pages/index.html").unlink()
    assert (reused(), reused()) == ("-------", "rrrrr-r")
    shutil.copy("photo.png", "another.png")
    with pytest.raises(dvq.InputError, match="step 7 of 7"):
        reused()


def test_a_step_that_fills_the_working_folder_writes_nothing_above_it(tmp_path, monkeypatch):
    Path("inner").mkdir()
    Image.open("photo.png").save("photo.jpg")
    monkeypatch.chdir("inner")
    Path("job.toml").write_text(
        'steps = [{command = "restore", data = "../photo.jpg", method = "idct", output = "."}]'
    )
    assert (reused(), reused()) == ("-", "r")
    assert sorted(os.listdir()) == [".dvq", "job.toml", "photo.png"]
    assert not (tmp_path / ".dvq").exists()


def test_the_stored_formats(tmp_path):
    status = dvq.status(str(ROOT / "tests/fixtures/status-v1.json"))
    assert (status["state"], status["steps"][0]["state"]) == ("done", "done")
    reused()
    (path,) = Path("out/.dvq").glob("job-*.json")
    added = {"design_step", "earlier_designs", "distortion_is_estimate", "usage_is_estimate"}
    assert dvq.status(str(path)).keys() == status.keys() | added
    assert cli("status", ROOT / "tests/fixtures/status-v1.json").exit_code == 0
    (path,) = Path("out/.dvq").glob("4.zarr-*.receipt.json")
    receipt = records.read_receipt(str(ROOT / "tests/fixtures/receipt-v1.json"))
    assert receipt._asdict().keys() <= json.loads(path.read_text()).keys()


def test_a_status_that_lacks_keys_is_refused_by_name(tmp_path):
    status = json.loads((ROOT / "tests/fixtures/status-v1.json").read_text())
    del status["state"]
    (tmp_path / "status.json").write_text(json.dumps(status))
    with pytest.raises(dvq.InputError, match=r"status\.json is damaged"):
        dvq.status(str(tmp_path / "status.json"))


def test_a_users_notes_give_the_scheduler_from_the_start_of_an_id(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (notes := tmp_path / "dvq/jobs").mkdir(parents=True)
    note = {"location": str(ROOT / "tests/fixtures/status-v1.json"), "scheduler": "noted"}
    (notes / "t-432701dd").write_text(json.dumps(note))
    (notes / "damaged").write_text("[]")
    assert [status["id"] for status in dvq.status()] == ["t-432701dd"]
    with pytest.raises(dvq.InputError, match="'noted' is not a scheduler's address"):
        dvq.cancel("t-43")
