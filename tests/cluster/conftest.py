from dataclasses import dataclass

import numpy as np
import pytest
import zarr
from PIL import Image
from skimage import data as samples

import dvq
from tests.cluster.processes import Dask, write_job


@pytest.fixture(autouse=True)
def own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="session")
def shared_dask(tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as dask:
        yield dask.start(2)


@pytest.fixture
def dask(shared_dask):
    """Two workers, whatever the last test left."""
    shared_dask.gate.reset()
    yield shared_dask.resize(2)
    shared_dask.gate.open()


@dataclass
class Design:
    """A job's step, the model of its undisturbed run, and a step in the middle of that run."""

    step: dict
    model: dvq.Model
    middle: int

    def job(self, folder, name=None, **changes):
        return write_job(
            folder / "job.toml", self.step | {"output": folder / "model.zarr"} | changes, name=name
        )

    def check(self, output):
        model = dvq.load(output)
        assert model.fingerprint == self.model.fingerprint
        assert [each["distortion"] for each in model.history] == [
            each["distortion"] for each in self.model.history
        ]


@pytest.fixture(scope="session")
def quantizer(tmp_path_factory):
    """Enough vectors for several partitions, and for a sample that is not the whole set."""
    path = tmp_path_factory.mktemp("vectors") / "vectors.npy"
    np.save(path, np.random.default_rng(0).standard_normal((140_000, 16), np.float32))
    settings = {"data": str(path), "k": 8, "max_iter": 8, "tol": 1e-9}
    model = dvq.train(**settings, workers=1)
    stages = [each["stage"] for each in model.history]
    assert stages[-6:] == ["lloyd"] * 6
    return Design({"command": "train"} | settings, model, len(stages) - 4)


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for name in ("astronaut", "coffee", "chelsea"):
        Image.fromarray(getattr(samples, name)()).save(folder / f"{name}.png", compress_level=1)
    return folder


@pytest.fixture(scope="session")
def decoder(photos):
    settings = {"data": str(photos), "support": 8, "levels": 1, "augment": 1}
    model = dvq.train_decoder(**settings, workers=1)
    stages = [each["stage"] for each in model.history]
    return Design({"command": "train-decoder"} | settings, model, stages.index("chroma idct") + 1)


@pytest.fixture(scope="session")
def regions(tmp_path_factory):
    """A large codebook in eight regions, from a store of several partitions."""
    path = tmp_path_factory.mktemp("wide") / "vectors.zarr"
    zarr.save_array(path, np.random.default_rng(0).standard_normal((66_000, 32), np.float32))
    settings = {"data": str(path), "k": 8192, "effort": "fast"}
    model = dvq.train(**settings, workers=1)
    assert {each["stage"] for each in model.history} == {"mini-batch"}
    return Design({"command": "train"} | settings, model, len(model.history) - 3)
