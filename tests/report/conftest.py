import pytest
from click.testing import CliRunner
from PIL import Image
from skimage import data as samples

import dvq
from dvq.cli import main


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """Two colour pictures, neither a whole number of blocks."""
    folder = tmp_path_factory.mktemp("photos")
    Image.fromarray(samples.astronaut()[60:191, 150:300]).save(folder / "a.png")
    Image.fromarray(samples.chelsea()[80:150, 120:211]).save(folder / "b.png")
    return folder


@pytest.fixture(scope="session")
def model(photos, tmp_path_factory):
    """The path of a colour quantizer."""
    path = tmp_path_factory.mktemp("models") / "model.zarr"
    dvq.train(photos, path, k=32, effort="fast", workers=1)
    return path


@pytest.fixture(scope="session")
def decoder(photos, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "decoder.zarr"
    dvq.train_decoder(photos, path, quality=20, support=8, levels=1, workers=1)
    return path


@pytest.fixture
def cli():
    return lambda *arguments: CliRunner().invoke(main, [str(each) for each in arguments])
