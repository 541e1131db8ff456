"""A command, its Python function and its step in a job file do the same."""

from contextvars import ContextVar
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import dvq
from dvq.cli.train import command
from tests.cluster.processes import cli, write_job

# These say where a model is made or kept, or make none.
NOT_OF_THE_MODEL = {"data", "output", "overwrite", "scheduler", "plan"}
CASES = [
    ("v.npy", {"k": 3}),
    ("p.png", {"block": "2x4"}),
    ("p.png", {"grey": True}),
    ("p.png", {"crop": "24x16"}),
    ("p.png", {"measure": ["edge", "brightness"]}),
    *((data, {"measure": name}) for data in ("v.npy", "v.parquet") for name in ("cosine", "standardize")),
    ("v.npy", {"scheme": "product:parts=20"}),  # More parts than a default block has pixels.
    ("v.npy", {"scheme": "product:parts=2,rotate=true", "measure": "cosine", "effort": "fast"}),
    ("p.png", {"scheme": "trellis", "states": 2, "max_iter": 2}),
    ("v.npy", {"balance": 1.05}),
    ("v.npy", {"init": "k-means||"}),
    ("v.npy", {"init": "start.npy"}),
    ("v.npy", {"update": "start.npy", "k": 5}),
    ("v.npy", {"effort": "fast"}),
    ("v.npy", {"max_iter": 1}),
    ("v.npy", {"tol": 0.5}),
    ("v.npy", {"seed": 7}),
    ("v.npy", {"weights": "weights.npy"}),
    ("v.parquet", {"weights": "c0"}),
    ("v.parquet", {"column": ["c3", "c1"]}),
    ("two.npz", {"variable": "second"}),
    ("cube.zarr", {"features": "band"}),
    ("gaps.npy", {"missing": "skip"}),
    ("parts", {"order": "number"}),
    ("flat.npy", {"width": 5}),
    ("v.npy", {"workers": 1}),
]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dvq.cli.progress.DASHBOARD", ContextVar("unread"))  # No dashboard need start.
    rng = np.random.default_rng(0)
    rows = rng.random((120, 20), np.float32)
    Path("parts").mkdir()
    arrays = {"v": rows, "start": rows[:4], "weights": rows[:, 0], "flat": rows.ravel()}
    arrays |= {"gaps": np.where(rows > 0.99, np.nan, rows), "parts/2": rows[:50], "parts/10": rows[50:]}
    for name, array in arrays.items():
        np.save(f"{name}.npy", array)
    np.savez("two.npz", first=rows, second=rows[:, :3])
    pd.DataFrame(rows).add_prefix("c").to_parquet("v.parquet")
    xr.Dataset({"light": (("band", "y", "x"), rows.reshape(4, 30, 20))}).to_zarr(
        "cube.zarr", consolidated=False
    )
    Image.fromarray(rng.integers(256, size=(32, 32, 3), dtype=np.uint8)).save("p.png")


def flags(settings):
    spelt = {option.name: option.opts[-1] for option in command.params}
    for name, value in settings.items():
        for each in value if isinstance(value, list) else [value]:
            yield from [spelt[name]] if each is True else [spelt[name], each]


def test_each_option_of_train_has_a_case():
    covered = {name for _, settings in CASES for name in settings}
    assert {option.name for option in command.params} - NOT_OF_THE_MODEL == covered


@pytest.mark.parametrize(("data", "settings"), CASES, ids=str)
def test_train_gives_one_model_by_command_by_python_and_by_job_file(data, settings):
    settings = {"k": 4} | settings
    expected = dvq.train(data, **settings)
    result = cli("train", data, "-o", "command.zarr", *flags(settings))
    assert result.exit_code == 0, result.stderr
    step = {"command": "train", "data": data, "output": "job.zarr"} | settings
    workers = step.pop("workers", None)  # It is the whole job's.
    dvq.run(write_job(Path("job.toml"), step), workers=workers)
    for model in map(dvq.load, ("command.zarr", "job.zarr")):
        assert (model.fingerprint, model.settings) == (expected.fingerprint, expected.settings)


@pytest.mark.parametrize("verb", ["assign", "evaluate"])
def test_a_step_takes_a_measure_of_vectors_beside_a_model(verb):
    dvq.train("v.npy", "model.zarr", k=4)
    step = {"command": verb, "data": "v.npy", "model": "model.zarr", "measure": "cosine"}
    step |= {"output": "labels.npy"} if verb == "assign" else {}
    (result,) = dvq.run(write_job(Path("job.toml"), step))
    expected = getattr(dvq, verb)("v.npy", "model.zarr", measure="cosine")
    if verb == "assign":
        np.testing.assert_array_equal(np.load("labels.npy"), expected)
    else:
        assert result.value.models[0]["error"] == expected.models[0]["error"]


def test_a_step_takes_a_window_as_deep_as_its_models_blocks_allow():
    model = dvq.train("p.png", "model.zarr", k=2, block="16x16", grey=True)
    step = {"command": "encode", "picture": "p.png", "model": "model.zarr", "measure": "window:p=6"}
    dvq.run(write_job(Path("job.toml"), step | {"output": "job.dvq"}))
    dvq.encode("p.png", model=model, output="python.dvq", measure="window:p=6")
    assert Path("job.dvq").read_bytes() == Path("python.dvq").read_bytes()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measure": "cosine", "block": "4x4"}, "is for plain vectors"),
        ({"measure": "cosine", "scheme": "trellis"}, "is for plain vectors"),
        ({"measure": "cosine", "scheme": "gain-shape:gains=1"}, "gains must be"),
    ],
)
def test_a_measure_of_vectors_hides_no_slip_from_the_first_check(settings, message):
    first = {"command": "train", "data": "v.npy", "output": "first.zarr", "k": 2}
    with pytest.raises(dvq.InputError, match=message):
        dvq.run(write_job(Path("job.toml"), first, first | {"output": "second.zarr"} | settings))
    assert not Path("first.zarr").exists()
