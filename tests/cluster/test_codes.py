"""Codes and indexes from real workers are those of one thread."""

import os
import sys
from functools import partial

import numpy as np
import pytest
from distributed import Client

import dvq
from dvq.engine.run import observing
from dvq.quantizers.index import streams


def test_balanced_unique_codes_and_their_evaluation(dask, tmp_path):
    np.save(path := tmp_path / "x.npy", np.random.default_rng(0).standard_normal((70_000, 32), np.float32))
    results = []
    for where in {"workers": 1}, {"scheduler": dask.address}:
        model = dvq.train(path, k=16, scheme="residual:stages=5,beam=2", effort="fast", **where)
        codes = dvq.assign(path, model, balance=1.05, unique=True, **where)
        figures = dvq.evaluate(path, model, queries=np.ones((2, 32)), **where).models
        results.append((model.fingerprint, codes.tobytes(), figures))
    assert results[0] == results[1]


def test_an_index_is_the_same_after_a_worker_is_killed_while_its_lists_are_written(
    dask, quantizer, tmp_path, monkeypatch
):
    def strike(run, progress):
        if progress.stage == "write the lists" and progress.done and not killed:
            with Client(dask.address, set_as_default=False) as client:
                held = client.run(
                    lambda: (len(sys.modules["dvq.engine.backends.scratch"]._ITEMS), os.getpid())
                )
            killed.append(max(held.values()))
            dask.kill(killed[0][1])

    pytest.importorskip("faiss")
    monkeypatch.setattr(streams, "PIECE_BYTES", 1 << 19)
    monkeypatch.setattr(streams, "_WAITING_BYTES", 1 << 20)
    build, killed = (
        partial(dvq.index, quantizer.step["data"], factory="IVF32,PQ4x4fs,RFlat", effort="fast"),
        [],
    )
    here = build(tmp_path / "here", workers=1)
    with observing(strike), pytest.warns(dvq.DvqWarning, match="some work is done again"):
        there = build(tmp_path / "there", scheduler=dask.address)
    assert killed[0][0] > 0, "the worker held pieces of the lists"
    assert (tmp_path / "here").read_bytes() == (
        tmp_path / "there"
    ).read_bytes() and here.recall == there.recall
