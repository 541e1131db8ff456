"""Codes and indexes from real workers are those of one thread."""

import numpy as np
import pytest

import dvq


def test_balanced_unique_codes_and_their_evaluation(dask, tmp_path):
    np.save(path := tmp_path / "x.npy", np.random.default_rng(0).standard_normal((70_000, 32), np.float32))
    results = []
    for where in {"workers": 1}, {"scheduler": dask.address}:
        model = dvq.train(path, k=16, scheme="residual:stages=5,beam=2", effort="fast", **where)
        codes = dvq.assign(path, model, balance=1.05, unique=True, **where)
        figures = dvq.evaluate(path, model, queries=np.ones((2, 32)), **where).models
        results.append((model.fingerprint, codes.tobytes(), figures))
    assert results[0] == results[1]


def test_an_index(dask, quantizer, tmp_path):
    pytest.importorskip("faiss")
    for name, where in ("here", {"workers": 1}), ("there", {"scheduler": dask.address}):
        dvq.index(quantizer.step["data"], tmp_path / name, factory="IVF32,PQ2", effort="fast", **where)
    assert (tmp_path / "here").read_bytes() == (tmp_path / "there").read_bytes()
