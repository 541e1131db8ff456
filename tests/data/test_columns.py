"""Any columns of a table, for a worker; and the account of what is left out."""

import json
import pickle
import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import dvq
from dvq.engine.arrays import open_data
from dvq.readers.account import Account, LeftOut, merged
from dvq.readers.whole_rows import Columns

ROWS = np.random.default_rng(0).normal(size=(30, 8))
FRAME = pd.DataFrame(
    {"id": [f"{at:03}" for at in range(30)], "note": [f'a, "{at}"' for at in range(30)], "emb": ROWS.tolist()}
)
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, index=False, row_group_size=4),
    "arrow": lambda frame, path: frame.reset_index(drop=True).to_feather(path, chunksize=4),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: path.write_text("\n".join(map(json.dumps, frame.to_dict("records")))),
}


@pytest.mark.parametrize("kind", [*WRITERS, "pandas", "pyarrow", "dask"])
def test_columns_line_up_with_the_vectors(kind, tmp_path):
    if kind in WRITERS:
        for at in (0, 10, 20):
            WRITERS[kind](FRAME[at : at + 10], tmp_path / f"{at:02}.{kind}")
    with dask.config.set({"dataframe.convert-string": False}):
        held = {"pandas": FRAME, "pyarrow": pa.table(FRAME), "dask": dd.from_pandas(FRAME, npartitions=3)}
    source = open_data(held.get(kind, tmp_path))
    for names in (None, ["note"]):
        columns = Columns(source, names)
        table = pickle.loads(pickle.dumps(columns.reader(7, 23)))()
        assert table.schema == columns.schema
        assert table.to_pydict() == FRAME[7:23][names or FRAME.columns].to_dict("list")
    assert_array_equal(source.read(7, 23), ROWS[7:23])
    with pytest.raises(dvq.InputError, match="no column year; it has id, note, emb"):
        Columns(source, ["year"])


def test_parts_get_one_schema(tmp_path):
    pq.write_table(pa.table({"n": pa.array([1], "int32"), "emb": [[0.5]]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"emb": [[1.5]], "n": [1 << 40], "new": ["x"]}), tmp_path / "b.parquet")
    columns = Columns(open_data(tmp_path))
    assert columns.reader(0, 1)().schema == columns.reader(1, 2)().schema
    assert columns.reader(0, 2)().to_pydict() == {
        "n": [1, 1 << 40],
        "emb": [[0.5], [1.5]],
        "new": [None, "x"],
    }


def test_a_field_that_comes_late_in_json_lines_is_a_column(tmp_path):
    records = [{"emb": [0.5, 1.5], "price": 1, "mixed": 1} for _ in range(999)]
    records[700] |= {"price": 1.5, "rare": "x", "mixed": "y"}
    (path := tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, records)))
    table = Columns(open_data(path), ["price", "mixed", "rare"]).reader(699, 701)()
    assert table.to_pydict() == {"price": [1, 1.5], "mixed": ["1", "y"], "rare": [None, "x"]}


def test_rows_that_do_not_add_up_are_refused():
    left = merged(LeftOut.unnamed("row", "deleted", 2) * 2 + LeftOut.named("column", "of text", ["a"]) * 2)
    assert [each.count for each in Account(10, 6, left).left_out] == [4, 1]
    with pytest.raises(dvq.InputError, match="has 11 rows, but 6 would be used and 4 left out"):
        Account(11, 6, left)


def test_a_npy_file_needs_no_heavy_library(tmp_path):
    np.save(tmp_path / "x.npy", ROWS)
    code = (
        "import sys; from dvq.readers.sources import open_source; s = open_source(sys.argv[1]); "
        "s.read(0, 5), s.fingerprint; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "x.npy"], text=True).split()
    assert not {"zarr", "PIL", "pandas", "dask", "xarray", "pyarrow", "fsspec", "filelock"} & set(loaded)
