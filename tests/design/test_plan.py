"""`--plan`, and the refusal of a design that cannot fit."""

import re

import numpy as np
import pytest
import zarr

import dvq
from dvq.engine import Threads
from dvq.engine.backends.cluster import Member
from tests.cluster.processes import cli, write_job


@pytest.fixture
def large(tmp_path):
    """A billion vectors, none of which is stored."""
    zarr.create_array(tmp_path / "data.zarr", shape=(10**9, 768), chunks=(8192, 768), dtype="f4")
    return tmp_path / "data.zarr"


def test_a_plan_is_the_same_by_command_python_and_job_file_and_writes_nothing(large, tmp_path):
    output = tmp_path / "model.zarr"
    text = str(dvq.train(large, output, k=262_144, plan=True))
    assert re.search(r"mini-batches.*since the codebook and the data are large", text)
    assert re.search(r"group 16,777,216 rows into 128 regions +1 +0 bytes", text)
    assert "passes over the data" in text and "Memory for each worker" in text
    for arguments in (["-o", output], []):
        assert cli("train", large, *arguments, "-k", 262_144, "--plan").stdout.strip() == text
    step = {"command": "train", "data": large, "output": output, "k": 262_144, "plan": True}
    for _ in range(2):
        (result,) = dvq.run(write_job(tmp_path / "job.toml", step))
        assert (result.text, result.reused) == (text, False)
    assert {path.name for path in tmp_path.iterdir()} == {"data.zarr", "job.toml"}


def test_only_a_plan_needs_no_output(large):
    result = cli("train", large)
    assert result.exit_code == 2 and "Missing option '-o'" in result.stderr


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"k": 256}, "Method: mini-batches.*since that is quicker"),
        ({"k": 4096, "init": "random"}, "since the codebook and the data are large"),
        ({"k": 1}, "since there is one codeword"),
        ({"k": 2, "init": np.eye(2, 768), "tol": 0}, "Method: Lloyd's iteration, since the start is given"),
        ({"k": 4096, "tol": 0}, "Lloyd's iteration +up to 101"),
        ({"k": 4096, "measure": "standardize"}, "survey the measure and the weights +2"),
        ({"k": 4096, "measure": lambda rows: 1 + rows**2}, "weights of their own"),
        ({"scheme": "product:parts=8"}, "the scheme's own stages, since it is product"),
    ],
)
def test_the_method_and_its_reason(settings, said, large):
    assert re.search(said, str(dvq.train(large, **settings, plan=True)))


@pytest.mark.parametrize("settings", [{}, {"init": "random"}])
def test_a_design_that_cannot_fit_is_refused_with_a_size_that_is_not(settings, large, tmp_path, monkeypatch):
    def workers_with(memory):
        monkeypatch.setattr(Threads, "members", lambda _: [Member("tcp://a", 2, int(memory))])

    workers_with(4e8)
    with pytest.raises(dvq.InputError, match="the worker tcp://a has 400 MB") as refusal:
        dvq.train(large, tmp_path / "model.zarr", k=262_144, **settings)
    assert [path.name for path in tmp_path.iterdir()] == ["data.zarr"]
    workers_with(1e9 * float(re.search(r"and ([\d.]+) GB would do", str(refusal.value))[1]))
    assert "will do" in str(dvq.train(large, k=262_144, **settings, plan=True))
