import warnings

import numpy as np
import pytest
from sklearn.metrics import pairwise_distances_argmin

import dvq

VECTORS = np.random.default_rng(0).standard_normal((500, 6), np.float32)


@pytest.mark.parametrize("measure", ["mse", "cosine"])
def test_other_tools_give_the_same_labels(cli, tmp_path, measure):
    faiss = pytest.importorskip("faiss")
    model = dvq.train(VECTORS, tmp_path / "m", k=10, measure=measure, effort="fast", workers=1)
    result = cli("export", tmp_path / "m", "-o", tmp_path / "c.npy")
    assert "10 x 6 float32" in result.stdout and not result.stderr
    codebook, labels = np.load(tmp_path / "c.npy"), dvq.assign(VECTORS, model)
    (index := faiss.IndexFlatL2(6)).add(codebook)
    assert np.array_equal(index.search(VECTORS, 1)[1][:, 0], labels)
    assert np.array_equal(pairwise_distances_argmin(VECTORS, codebook), labels)


def test_float64_is_exact_and_a_copy(model):
    model = dvq.load(model)
    with warnings.catch_warnings(action="error"):
        rows = dvq.export(model, dtype="float64")
    assert np.array_equal(rows, model.codebook) and not np.shares_memory(rows, model.codebook)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"measure": "edge"}, "edge measure"), ({"scheme": "trellis", "states": 2}, "trellis scheme")],
)
def test_a_search_that_is_not_plain_is_warned_of(photos, settings, cause):
    model = dvq.train(photos, k=4, grey=True, effort="fast", workers=1, **settings)
    with pytest.warns(dvq.DvqWarning, match=cause):
        assert dvq.export(model).shape == (4 * settings.get("states", 1), 16)


def test_refusals(model, decoder, tmp_path):
    (taken := tmp_path / "taken.npy").write_text("mine")
    for given, output, message in [
        (model, tmp_path / "c.csv", r"must end in \.npy"),
        (model, taken, "already exists"),
        (decoder, tmp_path / "c.npy", "needs a quantizer"),
    ]:
        with pytest.raises(dvq.InputError, match=message):
            dvq.export(given, output)
    assert list(tmp_path.iterdir()) == [taken] and taken.read_text() == "mine"
    assert np.array_equal(dvq.export(model, taken, overwrite=True), np.load(taken))
