"""sample, describe, split and sweep, against plain NumPy."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.metrics import silhouette_score

import dvq
from dvq.curation import folders
from tests.cluster.processes import cli

TEXT = '=1+1 <script>alert("x")</script>\x1b[2J\n{{ 7 * 7 }}'


@pytest.fixture
def frame(topics):
    """The topics as a folder of Parquet files, and their centres as a file."""
    rows, centres = topics
    frame = pd.DataFrame(
        {"id": 2**62 + np.arange(len(rows)), "text": TEXT, "label": "own", "embedding": list(rows)}
    )
    Path("data").mkdir()
    for name, part in ("a", frame[:500]), ("b", frame[500:]):
        part.to_parquet(f"data/{name}.parquet", index=False)
    np.save("centres.npy", centres)
    return frame


@pytest.mark.parametrize("n", [1, 5, 100, 1199, 1200])
@pytest.mark.parametrize("pick", ["random", "near", "far"])
def test_a_sample_is_exact_even_and_the_same_on_any_workers(topics, n, pick):
    distances, table = cdist(*topics), dvq.sample(*topics, n=n, pick=pick, workers=1)
    labels = distances.argmin(axis=1)
    assert len(table) == table.row.nunique() == n and table.row.is_monotonic_increasing
    np.testing.assert_array_equal(table.label, labels[table.row])
    taken = np.bincount(table.label, minlength=6)
    assert ((taken >= taken.max() - 1) | (taken == np.bincount(labels))).all()
    for cell in range(6 * (pick != "random")):
        rows = np.flatnonzero(labels == cell)
        ordered = rows[np.argsort(distances[rows, cell] * (1 if pick == "near" else -1))]
        assert set(table.row[table.label == cell]) == set(ordered[: taken[cell]])
    pd.testing.assert_frame_equal(dvq.sample(*topics, n=n, pick=pick, workers=3), table)


def test_a_sample_follows_its_seed_and_copies_columns(frame):
    for seed in (0, 1):
        cli(
            "sample",
            "data",
            "-m",
            "centres.npy",
            "-n",
            50,
            "-o",
            f"{seed}.parquet",
            "--seed",
            seed,
            "--show",
            "label",
        )
    first, second = pd.read_parquet("0.parquet"), pd.read_parquet("1.parquet")
    assert list(first) == ["id", "input_label", "label"] and first.id.isin(frame.id).all()
    assert len(first) == 50 and len(set(first.id) & set(second.id)) < 25


def test_a_description_has_each_cells_figures_and_central_rows(topics, frame):
    rows, centres = topics[0], np.vstack([topics[1], np.full(8, 100)])
    cells, distances = dvq.describe("data", centres, show="text", examples=3).cells, cdist(rows, centres)
    labels, gaps = distances.argmin(axis=1), cdist(centres, centres)
    assert (cells[6].size, cells[6].error, cells[6].rows) == (0, None, [])
    for cell in cells[:6]:
        own = np.flatnonzero(labels == cell.label)
        central = own[np.argsort(distances[own, cell.label])[:3]]
        assert (cell.size, cell.nearest) == (len(own), gaps[cell.label].argsort()[1])
        assert cell.error == pytest.approx(np.square(distances[own, cell.label]).mean())
        assert [(row["id"], row["text"]) for row in cell.rows] == [(frame.id[at], TEXT) for at in central]


def test_text_stays_text_on_a_terminal_in_json_and_on_the_page(frame):
    words = "describe", "data", "-m", "centres.npy", "--show", "text"
    assert "\\x1b[2J\\n" in cli(*words, "--report", "page").stdout
    assert json.loads(cli(*words, "--json").stdout)["cells"][0]["rows"][0]["text"] == TEXT
    page = Path("page/index.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "{{ 7 * 7 }}" in page
    assert page.count("<circle") == 6


@pytest.mark.parametrize(("k", "width"), [(1, 5), (2, 1), (3, 2), (20, 5)])
def test_any_codebook_has_a_map(k, width):
    rows = np.random.default_rng(0).normal(size=(60, width))
    dvq.describe(rows, rows[:k], report="page")
    page = Path("page/index.html").read_text(encoding="utf-8")
    assert page.count("<circle") == k and '"nan"' not in page


def test_a_row_of_zeros_is_not_central_under_the_cosine(topics):
    model = dvq.train(topics[0], k=1, measure="cosine")
    rows = np.vstack([np.zeros(8), topics[0][:2]])
    assert dvq.describe(rows, model).cells[0].rows[-1] == {"row": 0, "distance": None}


def test_a_split_has_all_rows_and_columns_for_any_reader(topics, frame, monkeypatch):
    monkeypatch.setattr(folders, "_FILE_BYTES", 20_000)
    assert "1,200 rows in 6 folders" in cli("split", "data", "-m", "centres.npy", "-o", "cells").output
    dvq.split("data", "centres.npy", "again", workers=3)
    files = sorted(path.relative_to("cells") for path in Path("cells").glob("*/*"))
    assert len(files) > 8 and all(pq.read_table("cells" / x) == pq.read_table("again" / x) for x in files)
    assert pd.read_parquet("cells/label=0").id.is_monotonic_increasing
    for found in (
        pd.read_parquet("cells"),
        pq.read_table("cells").to_pandas(),
        dd.read_parquet("cells").compute(),
    ):
        found = found.sort_values("id")
        assert list(found) == ["id", "text", "input_label", "embedding", "label"]
        assert found.id.tolist() == frame.id.tolist() and set(found.text) == {TEXT}
        np.testing.assert_array_equal(found.label.astype(int), cdist(*topics).argmin(axis=1))
        np.testing.assert_array_equal(np.stack(found.embedding), topics[0])


@pytest.mark.parametrize("name", ["marks.csv", "marks.parquet"])
def test_a_split_keeps_what_dedup_kept(frame, name):
    dvq.dedup("data", name, threshold=0.98)
    kept = frame.id[dvq.dedup("data", threshold=0.98).keep].tolist()
    assert dvq.split("data", output="flat", keep=name).rows == len(kept) < 1100
    assert pd.read_parquet("flat").id.tolist() == kept
    dvq.split("data", "centres.npy", "cells", keep=name)
    assert sorted(pd.read_parquet("cells").id) == kept
    for data, message in ("data/a.parquet", "the data has 500"), (frame[::-1], "not of these rows"):
        with pytest.raises(dvq.InputError, match=message):
            dvq.split(data, output="wrong", keep=name)


def test_a_cube_keeps_its_coordinates_and_its_gaps(topics):
    rows, centres = topics
    rows[3] = np.nan
    cube = xr.DataArray(
        rows.reshape(30, 40, 8), {"y": np.arange(30) / 2, "x": np.arange(40)}, ("y", "x", "band")
    )
    reading = {"features": "band", "missing": "skip"}
    dvq.split(cube, centres, "cells", **reading)
    found = pd.read_parquet("cells").sort_values(["y", "x"])
    np.testing.assert_array_equal(np.stack(found.vector), rows)
    assert found.label.tolist().index(-1) == 3
    assert len(dvq.sample(cube, centres, n=1199, **reading).query("y == 0 and x == 3")) == 0
    with pytest.raises(dvq.InputError, match="only 1,199 complete rows"):
        dvq.sample(cube, centres, n=1200, **reading)
    assert list(dvq.describe(cube, centres, **reading).cells[0].rows[0]) == ["y", "x", "distance"]
    assert {"duplicate_of_y", "duplicate_of_x"} < set(dvq.dedup(cube, **reading))


def test_a_sweep_judges_each_size_on_unseen_rows(topics, frame):
    words = "sweep", "data", "-k", "12,1,3,5", "-o", "models", "--report", "page", "--json", "--workers", 1
    results = json.loads(cli(*words).stdout)["results"]
    assert [each["k"] for each in results] == [1, 3, 5, 12] and results[0]["silhouette"] is None
    assert Path("page/index.html").read_text(encoding="utf-8").count("<img") == 3
    for each, again in zip(
        results[1:], dvq.sweep("data", k=[1, 3, 5, 12], workers=3).results[1:], strict=True
    ):
        labels, distances = dvq.assign("data", each["model"], distance=True)
        assert each["sizes"] == np.bincount(labels).tolist() and each["error"] == again.error
        assert 0.1 * each["error"] + 0.9 * each["training_error"] == pytest.approx(
            np.square(distances).mean()
        )
        assert each["silhouette"] == pytest.approx(silhouette_score(topics[0], labels), abs=1e-5)
    noise = dvq.sweep(np.random.default_rng(0).normal(size=(200, 8)), k=90).results[0]
    assert noise.error > 2 * noise.training_error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sample data -m centres.npy -n 1201 -o out.csv", "only 1,200 rows"),
        ("sample data -m centres.npy -n 0 -o out.csv", "greater than or equal to 1"),
        ("sample data -m narrow.npy -n 5 -o out.csv", "the model's have 2"),
        ("describe data -m centres.npy --show txet --report out", "no column txet"),
        ("describe centres.npy -m centres.npy --show text --report out", "no table"),
        ("describe data -m narrow.npy --report out", "the model's have 2"),
        ("split data -m narrow.npy -o out", "the model's have 2"),
        ("split data -o out", "needs a model"),
        ("split data -o out --keep data/a.parquet", "a table that dedup made"),
        ("sweep data -k 8,x -o out", "such as 8,16,32"),
        ("sweep data -k 8,1100 -o out", "more codewords (1,100)"),
    ],
)
def test_refusals_leave_no_output(frame, words, message):
    np.save("narrow.npy", np.eye(2))
    result = cli(*words.split())
    assert result.exit_code == 2 and message in result.output
    assert not list(Path().glob("*out*"))


def test_a_shown_column_is_not_taken_for_the_place_of_its_name(topics):
    rows, centres = topics
    pd.DataFrame({"embedding": list(rows), "file": "own.txt", "distance": "far"}).to_parquet("a.parquet")
    shown = {"column": "embedding", "show": ["file", "distance"]}
    table = dvq.sample("a.parquet", centres, n=1, **shown)
    assert table[["file", "input_file", "distance"]].values.tolist() == [["a.parquet", "own.txt", "far"]]
    cell = dvq.describe("a.parquet", centres, examples=10**19, report="report", **shown).cells[0]
    assert len(cell.rows) == cell.size and cell.rows[0]["input_distance"] == "far"
    assert "<bdi>own.txt</bdi> · <bdi>far</bdi>" in Path("report/index.html").read_text("utf-8")


@pytest.mark.parametrize(
    "words",
    [
        "dedup data",
        "dedup data/b.parquet --against data/a.parquet",
        "sample data/a.parquet -m centres.npy -n 1",
    ],
)
def test_a_table_never_replaces_its_data(frame, words):
    before = Path("data/a.parquet").read_bytes()
    result = cli(*words.split(), "-o", "data/a.parquet", "--overwrite")
    assert result.exit_code == 2 and "is also an input" in result.output
    assert Path("data/a.parquet").read_bytes() == before


def test_a_split_matches_an_id_that_is_called_keep():
    frame = pd.DataFrame({"keep": ["a", "b", "c"], "embedding": [[1.0, 0], [0, 1], [2, 0]]})
    dvq.dedup(frame, "duplicates.parquet", id="keep")
    assert dvq.split(frame, None, "kept", keep="duplicates.parquet", id="keep").rows == 2
    with pytest.raises(dvq.InputError, match="not of these rows in this order"):
        dvq.split(frame[::-1], None, "other", keep="duplicates.parquet", id="keep")
