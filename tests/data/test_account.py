"""`dvq info` and a run account for every row, file and column."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dvq
from dvq.api.support import data_facts
from dvq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*left out as ids")
FRAME = pd.DataFrame({"id": range(5), "note": "a", "x": [0.5, None, 1, 2, 3], "y": [None, None, 1, 2, 3.5]})


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_info_names_all_that_is_left_out(form):
    Path("t").mkdir()
    for name, frame in {"0": FRAME, "1": FRAME[:0], "2": FRAME, ".3": FRAME}.items():
        getattr(frame, f"to_{form}")(f"t/{name}.{form}", index=False)
    Path("t/README.md").write_text("notes")
    facts = json.loads(CliRunner().invoke(main, "info t --missing skip --json").stdout)
    assert [facts[key] for key in ("files", "rows", "used", "components", "ids")] == [3, 10, 6, 2, ["id"]]
    assert facts["missing"] == {"rows": 4, "searched": 10, "in": {"y": 4, "x": 2}} and not facts["refused"]
    named = ["id", "note"] if form == "parquet" else ["1 (id)", "2 (note)"]
    assert [tuple(each.values()) for each in facts["left_out"]] == [
        ("row", "with missing values", 4, []),
        ("column", "named as an id", 1, named[:1]),
        ("column", "of text", 1, named[1:]),
        ("file", "with no rows", 1, [f"t/1.{form}"]),
        ("file", "with a hidden or temporary name", 1, [f"t/.3.{form}"]),
        ("file", "of no format that dvq reads", 1, ["t/README.md"]),
    ]
    assert dvq.train("t", k=1, missing="skip").settings["vectors"] == facts["used"]
    text = CliRunner().invoke(main, ["info", f"t/0.{form}", f"t/2.{form}", "--id", "note"]).stdout
    assert "4 rows: 4 in y, 2 in x" in text and "--missing skip" in text and "(note)" in text


def test_info_says_how_far_it_has_looked(monkeypatch):
    monkeypatch.setattr(data_facts, "_MOST_SEARCHED", 10)
    np.save("x.npy", np.r_[np.ones((9, 2)), [[np.inf, 0]]])
    assert "none among the first 5" in str(dvq.info("x.npy"))
    assert "row 9 of x.npy holds infinity" in dvq.info("x.npy", missing="skip")["refused"]


def test_a_run_warns_when_most_rows_are_left_out():
    with pytest.warns(dvq.DvqWarning, match="2 of 3 rows are left out.* 1 are used"):
        dvq.train(FRAME[:3], k=1, missing="skip")
