import numpy as np
from PIL import Image

import dvq
from tests.cluster.processes import Dask, cli
from tests.jpeg.samples import compress, scene


def test_workers_train_a_decoder_and_restore_and_code_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    Image.fromarray(scene(96, 96)).save("scene.png")
    (tmp_path / "in").mkdir()
    for name, data in {"a": compress(), "b": compress()[:700], "c": compress(mode="L")}.items():
        (tmp_path / "in" / f"{name}.jpg").write_bytes(data)
    with Dask(tmp_path) as processes:
        address = processes.start(1).address
        model = dvq.train_decoder("scene.png", "model.zarr", support=14, scheduler=address)
        result = cli("restore", "in", "-o", "out", "-m", "model.zarr", "--scheduler", address)
        coded = cli("encode", "in", "-o", "coded", "--rate", "0.01", "--scheduler", address)
        decoded = cli("decode", "coded", "-o", "back", "--scheduler", address)
    assert (coded.exit_code, decoded.exit_code) == (2, 0)
    assert "b.jpg is cut short" in coded.output or "b.jpg is damaged" in coded.output
    assert "a.jpg: a rate of 0.01 is too low" in coded.output, "a worker's note reaches the user"
    assert np.array_equal(Image.open("back/c.png"), dvq.decode("coded/c.dvq"))
    assert model.fingerprint == dvq.train_decoder("scene.png", support=14, workers=1).fingerprint
    assert result.exit_code == 2
    assert "b.jpg: the JPEG file is cut short" in result.output
    for name in "ac":
        assert np.array_equal(Image.open(f"out/{name}.png"), dvq.restore(f"in/{name}.jpg", model=model))
