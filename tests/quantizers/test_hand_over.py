"""Codes back into vectors, and models in the real faiss, scikit-learn and safetensors."""

import json

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from safetensors import safe_open

import dvq
from dvq.api import reconstruct
from dvq.cli import main
from dvq.quantizers.in_faiss import packed


def trained(rows, scheme="memoryless", **more):
    return dvq.train(rows, **{"k": 16, "scheme": scheme, "effort": "fast", "workers": 1} | more)


@pytest.fixture(scope="module")
def flat(embeddings):
    return trained(embeddings[0])


@pytest.fixture(scope="module")
def product(embeddings):
    return trained(embeddings[0], "product:parts=3,rotate=true")


@pytest.mark.filterwarnings("error::dvq.DvqWarning")
@pytest.mark.parametrize("unique", [False, True])
@pytest.mark.parametrize("name", ["codes.npy", "codes.csv", "codes.parquet", "codes.zarr"])
def test_whatever_assign_writes_turns_back(flat, product, embeddings, tmp_path, name, unique):
    rows = embeddings[1].copy()
    rows[3] = np.nan
    for model in [product, flat][: 1 if unique and name == "codes.npy" else 2]:
        dvq.assign(rows, model, tmp_path / name, missing="skip", unique=unique, overwrite=True, workers=1)
        codes = np.delete(dvq.assign(rows, model, missing="skip", unique=unique, workers=1), 3, 0)
        expected = model.decode(codes[:, 0] if unique and model is flat else codes)
        back = dvq.reconstruct(tmp_path / name, model)
        np.testing.assert_array_equal(back, np.insert(expected, 3, np.nan, 0).astype(np.float32))


def test_vectors_are_written_in_pieces(product, embeddings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reconstruct, "_VALUES_AT_ONCE", 1000)
    product.save("model.zarr")
    np.save("codes.npy", codes := product.encode(embeddings[1]))
    for output, load in ("x.npy", np.load), ("x.zarr", zarr.load):
        command = ["reconstruct", "codes.npy", "-m", "model.zarr", "-o", output, "--dtype", "float64"]
        assert CliRunner().invoke(main, command).exit_code == 0
        np.testing.assert_allclose(load(output), product.decode(codes), atol=1e-12)


def test_a_cube_s_labels_keep_their_dimensions(flat, embeddings):
    labels = flat.encode(embeddings[1])
    back = dvq.reconstruct(xr.DataArray(labels.reshape(250, 2), dims=("y", "x")), flat, dtype="float64")
    np.testing.assert_array_equal(back, flat.codebook[labels].reshape(250, 2, 12))


def test_reconstruct_says_what_it_read_and_names_what_it_cannot(product, caplog):
    with caplog.at_level("INFO", "dvq"):
        dvq.reconstruct(np.array([[1, 2, 3, 0], [-1, -1, -1, -1]]), product)
    assert "2 codes of 4 symbols; the last is" in caplog.text and "1 row labelled -1" in caplog.text
    with pytest.raises(dvq.InputError, match="is a map"):
        dvq.reconstruct("labels.tif", product)


def test_float32_is_not_chosen_where_it_would_lose_the_codewords(embeddings):
    model = trained(embeddings[1].astype(np.float64) + 1e9)
    np.testing.assert_array_equal(dvq.reconstruct(np.arange(16), model), model.codebook)


@pytest.mark.parametrize(
    ("codes", "cause"),
    [([[0, 1]], "shape"), ([[0, 1, 16]], "16"), ([[0, -1, 2]], "-1"), ([[0.5, 1, 2]], "integers|whole")],
)
def test_codes_of_another_model_are_refused(product, tmp_path, codes, cause):
    with pytest.raises(dvq.InputError, match=cause):
        dvq.reconstruct(np.array(codes), product, tmp_path / "x.npy")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("scheme", "measure"),
    [
        ("product:parts=3", "mse"),
        ("product:parts=5,rotate=true", "mse"),
        ("product:parts=4", "cosine"),
        ("product:parts=3,decoder=additive", "mse"),
        ("residual:stages=3", "mse"),
        ("additive:books=3", "mse"),
    ],
)
def test_faiss_decodes_dvq_s_codes_and_codes_as_well(embeddings, scheme, measure):
    pytest.importorskip("faiss")
    model, rows = trained(embeddings[0], scheme, measure=measure), embeddings[1]
    index, codes = model.to_faiss(), model.encode(rows)
    packed, decoded = model.pack(codes), model.decode(codes)
    np.testing.assert_allclose(index.sa_decode(packed), decoded, atol=1e-4)
    index.add(rows)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True) if measure == "cosine" else rows
    assert np.square(index.reconstruct_n() - rows).mean() < 1.05 * np.square(decoded - rows).mean()
    nearest = np.square(rows[:50, None] - index.reconstruct_n()).sum(axis=2).min(axis=1)
    np.testing.assert_allclose(index.search(rows[:50], 1)[0][:, 0], nearest, atol=1e-3)


@pytest.mark.parametrize("measure", ["mse", "cosine"])
def test_faiss_and_a_saved_k_means_give_dvq_s_labels(embeddings, tmp_path, measure):
    pytest.importorskip("faiss")
    model, rows = trained(embeddings[0], measure=measure), embeddings[1]
    np.testing.assert_array_equal(model.to_faiss().search(rows, 1)[1][:, 0], labels := model.encode(rows))
    joblib.dump(model.to_sklearn(), tmp_path / "km.bin")
    assert b"dvq" not in (tmp_path / "km.bin").read_bytes()
    means = joblib.load(tmp_path / "km.bin")
    np.testing.assert_array_equal(means.predict(rows), labels)
    np.testing.assert_array_equal(means.transform(rows).argmin(axis=1), labels)
    assert len(means.get_feature_names_out()) == means.n_clusters == 16


def test_what_another_library_cannot_hold_is_refused_or_warned_of(product, embeddings):
    pytest.importorskip("faiss")
    with pytest.raises(dvq.InputError, match="one codebook"):
        product.to_sklearn()
    with pytest.raises(dvq.InputError, match="power of two"):
        trained(embeddings[1], "product:parts=2", k=10).to_faiss()
    with pytest.raises(dvq.InputError, match="no standardize measure"):
        trained(embeddings[1], "product:parts=2", measure="standardize").to_faiss()
    with pytest.warns(dvq.DvqWarning, match="a price"):
        trained(embeddings[1], balance=1.1).to_sklearn()


def test_safetensors_holds_all_that_decoding_needs(product, embeddings, tmp_path):
    safetensors = pytest.importorskip("safetensors")
    dvq.export(product, tmp_path / "m.safetensors")
    with safetensors.safe_open(tmp_path / "m.safetensors", "numpy") as file:
        books, rotation = file.get_tensor("codebook"), file.get_tensor("rotation")
        assert json.loads(file.metadata()["dvq"])["scheme"] == "product"
    codes = product.encode(embeddings[1])
    decoded = books[np.arange(3), codes].reshape(-1, 12) @ rotation.T
    np.testing.assert_allclose(decoded, product.decode(codes), atol=1e-4)


def test_parquet_names_each_codeword_and_its_price(embeddings, tmp_path):
    model = trained(embeddings[1], "residual:stages=2", balance=1.1)
    with pytest.warns(dvq.DvqWarning, match="residual scheme"):
        dvq.export(model, tmp_path / "m.parquet", dtype="float64")
    table = pd.read_parquet(tmp_path / "m.parquet")
    assert len(table) == 32
    np.testing.assert_array_equal(np.stack(table.vector), model.codebook[table.stage, table.codeword])
    np.testing.assert_array_equal(table.price, model["price"][table.stage, table.codeword])


@pytest.mark.parametrize("bits", [1, 4, 5, 8, 10, 16])
def test_symbols_are_packed_as_faiss_packs_them(bits):
    symbols = np.random.default_rng(0).integers(1 << bits, size=(9, 3), dtype=np.int32)
    np.testing.assert_array_equal(
        packed(symbols, bits), pytest.importorskip("faiss").pack_bitstrings(symbols, bits)
    )


@pytest.mark.parametrize(
    ("codes", "cause"), [([[0, 16]], "hold 16"), ([[-1, 0]], "hold -1"), ([0, 1], "shape")]
)
def test_what_is_no_code_is_not_packed(embeddings, codes, cause):
    with pytest.raises(dvq.InputError, match=cause):
        trained(embeddings[1], "product:parts=2").pack(codes)


def test_a_cube_with_named_bands_goes_to_safetensors(tmp_path):
    cube = xr.DataArray(np.arange(12.0).reshape(2, 3, 2), {"band": ["r", "g"]}, ("y", "x", "band"))
    rows = dvq.export(dvq.train(cube, k=2, features="band"), path := tmp_path / "model.safetensors")
    with safe_open(path, "numpy") as file:
        np.testing.assert_array_equal(file.get_tensor("codebook"), rows)
        assert json.loads(file.metadata()["dvq"])["features"][0]["values"] == ["r", "g"]


def test_codewords_are_not_spoilt_by_their_type():
    model = dvq.train(np.array([[1e60], [2e60]]), k=2)
    with pytest.raises(dvq.InputError, match="float32 cannot"):
        dvq.export(model)
    assert dvq.export(model, dtype="float64").max() == 2e60
    with pytest.raises(dvq.InputError, match="must be float32 or float64"):
        model.to_sklearn("int8")
