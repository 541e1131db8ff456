"""Less usual forms of the inputs in test_misreads.py."""

import os
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import dvq
from tests.data.test_misreads import ROWS, here, read  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning", "ignore:.*left out as ids")
METADATA = {"year": np.arange(40) * 7 % 31, "score": np.arange(40) / 8}
FRAME = pd.DataFrame(ROWS, columns=list("abc"))
SPREAD = np.insert(ROWS, [1, 2], 0, axis=1)
SPARSE = [{"type": 0, "size": 5, "indices": [0, 2, 4], "values": row} for row in ROWS.tolist()]
DENSE = [{"type": 1, "size": None, "indices": None, "values": row} for row in ROWS.tolist()]


def table(form, cells):
    """Some cells in the column `v`, beside numeric metadata."""
    frame = pd.DataFrame(METADATA | {"v": cells})
    if form == "d.csv":
        frame.to_csv(form, index=False)
    elif form == "d.jsonl":
        frame.to_json(form, orient="records", lines=True)
    elif form == "d.parquet":
        frame.to_parquet(form, row_group_size=16)
    return frame if form == "frame" else form


@pytest.mark.parametrize("form", ["frame", "d.jsonl", "d.parquet"])
def test_spark_vectors_in_any_table(form):
    assert_array_equal(read(table(form, SPARSE)), SPREAD)
    assert_array_equal(read(table(form, DENSE)), ROWS)


def test_spark_vectors_as_they_are_printed():
    assert_array_equal(read(table("d.csv", [f"(5,[0,2,4],{row})" for row in ROWS.tolist()])), SPREAD)
    assert_array_equal(read(table("d.csv", [f"DenseVector({row})" for row in ROWS.tolist()])), ROWS)
    with pytest.raises(dvq.InputError, match="not a list of numbers"):
        read(table("frame", [SPARSE[0] | {"indices": [0, 2, -1]}] * 40))


@pytest.mark.parametrize("form", ["d.jsonl", "d.parquet"])
def test_vectors_inside_records_or_after_empty_rows(form, monkeypatch):
    monkeypatch.setattr("dvq.readers.vectors.json_lines._SAMPLED_ROWS", 8)
    assert_array_equal(read(table(form, [{"n": 1, "e": {"values": row}} for row in ROWS.tolist()])), ROWS)
    late = read(table(form, [None] * 20 + [str(row) for row in ROWS[20:].tolist()]), missing="skip")
    assert_array_equal(late, np.r_[ROWS[:20] * np.nan, ROWS[20:]])


@pytest.mark.parametrize(
    "form, cell",
    [
        ("d.csv", lambda row: " ".join(map(str, row))),
        ("d.csv", lambda row: list(map(str, row))),
        ("d.jsonl", lambda row: ";".join(map(str, row))),
        ("d.jsonl", lambda row: list(map(str, row))),
        ("d.parquet", lambda row: [row]),
        ("frame", lambda row: [row]),
    ],
)
def test_what_may_be_vectors_is_named(form, cell):
    data = table(form, list(map(cell, ROWS.tolist())))
    with pytest.warns(dvq.DvqWarning, match="give --column v"):
        assert read(data).shape == (40, 2)
    assert_array_equal(read(data, column="v"), ROWS)


@pytest.mark.parametrize(
    "name, first, line",
    [
        ("d.vec", "40 3", "{a} {b} {c}"),
        ("d.vec", "40 3", "{odd} {a} {b} {c}"),
        ("d.txt", "", "{a} #ff8800 {b} {c} # a note"),
        ("d.csv", "id,a,b,c", "{key},{a},{b},{c}"),
    ],
)
def test_text_of_the_tables_shape(name, first, line):
    words = [{"odd": ["a\x85b", "\u3000", ""][at % 3], "key": at if at % 9 else "#x"} for at in range(40)]
    lines = [line.format(a=a, b=b, c=c, **more) for (a, b, c), more in zip(ROWS, words, strict=True)]
    Path(name).write_text("\n".join([first, *lines]), encoding="utf-8")
    assert_array_equal(read(name), ROWS)


def test_a_cell_too_narrow_for_its_number_is_no_comment():
    Path("d.csv").write_text("a,b\n1,2\n3,4\n####,6\n7,8\n")
    with pytest.raises(dvq.InputError, match=r"line 4.*####"):
        read("d.csv")


def test_a_bad_cell_hides_neither_its_row_nor_its_column():
    Path("d.csv").write_text("colour,a,b\n#ff0000,#DIV/0!,2\n#00ff00,3,4\n#0000ff,5,6\n")
    with pytest.raises(dvq.InputError, match=r"line 2.*DIV"):
        read("d.csv")
    with pytest.raises(dvq.InputError, match="line 1, v holds"):
        read(table("d.jsonl", [["n/a", 1, 2], *ROWS[1:].tolist()]))


def test_other_objects_in_memory():
    masked = np.ma.masked_greater(ROWS, 22)
    with h5py.File("d.h5", "w") as file:
        file["v"] = (masked * 8).filled(-999).astype("i2")
        file["v"].attrs.update({"scale_factor": 0.125, "_FillValue": [-999], "missing_value": "none"})
        assert_array_equal(read(file["v"]), masked.filled(np.nan))
    assert_array_equal(read("d.h5", variable="/v"), masked.filled(np.nan))
    assert_array_equal(read(list(masked)), masked.filled(np.nan))
    sparse = da.from_array(ROWS, (9, 3)).map_blocks(scipy.sparse.csr_matrix)
    for data in (sparse, pd.Series(list(ROWS)), FRAME.to_records(index=False)):
        assert_array_equal(read(data), ROWS)
    model = dvq.train(ROWS, k=1)
    assert_array_equal(
        model.encode(da.from_array(masked, (9, 3), asarray=False)), -1 * masked.mask.any(axis=1)
    )
    weights = np.ma.masked_equal(np.r_[9e9, np.ones(39)], 9e9)
    assert_allclose(dvq.train(ROWS, k=1, weights=weights).codebook[0], ROWS[1:].mean(axis=0))


def test_numbered_columns_and_starts_are_matched_by_name():
    numbered = pd.DataFrame(ROWS)
    model = dvq.train(numbered[[1, 2, 0]], k=4, init=ROWS[:4, [1, 2, 0]])
    assert_array_equal(dvq.assign(numbered, model), dvq.assign(ROWS[:, [1, 2, 0]], model))
    with pytest.warns(dvq.DvqWarning, match="2, 1, 0 are taken in that order"):
        dvq.assign(numbered[[2, 1, 0]], ROWS[:4])
    model = dvq.train(FRAME, "m.zarr", k=9, tol=0)
    for init in (model, "m.zarr", pd.DataFrame(model.codebook, columns=list("abc"))):
        again = dvq.train(FRAME[list("bca")], k=9, init=init, max_iter=1, tol=0)
        assert_allclose(again.codebook, model.codebook[:, [1, 2, 0]])


def test_a_pattern_gives_what_the_folder_would():
    for name in ("u/a.parquet", "u/_temporary/b.parquet", "v/000000_0"):
        os.makedirs(os.path.dirname(name), exist_ok=True)
        FRAME.to_parquet(name)
    for data in ("u/**/*.parquet", "v"):
        assert_array_equal(read(data), ROWS)


def test_a_named_index_is_the_id():
    frame = FRAME.set_axis(pd.RangeIndex(100, 180, 2, name="doc"))
    frame.to_parquet("d.parquet")
    for data in (frame, dd.from_pandas(frame, 3), "d.parquet"):
        dvq.assign(data, ROWS, "l.parquet", overwrite=True)
        assert pq.read_table("l.parquet") == pa.table(
            {"doc": frame.index, "label": np.arange(40, dtype="i4")}
        )


def test_labels_in_an_unknown_kind_of_file():
    with pytest.warns(dvq.DvqWarning, match="will be a zarr folder"):
        dvq.assign(ROWS, ROWS, "l.json")


@pytest.mark.parametrize("name", ["source.npy", "source.csv", "source.parquet", "source.zarr", "source.png"])
def test_a_location_is_resolved_once(name, monkeypatch):
    np.save("source.npy", ROWS)
    FRAME.assign(w=2).to_csv("source.csv", index=False)
    FRAME.to_parquet("source.parquet")
    zarr.create_array("source.zarr", data=ROWS)
    Image.fromarray(np.eye(8, dtype="u1")).save("source.png")
    seen, expand = [], os.path.expanduser  # which `resolve` calls, under whatever name it was imported
    monkeypatch.setattr(os.path, "expanduser", lambda path: seen.append(str(path)) or expand(path))
    dvq.train(name, "m.zarr", k=2, weights="w" if name == "source.csv" else None)
    assert [path for path in seen if "source." in path] == [name]
