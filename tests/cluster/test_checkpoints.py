import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import dvq
from dvq.engine import Threads, checkpoint, open_run
from dvq.engine.dashboard.record import new_record
from dvq.engine.dashboard.watch import watching
from dvq.engine.run import observing
from dvq.pictures.schemes import names
from tests.cluster.processes import GATE, Gate
from tests.conftest import ROOT

STATE = {
    "/start": np.asfortranarray(np.arange(6, dtype=np.float32).reshape(2, 3)),
    "/lloyd": [{"distortion": 0.1, "fall": float("inf"), 3: (np.float32(0.5), None, "text", True)}, False],
}
ROWS = np.arange(140_000)[:, None] * [7919, 104_729] % [1009, 997]
ROWS_SETTINGS = {"k": 5, "tol": 1e-9, "max_iter": 6}
HISTORY = [{"stage": "lloyd", "distortion": 0.1, "seconds": 1.5}]


@pytest.fixture(autouse=True)
def at_every_step(monkeypatch):
    monkeypatch.setenv("DVQ_CHECKPOINT_SECONDS", "0")


def interrupted(step, function, *arguments, **settings):
    def interrupt(run, _):
        if len(run.history) >= step:
            raise KeyboardInterrupt

    with observing(interrupt), pytest.raises(KeyboardInterrupt):
        function(*arguments, **settings, workers=1)


def test_the_format(tmp_path):
    checkpoint.save(str(tmp_path / "new"), checkpoint.Checkpoint({"k": 2}, STATE, HISTORY))
    for path in (tmp_path / "new", ROOT / "tests/fixtures/v1.checkpoint"):
        identity, state, history = checkpoint.load(str(path), {"k": 2})
        assert (identity, repr(state), history) == ({"k": 2}, repr(STATE), HISTORY)
        assert state["/start"].flags.f_contiguous


def test_a_design_resumes_from_a_checkpoint_of_the_first_release(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/train-v1.checkpoint", tmp_path / "model.zarr.checkpoint")
    before = checkpoint.load(str(path)).history
    model = dvq.train(ROWS, tmp_path / "model.zarr", **ROWS_SETTINGS, workers=1)
    assert model.history[: len(before)] == before
    assert {each["stage"] for each in model.history[len(before) - 1 :]} == {"lloyd"}
    assert model.settings["distortion"] < before[-1]["distortion"]
    errors = ((ROWS[:, None] - model.codebook) ** 2).mean(axis=2).min(axis=1)
    assert model.settings["distortion"] == pytest.approx(errors.mean(), rel=1e-5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_leaves_a_run_that_resumes(number, quantizer, tmp_path):
    gate, output = Gate(tmp_path), tmp_path / "model.zarr"
    gate.hold(quantizer.middle)
    arguments = ["train", quantizer.step["data"], "-o", output, "-k", "8", "--max-iter", "8", "--tol", "1e-9"]
    process = subprocess.Popen(
        [sys.executable, GATE, *arguments, "--workers", "1"],
        # No checkpoint is due: the signal itself leads to one.
        env=os.environ | gate.environment | {"DVQ_CHECKPOINT_SECONDS": "1000"},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        gate.driver(quantizer.middle)
        process.send_signal(number)
        message = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == 128 + number
    assert message.endswith(
        f"Interrupted.\nThe work so far is in {output}.checkpoint. Run the same again to resume.\n"
    )
    assert "Traceback" not in message

    steps = []
    with observing(lambda run, progress: progress.distortion and steps.append(len(run.history))):
        dvq.train(quantizer.step["data"], output, k=8, max_iter=8, tol=1e-9, workers=1)
    assert steps[0] == quantizer.middle
    quantizer.check(output)
    assert not list(tmp_path.glob("*model.zarr.*"))


@pytest.mark.parametrize("scheme", names())
def test_each_scheme_resumes_to_the_same_model(scheme, photos, tmp_path):
    settings = {"k": 8, "grey": True, "crop": 96, "scheme": scheme, "max_iter": 4}
    # The dashboard's figures are drawn of every step too.
    with watching(Threads(1), new_record("", "", [])) as watch, observing(lambda *_: watch.update([])):
        whole = dvq.train(photos, **settings, workers=1)
    assert len(json.loads(json.dumps(watch.record, allow_nan=False))["curve"]) == len(whole.history)
    steps = len(whole.history)
    for step in sorted({-(-steps // 3), -(-2 * steps // 3), steps}):
        interrupted(step, dvq.train, photos, tmp_path / "model.zarr", **settings)
    resumed = dvq.train(photos, tmp_path / "model.zarr", **settings, workers=1)
    assert resumed.fingerprint == whole.fingerprint
    assert [each["distortion"] for each in resumed.history] == [each["distortion"] for each in whole.history]


@pytest.fixture
def stopped(tmp_path):
    """The arguments of a design that was interrupted."""
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(500, 4)))
    arguments = {"data": tmp_path / "rows.npy", "output": tmp_path / "model.zarr", "k": 8}
    interrupted(3, dvq.train, **arguments)
    return arguments | {"workers": 1}


def test_a_resume_after_a_change_is_refused_by_name(stopped, tmp_path):
    saved = (tmp_path / "model.zarr.checkpoint").read_bytes()
    with pytest.raises(
        dvq.InputError, match=r"cannot resume from .*: k was 8 and is now 9\. Use --overwrite"
    ):
        dvq.train(**stopped | {"k": 9})
    with pytest.raises(
        dvq.InputError, match=r"seed was 0 and is now 1; measure was \[\] and is now .*cosine"
    ):
        dvq.train(**stopped, seed=1, measure="cosine")
    with pytest.raises(dvq.InputError, match="the weights changed"):
        dvq.train(**stopped, weights=np.arange(500))
    np.save(stopped["data"], np.load(stopped["data"])[::-1])
    with pytest.raises(dvq.InputError, match="the data changed"):
        dvq.train(**stopped)
    assert (tmp_path / "model.zarr.checkpoint").read_bytes() == saved

    fresh = dvq.train(stopped["data"], k=8, workers=1)
    assert dvq.train(**stopped, overwrite=True).fingerprint == fresh.fingerprint
    assert sorted(os.listdir(tmp_path)) == ["model.zarr", "rows.npy"]


def test_a_damaged_checkpoint_is_refused(stopped, tmp_path):
    path = tmp_path / "model.zarr.checkpoint"
    saved = path.read_bytes()
    for damaged in (b"", saved[: len(saved) // 2], saved.replace(b'"seconds": ', b'"seconds":9', 1)):
        path.write_bytes(damaged)
        with pytest.raises(dvq.InputError, match=r"checkpoint .* is damaged.*--overwrite"):
            dvq.train(**stopped)


def test_a_full_disk_keeps_the_last_checkpoint_and_model(stopped, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    shutil.copytree(ROOT / "tests/fixtures/vectors-v1.zarr", tmp_path / "model.zarr")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.warns(dvq.DvqWarning, match="no new checkpoint.*No space") as caught:  # noqa: SIM117
            with pytest.raises(dvq.InputError, match="No space"):
                dvq.train(**stopped, overwrite=True)
    assert len(caught) == 1
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
    resumed = dvq.train(**stopped, overwrite=True)
    assert resumed.fingerprint == dvq.train(stopped["data"], k=8, workers=1).fingerprint


KILLED = """
import os, signal, sys
import dvq
from dvq.engine import Threads, open_run

def killed_half_way(descriptor):
    if os.path.isfile(descriptor):
        os.truncate(f"/dev/fd/{descriptor}", 9)
    os.kill(os.getpid(), signal.SIGKILL)

output, what = sys.argv[1:]
with open_run("count", Threads(1), output, dict) as run:
    run.stage("first", lambda: 1)
    os.fsync = killed_half_way
    if what == "checkpoint":
        run.stage("second", lambda: 2)
    dvq.Model({"kind": "new"}, {}).save(output, overwrite=True)
"""


@pytest.mark.parametrize("what", ["checkpoint", "model"])
def test_a_kill_during_a_write_keeps_the_last_checkpoint_and_model(what, tmp_path):
    output = tmp_path / "model.zarr"
    dvq.Model({"kind": "old"}, {}).save(output)
    assert subprocess.run([sys.executable, "-c", KILLED, output, what]).returncode == -signal.SIGKILL
    assert dvq.load(output).settings == {"kind": "old"}
    with open_run("count", Threads(1), output, dict) as run:  # Nor does the dead process hold the lock.
        assert run.state == {"/first": 1}


def test_a_short_run_writes_no_checkpoint_and_reads_no_fingerprint(tmp_path, monkeypatch):
    monkeypatch.delenv("DVQ_CHECKPOINT_SECONDS")
    with open_run("count", Threads(1), tmp_path / "new/model.zarr", pytest.fail) as run:
        assert run.loop("count", 0, lambda count: (count + 1, count == 9)) == 10
    assert not list(tmp_path.iterdir())
