"""Tables in parts are what pyarrow's datasets make of them, and their ids stay exact."""

import csv
import hashlib
import json
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import dvq
from dvq.readers.reading import Reading
from dvq.readers.sources import open_source
from dvq.readers.vectors.views import end_to_end
from dvq.writers import ingestion

CENTRES = np.array([[0.0, 0], [9, 9]])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, **columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    count = len(next(iter(columns.values())))
    pq.write_table(pa.table({"emb": [[0.5, 1.5]] * count} | columns), name)


def labelled(data, **flags):
    """The columns of the labels, as Parquet and as CSV give them."""
    for output in ("l.parquet", "l.csv"):
        dvq.assign(data, CENTRES, output, overwrite=True, **flags)
    with open("l.csv", newline="") as file:
        names, *rows = csv.reader(file)
    return pq.read_table("l.parquet"), dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


@pytest.mark.parametrize("seed", range(12))
def test_a_dataset_reads_as_pyarrow_reads_it(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    form, width, keys = (
        pick("parquet", "parquet", "arrow"),
        pick(1, 3, 8),
        pick([], ["site"], ["site", "year"]),
    )
    for batch in range(3):  # Each is written as another program might.
        count, number = int(random.integers(1, 30)), pick(pa.float32(), pa.float64())
        lists = pick(pa.list_(number), pa.large_list(number), pa.list_(number, width))
        columns = {
            "id": pa.array(random.integers(1 << 15, size=count), pick(pa.int16(), pa.int32(), pa.int64())),
            "emb": pa.array(random.normal(size=(count, width)).tolist(), lists),
            "site": pa.array([pick("a", "b c", "d/é=%", None) for _ in range(count)], pa.string()),
            "year": pa.array(random.integers(2020, 2022, count), pa.int32()),
        } | pick({}, {"note": ["x"] * count}, {"note": pa.nulls(count)})
        ds.write_dataset(
            pa.table({name: columns[name] for name in random.permutation(list(columns))}),
            "t",
            format=form,
            basename_template=f"{batch}-{{i}}.{form}",
            partitioning=keys or None,
            partitioning_flavor="hive" if keys else None,
            max_rows_per_group=pick(2, 7, 100),
            existing_data_behavior="overwrite_or_ignore",
        )
    found = ds.dataset("t", format=form, partitioning="hive")
    schemas = [found.schema, *(each.physical_schema for each in found.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    expected = ds.dataset("t", schema, form, partitioning="hive").to_table()
    source = open_source("t")
    assert source.account().stored == len(expected) and source.id_columns == ("id", *keys)
    for start, stop in [
        (0, len(expected)),
        *np.sort(random.integers(len(expected), size=(4, 2))) + np.arange(2),
    ]:
        part, rows = source.part(start, stop), expected[start:stop]
        assert_array_equal(part.read(start, stop), rows["emb"].to_pylist())
        assert part.table(start, stop, source.table_schema()).to_pydict() == rows.to_pydict()
        assert pa.table(part.ids(start, stop)).to_pydict() == rows.select(["id", *keys]).to_pydict()


@pytest.mark.parametrize(
    "first, second, joined",
    [
        (pa.array([1, -2], "int32"), pa.array([2**60 + 1]), pa.int64()),
        (pa.array([2**60 + 1, None]), pa.array([2**63 + 1], "uint64"), pa.uint64()),
        (pa.array([-(2**60) - 1]), pa.array([2**62 + 1], "uint64"), pa.int64()),
        (pa.array([-1]), pa.array([2**64 - 1], "uint64"), pa.decimal128(20, 0)),
        (pa.nulls(2), pa.array([2**60 + 1]), pa.int64()),
        (pa.array(["a"]).dictionary_encode(), pa.array(["b"], pa.large_string()), pa.large_string()),
    ],
)
def test_ids_of_several_types_are_joined_exactly(first, second, joined):
    write("t/0.parquet", id=first)
    write("t/1.parquet", id=second)
    (table, text), ids = labelled("t"), first.to_pylist() + second.to_pylist()
    assert table["id"].to_pylist() == ids and table["id"].type == joined
    assert text["id"] == ["" if each is None else str(each) for each in ids]


def test_ids_of_a_table_in_memory_are_exact():
    ids = [None, 2**60 + 1]
    table, text = labelled(pa.table({"id": ids, "emb": CENTRES.tolist()}))
    assert table["id"].to_pylist() == ids and text["id"] == ["", str(ids[1])]


@pytest.mark.parametrize("in_memory", [False, True])
def test_uuids_and_bytes_are_written_as_text(in_memory):
    ids = [uuid.UUID(int=7), uuid.UUID(bytes=b"sixteen letters."), None]
    digests = [hashlib.sha1(bytes(at)).digest() for at in range(3)]
    write(
        "t.parquet",
        id=pa.array([each and each.bytes for each in ids], pa.uuid()),
        hash_id=pa.array(digests, pa.binary(20)),
        name_id=[b"plain", b"\xff\0", None],
    )
    table, text = labelled(pq.read_table("t.parquet") if in_memory else "t.parquet")
    assert table["id"].to_pylist() == ids and text["id"] == [str(ids[0]), str(ids[1]), ""]
    assert text["hash_id"] == [each.hex() for each in digests] and text["name_id"] == ["plain", "ff00", ""]


@pytest.mark.parametrize("form", ["parquet", "csv", "jsonl"])
@pytest.mark.parametrize("data", ["t", "t/*/*/*", ["t/site=a", "t/site=b"]])
def test_keys_tell_rows_apart_and_are_no_components(form, data):
    frame = pd.DataFrame({"id": [1, 2], "x": [0.5, 9], "y": [0.5, 9]})
    for site in "ab":
        (path := Path(f"t/site={site}/year=2020/part.{form}")).parent.mkdir(parents=True)
        options = {"orient": "records", "lines": True} if form == "jsonl" else {"index": False}
        getattr(frame, f"to_{form.removesuffix('l')}")(path, **options)
    with pytest.warns(dvq.DvqWarning, match="left out as ids"):
        table, text = labelled(data)
        assert labelled(data, id=["site", "id"])[0].column_names == ["site", "id", "label"]
    assert text == {"id": [*"1212"], "site": [*"aabb"], "year": ["2020"] * 4, "label": [*"0101"]}
    assert table["year"].type == pa.int32()
    if form == "parquet":
        assert open_source(data, reading=Reading.of(["year", "x"])).read(0, 1).tolist() == [[2020, 0.5]]


@pytest.mark.parametrize("gap", [{"id": [1], "emb": pa.nulls(1)}, {"id": [1]}])
def test_a_part_without_vectors_has_missing_values(gap):
    write("t/1.parquet", id=[2])
    pq.write_table(pa.table(gap), "t/0.parquet")
    with pytest.raises(dvq.InputError, match=r"0\.parquet.*--missing skip"):
        dvq.assign("t", CENTRES, column="emb")
    assert dvq.assign("t", CENTRES, column="emb", missing="skip").tolist() == [-1, 0]


def test_an_estimator_drops_no_column_of_a_frame():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 4)), columns=[0, 1, 2, "age"])
    model = dvq.LBG(1).fit(frame)
    np.testing.assert_allclose(model.cluster_centers_[0], frame.mean())
    assert_array_equal(model.transform(frame[["age", 2, 1, 0]]), model.transform(frame))


@pytest.mark.parametrize("form", ["parquet", "csv", "jsonl", "frame"])
def test_a_store_keeps_the_ids(form, monkeypatch):
    monkeypatch.setattr(ingestion, "VECTOR_CHUNK_BYTES", 16)
    numbers = pd.array([None, *range(2**60, 2**60 + 19)], "Int64")
    frame = pd.DataFrame({"id": numbers, "a/b": [f"é{at:03}" for at in range(20)], "emb": [[0.5, 9]] * 20})
    frame.to_parquet("t.parquet"), frame.to_csv("t.csv", index=False)
    Path("t.jsonl").write_text("\n".join(map(json.dumps, pa.table(frame).to_pylist())))
    data = frame if form == "frame" else f"t.{form}"
    dvq.ingest(data, "s.zarr", id=["id", "a/b"], workers=2)
    dvq.ingest("s.zarr", "again.zarr")
    table, text = labelled(data, id=["id", "a/b"])
    for name in ("s.zarr", "again.zarr"):
        assert labelled(name)[0].to_pydict() == table.to_pydict() and labelled(name)[1] == text
    assert labelled("s.zarr", id="a/b")[0].column_names == ["a/b", "label"]
    dvq.ingest(frame.assign(id=range(20)), "other.zarr", id=["id", "a/b"])
    marks = [open_source(name).fingerprint for name in ("s.zarr", "again.zarr", "other.zarr")]
    assert marks[0] == marks[1] != marks[2]


def test_ids_of_no_one_type_do_not_stop_a_store():
    write("a.parquet", id=[1])
    Path("b.jsonl").write_text('{"id": "x", "emb": [0.5, 1.5]}')
    with pytest.warns(dvq.DvqWarning, match="keeps no ids.* int64 at first"):
        dvq.ingest(["a.parquet", "b.jsonl"], "s.zarr")
    assert labelled("s.zarr")[0].column_names == ["file", "row", "label"]


def test_ids_of_two_formats_are_not_rounded():
    write("a.parquet", id=pa.array([2**63 + 1], "uint64"))
    Path("b.jsonl").write_text(json.dumps({"id": -(2**60) - 1, "emb": [0.5, 1.5]}))
    assert open_source(["a.parquet", "b.jsonl"]).ids(0, 2)["id"].tolist() == [2**63 + 1, -(2**60) - 1]
    frames = [
        pd.DataFrame({"id": np.array([at], kind)}) for at, kind in [(2**60 + 1, "i8"), (2**63 + 1, "u8")]
    ]
    assert end_to_end(frames)["id"].tolist() == [2**60 + 1, 2**63 + 1]
