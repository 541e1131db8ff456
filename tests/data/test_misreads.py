"""Data as other tools write it is read rightly, or refused with the flag that settles it."""

import functools
import http.server
import logging
import pickle
import sys
import threading
import tracemalloc
from itertools import pairwise

import dask.array as da
import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import dvq
from dvq.engine.arrays import open_data
from dvq.readers.reading import Reading
from dvq.readers.vectors import lines

pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning")
ROWS = np.random.default_rng(0).integers(-99, 99, (40, 3)) / 4 + 0.125
WORDS = [
    "#",
    "%",
    "id",
    "//",
    '"',
    "c#",
    ",",
    "\u00a0",
    ". . .",
    "2000",
    "nan",
    '"',
    *"abcdefghijklmnopqrstuvwxyzé",
    "total",
]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def opened(data, **flags):
    return open_data(data, reading=Reading.of(**flags))


def read(data, **flags):
    """All the rows, by way of the pickled parts that workers get."""
    source = opened(data, **flags)
    cuts = [0, source.shape[0] // 3, source.shape[0]]
    parts = [pickle.loads(pickle.dumps(source.part(a, b))).read(a, b) for a, b in pairwise(cuts)]
    return np.concatenate(parts)


def lines_of(names, delimiter):
    return "".join(
        delimiter.join([name, *map(str, row)]) + "\n" for name, row in zip(names, ROWS, strict=True)
    )


@pytest.mark.parametrize(
    "name, first", [("glove.txt", ""), ("w2v.txt", "40 3\n"), ("fasttext.vec", "40 3\n")]
)
@pytest.mark.parametrize("start", [0, 2])
def test_any_word_has_a_vector(here, name, first, start):
    words = WORDS[start:] + WORDS[:start]
    (here / name).write_text(first + lines_of(words, " "), "utf-8")
    assert_array_equal(read(name), ROWS)
    assert opened(name).ids(0, 40)["word"].tolist() == words


@pytest.mark.parametrize("header", ["", "colour,r,g,b\n", "Survey 2024\ncolour,r,g,b\n", "# made by hand\n"])
@pytest.mark.parametrize("form", ["#ff88{:02x}", "#1234{:02}", "%tag{}", "//host/{}"])
def test_a_line_with_the_tables_shape_is_data(here, header, form):
    (here / "t.csv").write_text(header + lines_of(map(form.format, range(40)), ",") + "# the end, 2024\n")
    with pytest.warns(dvq.DvqWarning, match="column 1"):
        assert_array_equal(read("t.csv"), ROWS)


def test_a_row_that_was_commented_out_is_no_data(here):
    (here / "t.csv").write_text("1.5,2,3\n#4.5,5,6\n# 7,8,9\n%1,1,1\n2,2,2\n")
    assert read("t.csv").tolist() == [[1.5, 2, 3], [2, 2, 2]]
    assert "3 lines of comments" in dvq.info("t.csv")["read"]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_zarr_is_in_physical_units_and_masked(zarr_format):
    packed = (ROWS * 8).astype("i2")
    packed[5, 1] = -9999
    attrs = {"scale_factor": 0.01, "add_offset": 273, "_FillValue": -9999}
    array = zarr.create_array("p.zarr", data=packed, chunks=(7, 2), attributes=attrs, zarr_format=zarr_format)
    for data in ("p.zarr", array):
        assert_allclose(read(data), np.where(packed == -9999, np.nan, packed * 0.01 + 273))
    assert "39 vectors" in dvq.info("p.zarr")["read"]


def test_zarrs_default_fill_value_masks_no_vector():
    zarr.create_array(
        "z.zarr", data=np.eye(3, dtype="u1"), zarr_format=2, attributes={"_ARRAY_DIMENSIONS": ["a", "b"]}
    )
    assert_array_equal(read("z.zarr"), np.eye(3))


def masked():
    return np.ma.masked_equal(
        np.where(np.arange(40)[:, None] % 10 == 3, [1, -9999, 1], ROWS * 8).astype("i2"), -9999
    )


@pytest.mark.parametrize(
    "kind", [np.ma.asarray, lambda rows: da.from_array(rows, chunks=(7, 2), asarray=False)]
)
def test_masked_rows_are_left_out_and_counted(kind, caplog):
    data, good = kind(masked()), np.arange(40) % 10 != 3
    with caplog.at_level(logging.INFO, "dvq"):
        model = dvq.train(data, k=1)
    assert caplog.messages == [
        "Read 36 vectors of 3 components, float32; left out: 4 rows with masked values"
    ]
    assert_allclose(model.codebook[0], ROWS[good].mean(axis=0) * 8)
    for labels in (dvq.assign(data, model), dvq.LBG(1).fit(data).labels_):
        assert_array_equal(labels, good - 1)
    with pytest.raises(dvq.InputError, match="row 3 holds NaN"):
        dvq.train(data, k=1, missing="refuse")


def save(frame, name):
    if name.endswith(".csv"):
        frame.to_csv(name, index=False)
    elif name.endswith(".jsonl"):
        frame.to_json(name, orient="records", lines=True)
    elif name.endswith(".arrow"):
        table = pa.Table.from_pandas(frame)
        with pa.ipc.new_stream(name, table.schema) as writer:
            writer.write_table(table, 7)
    elif name.endswith(".feather"):
        pyarrow.feather.write_feather(frame, name, chunksize=7)
    elif name.endswith(".parquet"):
        frame.to_parquet(name, row_group_size=7)
    else:
        import dask.dataframe as dd

        with dask_objects():
            return dd.from_pandas(frame, npartitions=3) if name == "dask" else frame
    return name


def dask_objects():
    import dask

    return dask.config.set({"dataframe.convert-string": False})


TABLES = ["t.csv", "t.jsonl", "t.arrow", "t.feather", "t.parquet", "pandas", "dask"]


@pytest.mark.parametrize("name", TABLES)
def test_columns_are_matched_by_name(name):
    frame = pd.DataFrame(ROWS, columns=["a", "b", "c"])
    model = dvq.train(save(frame, name), k=4)
    expected = dvq.assign(ROWS, model)
    assert model.settings["columns"] == ["a", "b", "c"]
    assert_array_equal(dvq.assign(save(frame[["c", "a", "b"]].assign(more=1.5), name), model), expected)
    with pytest.raises(dvq.InputError, match=r"has no c; --column"):
        dvq.assign(save(frame.rename(columns={"c": "d"}), name), model)
    with pytest.warns(dvq.DvqWarning, match="x, y, z stand for them"):
        assert_array_equal(dvq.assign(save(frame.set_axis(list("xyz"), axis=1), name), model), expected)


@pytest.mark.parametrize("name", ["pandas", "dask"])
def test_the_estimator_matches_columns_by_name(name):
    frame = pd.DataFrame(ROWS, columns=["a", "b", "id"]).assign(flag=ROWS[:, 0] > 0)
    model = dvq.LBG(4).fit(save(frame, name))
    assert model.feature_names_in_.tolist() == ["a", "b", "id", "flag"]
    turned = save(frame[["flag", "id", "b", "a"]], name)
    assert_array_equal(model.predict(turned), model.labels_)
    assert_array_equal(dvq.assign(turned, model), model.labels_)


@pytest.mark.parametrize("name", TABLES)
def test_a_column_of_vectors_wins_over_metadata(name):
    frame = pd.DataFrame({"year": 2020, "text": 'a, "b"\nc', "emb": ROWS.tolist(), "score": 0.5})
    assert_array_equal(read(data := save(frame, name)), ROWS)
    assert any("year" in name for each in opened(data).left_out for name in each.names)
    data = save(frame.assign(other=(-ROWS).tolist(), ok=ROWS[:, 0] > 0), name)
    with pytest.raises(dvq.InputError, match=r"several columns of vectors .*emb.*other.*--column"):
        read(data)
    assert_array_equal(read(data, column="other"), -ROWS)
    assert_array_equal(read(data, column=["ok", "emb"]), np.c_[ROWS[:, 0] > 0, ROWS])
    with pytest.raises(dvq.InputError, match="no column emv"):
        read(data, column="emv")


@pytest.mark.parametrize(
    "form", [str, repr, lambda row: str(list(row)), lambda row: "{" + ",".join(map(str, row)) + "}"]
)
@pytest.mark.parametrize("delimiter", ",\t;")
def test_vectors_as_they_are_printed(form, delimiter):
    wide = np.tile(ROWS, 12)  # NumPy prints it on several lines
    pd.DataFrame({"emb": map(form, wide), "year": 2020}).to_csv("t.csv", sep=delimiter)
    assert_array_equal(read("t.csv"), wide)


def test_a_vector_that_numpy_cut_short_is_refused():
    pd.DataFrame({"n": [1, 2], "emb": [np.ones(2000)] * 2}).to_csv("t.csv")
    with pytest.raises(dvq.InputError, match=r"printed with '\.\.\.'"):
        read("t.csv")


def test_spark_vectors_dense_and_sparse():
    rows = np.where(ROWS > 0, ROWS, 0)
    dense = [{"type": 1, "size": None, "indices": None, "values": list(row)} for row in rows]
    sparse = [
        {"type": 0, "size": 3, "indices": list(row.nonzero()[0]), "values": list(row[row > 0])}
        for row in rows
    ]
    vectors = [(sparse, dense)[at % 3 == 1][at] for at in range(40)]
    pq.write_table(pa.table({"price": [1.5] * 40, "features": vectors}), "s.parquet", row_group_size=9)
    assert_array_equal(read("s.parquet"), rows)
    pq.write_table(pa.table({"features": [*vectors[:5], None, *vectors[6:]]}), "s.parquet")
    assert np.isnan(read("s.parquet", missing="skip")).any(axis=1).nonzero()[0].tolist() == [5]


@pytest.mark.parametrize("name", TABLES)
def test_missing_values_are_refused_or_skipped(name):
    frame = pd.DataFrame(ROWS, columns=["a", "b", "c"]).assign(w=1.0)
    frame.loc[0, "a"] = frame.loc[17, "c"] = np.nan
    frame.loc[[0, 17], "w"] = 0
    good, data = frame.notna().all(axis=1).to_numpy(), save(frame, name)
    with pytest.raises(dvq.InputError, match="--missing skip"):
        dvq.train(data, k=1)
    for flags in ({"missing": "skip", "column": ["a", "b", "c"]}, {"weights": "w"}):
        model = dvq.train(data, k=1, **flags)
        assert_allclose(model.codebook[0], ROWS[good].mean(axis=0))
    assert_array_equal(dvq.assign(data, model, missing="skip"), good - 1)


def test_a_row_of_no_weight_is_never_refused():
    rows, weights = ROWS.copy(), np.r_[0, 0, np.ones(38)]
    rows[0], rows[1, 1] = np.nan, np.inf
    model = dvq.LBG(1).fit(rows, sample_weight=weights)
    assert_allclose(model.cluster_centers_[0], ROWS[2:].mean(axis=0))
    assert_array_equal(model.labels_, weights - 1)


def parts(folder, **frames):
    for name, frame in frames.items():
        (path := folder / f"{name}.parquet").parent.mkdir(parents=True, exist_ok=True)
        frame.to_parquet(path)


def test_a_folder_of_parts_is_what_pyarrow_would_read(here):
    frame = pd.DataFrame(ROWS, columns=["a", "b", "c"])
    parts(
        here / "t",
        **{"p0": frame[:9], "p1": frame[:0], "y=1/p2": frame[9:], "_temporary/0/p": frame, "_x": frame},
    )
    assert_array_equal(read("t"), ROWS)
    assert "1 file with no rows; 2 other files" in dvq.info("t")["read"]
    parts(here / "t", z=frame.rename(columns={"c": "d"}))
    with pytest.raises(
        dvq.InputError, match=r"z\.parquet has the columns a, b, d, but .* has a, b, c; --column"
    ):
        read("t")
    assert read("t", column=["b", "a"]).shape == (80, 2)


def test_numbered_files_keep_their_released_order_with_a_warning(here):
    for number in range(1, 13):
        np.save(f"part.{number}.npy", [[number]])
    for data in (here, "part.*.npy", sorted(here.iterdir())):
        with pytest.warns(dvq.DvqWarning, match="--order number"):
            assert read(data)[:5, 0].tolist() == [1, 10, 11, 12, 2]
        assert read(data, order="path")[1] == 10
        assert read(data, order="number")[:, 0].tolist() == list(range(1, 13))


def test_a_file_for_each_vector(here):
    for number, row in enumerate(ROWS):
        np.save(f"{number:02}.npy", row)
    with pytest.warns(dvq.DvqWarning, match="--width 3"):
        assert read(here).shape == (120, 1)
    assert_array_equal(read(here, width=3), ROWS)
    with pytest.raises(dvq.InputError, match="no whole rows of 2"):
        read(here, width=2)


@pytest.mark.parametrize("suffix, dtype", [("fbin", "<f4"), ("u8bin", "u1"), ("i8bin", "i1")])
def test_big_ann_files(here, suffix, dtype):
    rows = (ROWS * 4).astype("i1").astype(dtype)
    (path := here / f"v.{suffix}").write_bytes(np.array(rows.shape, "<u4").tobytes() + rows.tobytes())
    assert_array_equal(read(path), rows)
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(dvq.InputError, match="cut short"):
        read(path)


def test_files_of_several_arrays():
    arrays = {"train": ROWS, "test": ROWS[:5], "neighbors": np.zeros((5, 9), int), "bias": ROWS[:, 0].copy()}
    with h5py.File("v.h5", "w") as file:
        file.update(arrays)
    safetensors.numpy.save_file(arrays, "v.safetensors")
    np.savez("v.npz", **arrays)
    assert_array_equal(read("v.h5"), ROWS)
    with pytest.raises(dvq.InputError, match=r"train.*--variable"):
        read("v.safetensors")
    for name in ("v.h5", "v.safetensors", "v.npz"):
        assert_array_equal(read(name, variable="test"), ROWS[:5])
        assert_array_equal(read(name, variable=["bias", "train"]), ROWS[:, [0, 0, 1, 2]])


def test_bfloat16_and_sparse():
    rows = ROWS.astype(ml_dtypes.bfloat16)
    safetensors.numpy.save_file({"w": rows}, "v.safetensors")
    for data in (rows, da.from_array(rows), "v.safetensors", scipy.sparse.coo_matrix(rows.astype(float))):
        assert_array_equal(read(data), rows.astype(float))
    assert_array_equal(dvq.LBG(3).fit(scipy.sparse.csr_array(ROWS)).labels_, dvq.LBG(3).fit(ROWS).labels_)


@pytest.mark.parametrize("flag", ["column", "variable", "features"])
def test_a_flag_that_cannot_apply_is_refused(here, flag):
    (here / "v.fbin").write_bytes(np.array([1, 1, 0], "<u4").tobytes())
    with pytest.raises(dvq.InputError, match=f"--{flag} is for"):
        read("v.fbin", **{flag: "x"})


def test_a_missing_library_is_named(here, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (here / "v.h5").touch()
    with pytest.raises(dvq.InputError, match=r"pip install 'dvq\[hdf5\]'"):
        read("v.h5")


def test_metadata_beside_shards_of_pictures(here):
    for shard in ("00000", "00001"):
        (here / shard).mkdir()
        Image.new("L", (4, 4)).save(f"{shard}/_1.png")
        parts(here, **{shard: pd.DataFrame({"width": [4], "height": [4]})})
        (here / f"{shard}_stats.json").write_text("{}")
    assert dvq.info(here)["pictures"] == 2


def test_a_signed_url(here):
    np.save("vectors.npy", ROWS)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=here)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/vectors.npy?signature=secret"
        try:
            assert_array_equal(read(url), ROWS)
            assert (facts := dvq.info(url))["vectors"] == 40 and "secret" not in str(facts)
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    "encoding, newline", [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("cp1252", "\r\n")]
)
def test_text_in_many_blocks(here, monkeypatch, encoding, newline):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 301)
    frame = pd.DataFrame(ROWS, columns=["a", "b", "c"]).assign(
        note="é\nè", id=[f"{at:03}" for at in range(40)]
    )
    text = frame.to_csv(index=False, sep=";", decimal=",")
    (here / "t.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    assert_array_equal(read("t.csv", column=["a", "b", "c"]), ROWS)
    assert opened("t.csv", column="a").ids(8, 31)["id"].tolist() == frame.id[8:31].tolist()
    (here / "t.csv").write_bytes((text + "1;x;3;;\n").replace("\n", newline).encode(encoding))
    with pytest.raises(dvq.InputError, match=r"line 82, column 2 \(b\)"):
        read("t.csv", column=["a", "b"])


@pytest.mark.parametrize("name, line", [("t.csv", "1.5,2.25,3.125\n"), ("t.jsonl", '{"v": [1.5, 2.25]}\n')])
def test_ten_times_the_text_takes_the_same_memory(here, monkeypatch, name, line):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1 << 14)
    peaks = []
    for count in (4000, 4000, 40_000):  # The first also imports.
        (here / name).write_text(line * count)
        tracemalloc.start()
        source = opened(name)
        assert source.shape[0] == count and source.read(count - 500, count)[-1, 0] == 1.5
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
