"""The curating verbs on real workers give what one thread does, also when a worker dies."""

import numpy as np
import pandas as pd
import pytest

import dvq
from dvq.datasets import partition
from dvq.engine.run import observing
from dvq.quantizers.assignment import groups


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setattr(partition, "_LEAST_VALUES", 256)
    random = np.random.default_rng(0)
    rows = random.standard_normal((9000, 16), np.float32)
    rows[8000:] = rows[:1000] + random.standard_normal((1000, 16), np.float32) / 10
    frame = pd.DataFrame({"id": [f"r{at}" for at in range(9000)], "embedding": list(rows)})
    frame.to_parquet(tmp_path / "data.parquet")
    return tmp_path / "data.parquet", rows[:12]


def test_each_verb_agrees_with_one_thread(dask, data, tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "_GROUP_ROWS", 2000)
    results = []
    for name, where in ("here", {"workers": 1}), ("there", {"scheduler": dask.address}):
        dvq.dedup(data[0], marks := tmp_path / f"{name}.parquet", **where)
        dvq.split(*data, tmp_path / name, keep=marks, **where)
        tables = pd.read_parquet(marks), pd.read_parquet(tmp_path / name), dvq.sample(*data, n=99, **where)
        codes = dvq.assign(*data, balance=1.01, unique=True, **where)
        figures = dvq.describe(*data, **where), dvq.sweep(data[0], k=[2, 4], effort="fast", **where)
        results.append(
            [*(table.to_json() for table in tables), codes.tolist(), *(x.as_dict() for x in figures)]
        )
    assert results[0] == results[1]


def test_dedup_outlives_a_worker_that_held_its_rows(dask, data):
    def strike(_, progress):
        if (progress.stage, progress.done) == ("compare", progress.total) and len(dask.workers) == 2:
            dask.kill(dask.workers[0].pid)

    with pytest.warns(dvq.DvqWarning, match="done again"), observing(strike):
        table = dvq.dedup(data[0], scheduler=dask.address)
    pd.testing.assert_frame_equal(table, dvq.dedup(data[0], workers=1))
    assert not table.keep[8000:].any()
