"""A quantizer, a reader, a verb and a measure, added to a copy of dvq just as docs/architecture.md says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data as samples

import dvq
from tests.conftest import ROOT

VECTORS = np.random.default_rng(0).normal(size=(2000, 4)).astype("<f4")
JOB = """
[[steps]]
command = "mean"
data = "x.rows"

[[steps]]
command = "train"
data = "x.rows"
k = 16
scheme = "two-stage"
output = "two.zarr"

[[steps]]
command = "assign"
data = "x.rows"
model = "two.zarr"
output = "codes.npy"

[[steps]]
command = "reconstruct"
codes = "codes.npy"
model = "two.zarr"
output = "back.npy"

[[steps]]
command = "train"
data = "photo.png"
k = 4
measure = "dark:gain=50"
output = "dark.zarr"
"""


def follow_the_page(folder):
    """Each listing names its file: a new one, one that it ends, or one with a list that it joins."""
    # Links keep the compiled kernels. A lock file must not be one.
    skipped = shutil.ignore_patterns("*.lock", "*.tmp*")
    shutil.copytree(Path(dvq.__file__).parent, folder / "dvq", copy_function=os.symlink, ignore=skipped)
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for name, where, code in re.findall(r"^# (dvq/[\w/.]+)(.*?)\n(.*?)(?=^# dvq/|^```)", page, re.S | re.M):
        path = folder / name
        assert path.exists() == bool(where), name
        if where:
            before = path.read_text(encoding="utf-8")
            path.unlink()
            if where == ", at the end":
                code = before + code
            else:
                start = re.search(rf"^{where.removeprefix(', in ')} = .", before, re.M).end()
                code = before[:start] + code + before[start:]
        path.write_text(code, encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    follow_the_page(folder := tmp_path_factory.mktemp("recipes"))
    (folder / "x.rows").write_bytes((4).to_bytes(4, "little") + VECTORS.tobytes())
    Image.fromarray(samples.camera()).save(folder / "photo.png")
    (folder / "job.toml").write_text(JOB)
    assert (ended := command(folder, "run", "job.toml")).returncode == 0, ended.stderr
    return folder


def command(folder, *words):
    environment = os.environ | {"XDG_STATE_HOME": str(folder / "state")}
    line = [sys.executable, "-m", "dvq", *words]  # Python looks in the folder first.
    return subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)


def test_the_verb_runs_on_what_the_reader_reads(folder):
    printed = command(folder, "mean", "x.rows", "--workers", "2").stdout
    assert np.array(printed.strip("[]\n").split(","), float) == pytest.approx(VECTORS.mean(0, dtype=float))


def test_the_reader_refuses_a_file_that_is_cut(folder):
    (folder / "cut.rows").write_bytes((folder / "x.rows").read_bytes()[:-1])
    assert "cut.rows is cut short" in command(folder, "mean", "cut.rows").stderr


def test_the_quantizers_second_stage_halves_the_error(folder):
    error = np.square(np.load(folder / "back.npy") - VECTORS).mean()
    assert error == pytest.approx(dvq.load(folder / "two.zarr").settings["distortion"], rel=1e-4)
    assert error < 0.5 * dvq.train(VECTORS, k=16).settings["distortion"]


def test_the_measure_draws_codewords_to_the_dark(folder):
    plain = dvq.train(folder / "photo.png", k=4)
    assert dvq.load(folder / "dark.zarr").codebook.mean() < plain.codebook.mean() - 1
