"""Delta, Iceberg and Hudi tables: only live rows are read."""

import json
import shutil
import struct
import sys
import uuid
import zlib
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import dvq
from dvq.readers.sources import open_source


def table(ids, sites=("a", "b c/%", None)):
    ids = list(ids)
    return pa.table(
        {"id": ids, "site": [sites[at % len(sites)] for at in ids], "emb": [[at + 0.5, -at] for at in ids]}
    )


def read(data):
    """The ids of the rows, each of which must have its own vector."""
    source = open_source(data)
    ids, rows = source.ids(0, source.shape[0]), source.read(0, source.shape[0])
    assert rows.tolist() == [[at + 0.5, -at] for at in ids["id"]]
    return sorted(ids["id"])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (folder := tmp_path / "a b#é").mkdir()
    monkeypatch.chdir(folder)


def write(data, **options):
    write_deltalake(Path("t").absolute().as_uri(), data, **options)
    return DeltaTable(Path("t").absolute().as_uri())


def commit(number, *actions):
    Path(f"t/_delta_log/{number:020}.json").write_text("\n".join(map(json.dumps, actions)))


def protocol(*features, version=3):
    lists = {"readerFeatures": features, "writerFeatures": features}
    return {"protocol": {"minReaderVersion": version, "minWriterVersion": 7, **lists}}


def test_deleted_rows_stay_deleted_however_the_table_is_named():
    write(table(range(12)), partition_by="site", configuration={"delta.enableChangeDataFeed": "true"}).delete(
        "id IN (3, 4)"
    )
    live = [at for at in range(12) if at not in (3, 4)]
    for data in ("t", "t/*", "t/**", "t/*/*.parquet", "t/**/*.parquet", list(Path("t").rglob("*.parquet"))):
        assert read(data) == live
    assert read("t/site=a") == read("t/site=a/*.parquet") == [0, 6, 9]
    stale = next(path for path in Path("t/site=a").iterdir() if pq.read_metadata(path).num_rows == 4)
    for data in ("t/_change_data", "t/_change_data/**/*.parquet", f"{stale}*"):
        with pytest.raises(dvq.InputError, match="outside the table's live version"):
            read(data)
    with pytest.warns(dvq.DvqWarning, match="may have deleted its rows"):
        assert read(stale) == [0, 3, 6, 9]
    with pytest.raises(dvq.InputError, match=r"Delta table within .*name the table's own folder"):
        read(".")


@pytest.mark.parametrize("seed", range(2))
def test_any_history_reads_as_deltalake_reads_it(seed):
    random, by = np.random.default_rng(seed), ["site"] if seed % 2 else None
    for step in range(5):
        rows = table(range(10 * step, 10 * step + 10))
        rows = rows.append_column("note", pa.array(["new"] * 10)) if step == 3 else rows
        delta = write(rows, partition_by=by, mode="append", schema_mode="merge")
        match random.integers(3):
            case 0:
                delta.delete(f"id % 7 = {random.integers(7)}")
            case 1:
                delta.optimize.compact()
            case 2:
                delta.create_checkpoint()
                for old in range(delta.version()):
                    Path(f"t/_delta_log/{old:020}.json").unlink(missing_ok=True)
    shutil.copytree("t", plain := "../plain")
    shutil.copytree("t", "../a%20b")
    expected = DeltaTable(plain).to_pyarrow_table().sort_by("id")
    fsspec.filesystem("memory").put(plain, far := f"memory://{uuid.uuid4().hex}", recursive=True)
    for data in ("t", "../a%20b", far):
        assert read(data) == expected["id"].to_pylist()
        source = open_source(data)
        found = source.table(0, source.shape[0], source.table_schema()).sort_by("id")
        assert found.to_pydict() == expected.to_pydict()


def z85(data):
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(data) // 4}I", data)
    return "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def test_deletion_vectors():
    write(table(range(20), ["a b"]), partition_by="site")
    lines = Path(f"t/_delta_log/{0:020}.json").read_text().splitlines()
    (add,) = [action["add"] for action in map(json.loads, lines) if "add" in action]
    (part,) = Path("t").rglob("*.parquet")
    pq.write_table(pq.ParquetFile(part).read(), part, row_group_size=4)
    gone, name = [0, 4, 5, 6, 7, 13], uuid.UUID(int=1)
    # One 64-bit roaring bitmap, of one container that is a plain list.
    bitmap = struct.pack("<iqiiiHHi6H", 1681511377, 1, 0, 12346, 1, 0, len(gone) - 1, 16, *gone)
    framed = b"\1" + struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    Path(f"t/deletion_vector_{name}.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": z85(name.bytes), "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(gone)}
    commit(1, protocol("deletionVectors"))
    before = open_source("t").fingerprint
    commit(
        2, {"remove": {"path": add["path"], "dataChange": True}}, {"add": add | {"deletionVector": vector}}
    )
    live, source = [at for at in range(20) if at not in gone], open_source("t")
    shutil.copytree("t", "../plain")
    fsspec.filesystem("memory").put("../plain", far := f"memory://{uuid.uuid4().hex}", recursive=True)
    assert read("t") == read(part) == read(far) == live and source.fingerprint != before
    assert [-source.read(at, at + 1)[0, 1] for at in range(14)] == live
    assert (source.account().stored, source.account().used) == (20, 14)
    assert "6 rows deleted from the table" in dvq.info("t")["read"]


@pytest.mark.parametrize(
    "action, cause",
    [(protocol("notInventedYet"), "notInventedYet"), (protocol(version=9), "Delta table that")],
)
def test_a_protocol_that_dvq_does_not_know_is_refused(action, cause):
    write(table(range(4)))
    commit(1, action)
    for data in ("t", "t/*.parquet"):
        with pytest.raises(dvq.InputError, match=cause):
            read(data)


def test_a_lost_file_and_a_missing_library_are_named(monkeypatch):
    write(table(range(4)), partition_by="site")
    shutil.rmtree("t/site=a")
    with pytest.raises(dvq.InputError, match="not in its folder, site=a/"):
        read("t")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(dvq.InputError, match=r"pip install 'dvq\[parquet\]'"):
        read("t")


@pytest.mark.parametrize(
    "mark, kind", [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/1.commit", "Hudi")]
)
@pytest.mark.parametrize("data", [".", "t", "t/data", "t/data/day=1", "t/data/*/*.parquet"])
def test_other_logged_tables_are_refused(mark, kind, data):
    Path("t/data/day=1").mkdir(parents=True)
    pq.write_table(table(range(4)), "t/data/day=1/0.parquet")
    assert read(data) == [0, 1, 2, 3]
    Path("t", mark).parent.mkdir()
    Path("t", mark).write_text("{}")
    with pytest.raises(dvq.InputError, match=f"{kind} table .*export it as plain Parquet"):
        read(data)
