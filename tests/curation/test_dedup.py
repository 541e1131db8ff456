"""Duplicates, against a comparison of all pairs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import dvq
from dvq.curation.duplicates import cells, compare
from tests.cluster.processes import cli


@pytest.fixture(autouse=True)
def several_cells(monkeypatch):
    monkeypatch.setattr(cells, "_FEW_PAIRS", 1000)


def planted(n=3000, d=24, seed=0):
    """A third of the rows lie near others, on both sides of a cosine of 0.95, and some are copies."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(30, d))[random.integers(30, size=n)] + random.normal(size=(n, d))
    noise = random.uniform(-0.1, 0.6, (n // 3, 1)).clip(0) * random.normal(size=(n // 3, d))
    rows[: n // 3] = rows[random.integers(n // 3, n, n // 3)] + noise
    return random.permutation(rows).astype(np.float32)


def check(table, rows, earlier, measure, threshold):
    """No row is dropped wrongly. Returns the recall."""
    scores = 1 - cdist(rows, earlier, "cosine") if measure == "cosine" else cdist(rows, earlier)
    alike = scores >= threshold if measure == "cosine" else scores <= threshold
    alike = np.tril(alike, -1) if earlier is rows else alike
    dropped = np.flatnonzero(~table.keep)
    named = table.duplicate_of[dropped].to_numpy(int)
    assert alike[dropped, named].all() and table.duplicate_of.isna().equals(table.keep)
    np.testing.assert_allclose(table.similarity[dropped], scores[dropped, named], atol=1e-12)
    assert 100 < alike.any(axis=1).sum() < len(rows)
    return len(dropped) / alike.any(axis=1).sum()


@pytest.mark.parametrize(
    ("measure", "threshold", "offset"),
    [("cosine", 0.95, 0), ("cosine", 0.75, 0), ("l2", 2, 1e4), ("l2", 0, 0)],
)
def test_nearly_all_duplicates_and_no_others_on_any_workers(measure, threshold, offset):
    rows = planted() + np.float32(offset)
    table = dvq.dedup(rows, threshold=threshold, measure=measure, workers=1)
    assert list(table) == ["row", "keep", "duplicate_of", "similarity"]
    recall = check(table, rows, rows, measure, threshold)
    assert recall >= 0.99 and table.attrs["recall"] == pytest.approx(recall, abs=0.01)
    pd.testing.assert_frame_equal(dvq.dedup(rows, threshold=threshold, measure=measure, workers=3), table)


def test_a_low_recall_is_estimated_and_warned_of(monkeypatch):
    monkeypatch.setattr(cells, "_TARGET_RECALL", 0.1)
    with pytest.warns(dvq.DvqWarning, match="only about"):
        table = dvq.dedup(rows := planted(), threshold=0.9)
    recall = check(table, rows, rows, "cosine", 0.9)
    assert recall - 0.15 < table.attrs["recall"] < recall + 0.02 < 1


def test_against_compares_only_with_the_other_rows():
    rows, other = np.split(planted(), [2000])
    assert check(dvq.dedup(rows, against=other.astype("f8")), rows, other, "cosine", 0.95) >= 0.99


@pytest.mark.filterwarnings("ignore:.*left out as ids")
def test_against_matches_columns_by_name_and_gives_the_other_tables_ids():
    data = pd.DataFrame({"id": [1, 2], "a": [1.0, 0], "b": [0, 1.0]})
    other = pd.DataFrame({"b": [0.0], "a": [1.0], "id": ["x"]})
    table = dvq.dedup(data, against=other)
    assert table.keep.tolist() == [False, True] and table.duplicate_of[0] == "x"
    lists = [pd.DataFrame({name: list(np.eye(2))}) for name in ("embedding", "vector")]
    assert not dvq.dedup(lists[0], against=lists[1]).keep.any()


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_crowd_of_copies_is_not_quadratic(noise, monkeypatch):
    pairs, decide = [], compare.Comparison._decide
    monkeypatch.setattr(compare.Comparison, "_decide", lambda *x: (pairs.append(x[3].size), decide(*x)))
    rows = np.random.default_rng(0).normal(1, noise, (12_000, 8)).astype(np.float32)
    table = dvq.dedup(rows)
    assert table.keep.sum() == 1 and (table.duplicate_of[1:] == 0).all()
    assert sum(pairs) < 400 * len(rows)


def test_copies_meet_a_threshold_of_one_and_zeros_and_gaps_are_kept():
    rows = np.tile(np.random.default_rng(0).normal(size=(300, 7)), (2, 1))
    rows[[5, 305]], rows[[6, 306]] = 0, np.nan
    with pytest.warns(dvq.DvqWarning, match="2 rows of zeros"):
        table = dvq.dedup(rows, threshold=1, missing="skip")
    assert np.flatnonzero(table.keep).tolist() == [*range(300), 305, 306]
    assert set(table.similarity.dropna()) == {1}


@pytest.mark.parametrize("ids", [2**62 + np.arange(600), [f"doc {at}" for at in range(600)]])
def test_the_earlier_row_is_named_by_its_exact_id(ids):
    rows = np.random.default_rng(0).normal(size=(300, 32)).astype("f4")
    rows = np.concatenate([rows, rows[::-1]])
    rows[1] = rows[598] = rows[0]
    frame, _ = pd.DataFrame({"id": ids, "embedding": list(rows)}), Path("data").mkdir()
    frame[:250].to_parquet("data/a.parquet", index=False)
    frame[250:].to_parquet("data/b.parquet", index=False)
    assert "301 of 600 rows dropped" in cli("dedup", "data", "-o", "d.parquet").output
    table = pd.read_parquet("d.parquet")
    assert table.id.tolist() == list(ids)
    assert table.duplicate_of.dropna().tolist() == [ids[at] for at in (0, *range(299, 1, -1), 0, 0)]
    dvq.dedup("data", "d.csv")
    assert pd.read_csv("d.csv", dtype=str).duplicate_of[300] == str(ids[299])


def test_the_keys_of_partitions_come_beside_the_id():
    for site, row in ("a", 7), ("b", 8):
        Path(f"data/site={site}").mkdir(parents=True)
        pd.DataFrame({"id": [row], "embedding": [[1.0, 2]]}).to_parquet(f"data/site={site}/part.parquet")
    last = dvq.dedup("data").iloc[-1]
    assert (last.id, last.site, last.duplicate_of, last.duplicate_of_site) == (8, "b", 7, "a")


def test_rows_with_no_ids_are_named_by_number_and_by_file():
    Path("data").mkdir()
    np.save("data/a.npy", np.eye(3)[:2])
    np.save("data/b.npy", np.eye(3)[[2, 2]])
    last = dvq.dedup("data").iloc[-1]
    assert (last.duplicate_of, last.duplicate_of_file[-5:], last.duplicate_of_row) == (2, "b.npy", 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"threshold": 95}, "at most 1, not 95"),
        ({"threshold": 0}, "above 0"),
        ({"measure": "l2"}, "no default"),
        ({"measure": "l2", "threshold": -1}, "at least 0"),
        ({"against": np.eye(4)}, "those of against have 4"),
        ({"output": "d.npy"}, "end its name in .parquet"),
    ],
)
def test_refusals_leave_no_output(settings, message):
    with pytest.raises(dvq.InputError, match=message):
        dvq.dedup(np.eye(3), **{"output": "d.csv"} | settings)
    assert not list(Path().iterdir())
