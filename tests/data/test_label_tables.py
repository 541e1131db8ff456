"""Tables of labels join with the data that they label."""

import csv
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans

import dvq
from dvq.cli import main
from dvq.datasets import partition
from dvq.engine import ordered
from dvq.writers import label_tables
from tests import oracles

ROWS = np.random.default_rng(0).normal(size=(50, 3))
CENTRES = ROWS[:4] + 0.125
SQUARES = oracles.distances(ROWS, CENTRES)
LABELS = SQUARES.argmin(axis=1)


@pytest.fixture(autouse=True)
def several_partitions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(partition, "_LEAST_VALUES", 30)
    monkeypatch.setattr(ordered, "_WAVE", 1)


def table(name):
    return pd.read_csv(name, dtype={"id": str}) if name.endswith(".csv") else pd.read_parquet(name)


@pytest.mark.filterwarnings("ignore::dvq.DvqWarning")
@pytest.mark.parametrize("output", ["l.csv", "l.parquet"])
@pytest.mark.parametrize("name", ["d.csv", "d.parquet", "d.jsonl", "frame"])
def test_ids_and_distances(name, output):
    frame = pd.DataFrame({"text": "a", "id": [f"{at:04}" for at in range(50)], "emb": ROWS.tolist()})
    frame.to_csv("d.csv", index=False)
    frame.to_parquet("d.parquet", row_group_size=20)
    frame.to_json("d.jsonl", orient="records", lines=True, double_precision=15)
    dvq.assign(frame if name == "frame" else name, CENTRES, output, distance=True, workers=2)
    found = table(output)
    assert list(found) == ["id", "label", "distance"] and found.id.tolist() == frame.id.tolist()
    assert_array_equal(found.label, LABELS)
    assert_allclose(found.distance, np.sqrt(SQUARES.min(axis=1)))


def test_ids_keep_their_type_and_can_be_chosen():
    big = pa.array([None, *range(2**60, 2**60 + 49)])
    pq.write_table(pa.table({"doc_id": big, "label": range(50), "v": ROWS.tolist()}), "d.parquet")
    dvq.assign("d.parquet", CENTRES, "l.parquet")
    assert pq.read_table("l.parquet")["doc_id"].combine_chunks() == big
    dvq.assign("d.parquet", CENTRES, "l.csv", id=["label", "doc_id"])
    assert Path("l.csv").read_text().split()[::2][:2] == [
        "input_label,doc_id,label",
        f"1,{2**60},{LABELS[1]}",
    ]


def test_without_ids_a_row_is_named_by_its_file():
    np.save("a.npy", ROWS[:20])
    np.save("b.npy", np.where(np.arange(30)[:, None] == 2, np.nan, ROWS[20:]))
    np.save("centres.npy", CENTRES)
    result = CliRunner().invoke(main, "assign a.npy b.npy -m centres.npy -o l.csv --missing skip")
    assert "Read 49 vectors of 3 components, float64; left out: 1 row with missing values" in result.stderr
    found = table("l.csv")
    assert found.iloc[22].tolist() == ["b.npy", 2, -1]
    assert_array_equal(found.label.drop(22), np.delete(LABELS, 22))


def test_no_id_is_a_formula():
    ids = ["=1+1", "@SUM(A1)", "-2+3", " +x", "\tx", "-5", 'a,"b"\nc']
    frame = pd.DataFrame({"=id": ids, "v": ROWS[:7].tolist()})
    with pytest.warns(dvq.DvqWarning, match="5 ids"):
        dvq.assign(frame, CENTRES, "l.csv", id="=id")
    with open("l.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == [f"'{each}" for each in ["=id", *ids[:5]]] + ids[5:]
    dvq.assign(frame, CENTRES, "l.parquet", id="=id")
    assert table("l.parquet")["=id"].tolist() == ids


@pytest.mark.parametrize("folder", ["", "memory://bucket/"])
def test_a_large_result_is_in_parts_and_appears_whole(monkeypatch, folder):
    monkeypatch.setattr(label_tables, "_MOST_ROWS_IN_ONE_FILE", 10)
    dvq.assign(ROWS, CENTRES, output := f"{folder}l.parquet", overwrite=True)
    with pytest.raises(dvq.InputError, match="--overwrite"):
        dvq.assign(ROWS, CENTRES, output)
    for name in (output, f"{folder}l.csv"):
        with pytest.raises(dvq.InputError, match="row 50"):
            dvq.assign(np.r_[ROWS, [[np.nan] * 3]], CENTRES, name, overwrite=True)
    assert table(output).values.tolist() == list(map(list, enumerate(LABELS)))
    assert folder or (os.listdir() == ["l.parquet"] and len(list(Path(output).glob("part-*"))) == 4)
    dvq.assign(ROWS[:3], CENTRES, output, overwrite=True)
    assert len(table(output)) == 3


def test_centres_and_estimators_are_models():
    fitted = [
        dvq.LBG(4, init=CENTRES, measure=np.array([1, 9, 1])).fit(ROWS),
        KMeans(4, random_state=0).fit(ROWS),
    ]
    for estimator in fitted:
        assert_array_equal(dvq.assign(ROWS, estimator), estimator.predict(ROWS))
    with pytest.raises(dvq.InputError, match="fit it first"):
        dvq.assign(ROWS, dvq.LBG())


def test_more_starts_are_never_worse():
    errors = [
        dvq.LBG(7, init="k-means++", effort="fast", random_state=seed).fit(ROWS).inertia_ for seed in range(3)
    ]
    assert dvq.LBG(7, init="k-means++", effort="fast", n_init=3).fit(ROWS).inertia_ == min(errors)
