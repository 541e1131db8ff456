"""Vector files and arrays give the rows that were saved, or a refusal that names the cause."""

import pickle
import shutil
import sys
from unittest import mock

import numcodecs
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr
from PIL import Image
from zarr import codecs

from dvq.errors import DvqWarning, InputError
from dvq.limits import MAX_WIDTH
from dvq.readers.base import check_values
from dvq.readers.sources import open_source
from dvq.readers.vectors import arrow
from dvq.storage import chunks

ROWS = np.random.default_rng(0).integers(0, 256, (23, 5)).astype(np.float32)


def assert_holds(data, expected):
    """Whole, and by ranges of the pickled parts that workers get."""
    source = open_source(data)
    assert source.shape == expected.shape
    for start, stop in [(0, len(expected)), (0, 1), (6, 17), (9, 9), (20, 99)]:
        rows = pickle.loads(pickle.dumps(source.part(start, stop))).read(start, stop)
        assert rows.dtype == source.dtype and np.array_equal(rows, expected[start:stop])
    return source


def vecs(rows, dtype):
    return b"".join(np.int32(len(row)).tobytes() + row.astype(dtype).tobytes() for row in rows)


def saved(path, rows):
    np.save(path, rows)
    return path


@pytest.mark.parametrize("dtype", ["u1", "f2", "i8", "?", ">f4", ">i2", "f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy_and_arrays(tmp_path, dtype, order):
    rows = ROWS.astype(dtype, order=order)
    rows.flags.writeable = False
    assert_holds(rows, rows)
    assert assert_holds(saved(tmp_path / "v.npy", rows), rows).dtype == rows.dtype.newbyteorder("=")


def test_scalars_and_a_file_with_no_suffix(tmp_path):
    assert_holds(saved(tmp_path / "v.npy", ROWS[:, 0]).rename(tmp_path / "v"), ROWS[:, :1])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(path := tmp_path / "v.npz", labels=np.arange(23), x=np.asfortranarray(ROWS))
    assert_holds(path, ROWS)
    save(path, train=ROWS, test=ROWS)
    with pytest.raises(InputError, match="train, test"):
        open_source(path)
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(ROWS))
    assert_holds(path, ROWS)


@pytest.mark.parametrize("suffix, dtype", [("fvecs", "<f4"), ("bvecs", "u1"), ("ivecs", "<i4")])
def test_vecs(tmp_path, suffix, dtype):
    (path := tmp_path / f"v.{suffix}").write_bytes(vecs(ROWS, dtype))
    assert assert_holds(path, ROWS).dtype == dtype
    path.write_bytes(vecs([*ROWS[:7], np.ones(4), np.ones(6)], dtype))
    with pytest.raises(InputError, match=r"row 7 of .* has width 4, not 5"):
        open_source(path).read(0, 9)


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.large_list(pa.float64()), pa.list_(pa.uint8(), 5)], ids=str
)
def test_parquet_lists(tmp_path, kind):
    table = pa.table({"id": range(23), "text": ["a"] * 23, "emb": pa.array(ROWS.astype(int).tolist(), kind)})
    pq.write_table(table, path := tmp_path / "v.parquet", row_group_size=7)
    assert_holds(path, ROWS)


def test_a_row_group_is_decoded_once_for_reads_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(arrow, "_BATCH_VALUES", 15)
    for rows in (ROWS, ROWS + 1):  # the second file must not go on from the reads of the first
        pq.write_table(pa.table({"x": list(rows)}), path := tmp_path / "v.parquet")
        source = open_source(path)
        with mock.patch.object(source._part, "_opened", wraps=source._part._opened) as opened:
            for start in (7, 9, 10, 18, 3):
                assert np.array_equal(source.read(start, start + 2), rows[start : start + 2])
        assert opened.call_count == 2


def test_columns_in_another_order_are_refused(tmp_path):
    pq.write_table(pa.table({"x": [1], "y": [2]}), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("x,y\n3,4")
    (tmp_path / "c.csv").write_text("y,x\n6,5")
    assert open_source([tmp_path / "a.parquet", tmp_path / "b*"]).read(0, 2).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match=r"c\.csv has the columns of .*a\.parquet in another order"):
        open_source(tmp_path / "*.*")
    with pytest.raises(InputError, match="nothing matches"):
        open_source(tmp_path / "*.npy")


def test_parquet_columns(tmp_path):
    table = pa.table({"id": range(23), **{f"x{i}": ROWS[:, i] for i in range(5)}, "text": ["a"] * 23})
    pq.write_table(table, path := tmp_path / "v.parquet", row_group_size=7)
    with pytest.warns(DvqWarning, match="id, text"):
        assert_holds(path, ROWS)


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"a": [[1.0, 2], [3]]}, "row 1 of .* width 1, not 2"),
        ({"a": [[1.0, 2], None]}, "row 1 of .* missing"),
        ({"a": [[1.0, 2], [3, None]]}, "row 1 of .* missing"),
        ({"a": [1.0, None]}, "row 1 of .* missing"),
        ({"a": [[1.0]], "b": [[2.0]]}, r"several columns of vectors \(a, b\)"),
        ({"a": ["one"]}, "no column of numbers"),
    ],
)
def test_parquet_refusals(tmp_path, columns, message):
    pq.write_table(pa.table(columns), path := tmp_path / "v.parquet")
    with pytest.raises(InputError, match=message):
        open_source(path).read(0, 2)


def test_many_files(tmp_path):
    np.save(tmp_path / "a.npy", ROWS[:8].astype("u1"))
    (tmp_path / "b.fvecs").write_bytes(vecs(ROWS[8:9], "<f4"))
    pq.write_table(pa.table({"x": list(ROWS[9:])}), tmp_path / "c.parquet")
    (tmp_path / "notes.txt").write_text("1 2 3")
    (tmp_path / "_SUCCESS").touch()
    source = assert_holds(tmp_path, ROWS)
    assert source.skipped == 2 and source.dtype == np.float32
    assert source.part(9, 20).describe_row(10) == f"row 10 (row 1 of {tmp_path / 'c.parquet'})"
    np.savetxt(text := tmp_path / "d.csv", ROWS, delimiter=",")
    assert_holds([text, tmp_path / "a.npy"], np.vstack([ROWS, ROWS[:8]]))
    with pytest.raises(InputError, match=r"notes\.txt have 3 components, but those of .*d\.csv have 5"):
        open_source([text, tmp_path / "notes.txt"])
    Image.new("L", (2, 2)).save(tmp_path / "p.png")
    with pytest.raises(InputError, match="cannot be mixed"):
        open_source(tmp_path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zeros_in_a_zarr_array_are_zeros(tmp_path, zarr_format):
    rows = ROWS.astype(np.uint8)
    rows[8:16] = 0  # whole chunks, which zarr does not write
    group = zarr.create_group(tmp_path / "g", zarr_format=zarr_format)
    array = group.create_array("x", data=rows, chunks=(4, 2), fill_value=0)
    for data in (tmp_path / "g", tmp_path / "g/x", group, array, zarr.array(rows)):
        assert assert_holds(data, rows).dtype == np.uint8


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"compressors": None},
        {"compressors": [codecs.BloscCodec(), codecs.Crc32cCodec()]},
        {"compressors": codecs.GzipCodec(), "serializer": codecs.BytesCodec(endian="big")},
        {"filters": codecs.TransposeCodec(order=(1, 0))},
        {"shards": (8, 4)},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"zarr_format": 2, "compressors": numcodecs.Blosc()},
        {"zarr_format": 2, "compressors": None, "dtype": ">f4"},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "filters": numcodecs.Delta("f4")},
    ],
)
def test_every_zarr_layout_reads_alike(tmp_path, layout):
    rows = np.where(np.arange(23)[:, None] // 4 == 2, 7, ROWS)  # a chunk that is not written
    options = {"shape": rows.shape, "dtype": "f4", "chunks": (4, 2), "fill_value": 7} | layout
    zarr.create_array(path := tmp_path / "z", **options)[:] = rows
    source = assert_holds(path, rows)
    next(p for p in path.rglob("*0") if p.is_file()).write_bytes(b"rubbish")
    with pytest.raises(InputError, match="z is damaged"):
        source.read(0, 23)
    shutil.rmtree(path)
    with pytest.raises(InputError, match="gone"):
        source.read(0, 23)


def test_a_large_chunk_is_decoded_once_a_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "_LARGE_BAND_BYTES", 100)
    zarr.create_array(tmp_path / "z", data=ROWS, chunks=(10, 3))
    assert_holds(tmp_path / "z", ROWS)
    source, read = open_source(tmp_path / "z"), chunks.ChunkReader._read
    with mock.patch.object(chunks.ChunkReader, "_read", autospec=True, side_effect=read) as decoded:
        for start in 2 * list(range(0, 23, 3)):
            copy = pickle.loads(pickle.dumps(source))
            assert np.array_equal(copy.read(start, start + 3), ROWS[start : start + 3])
    assert decoded.call_count == 2 * 3


def test_more_rows_than_32_bits_count(tmp_path):
    array = zarr.create_array(tmp_path / "z", shape=((1 << 32) + 5, 2), dtype="u1", chunks=(1 << 10, 2))
    array[-1] = 9
    with open(tmp_path / "v.npy", "wb") as file:  # sparse, so it takes no room
        header = {"descr": "u1", "fortran_order": False, "shape": array.shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.seek(array.size - 2, 1)
        file.write(b"\7\7")
    source = open_source([tmp_path / "z", tmp_path / "v.npy"])
    assert source.shape == (2 * array.shape[0], 2)
    assert source.read(array.shape[0] - 1, array.shape[0] + 1).tolist() == [[9, 9], [0, 0]]
    assert source.read(source.shape[0] - 2, source.shape[0]).tolist() == [[0, 0], [7, 7]]


def test_fingerprints_follow_the_data(tmp_path):
    def fingerprints(rows):
        zarr.create_array(tmp_path / "z", data=rows, overwrite=True)
        data = [rows, zarr.array(rows), saved(tmp_path / "v.npy", rows), tmp_path / "z"]
        marks = [open_source(item).fingerprint for item in data]
        assert marks == [open_source(item).fingerprint for item in data]
        return marks

    assert not set(fingerprints(ROWS)) & set(fingerprints(ROWS + 1))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".fvecs", ".parquet"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    np.save(tmp_path / "v.npy", ROWS)
    np.savez(tmp_path / "v.npz", ROWS)
    (tmp_path / "v.fvecs").write_bytes(vecs(ROWS, "<f4"))
    pq.write_table(pa.table({"x": list(ROWS)}), tmp_path / "v.parquet")
    data = (path := tmp_path / f"v{suffix}").read_bytes()
    for length in (0, 3, 50, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=path.name):
            open_source(path)


def test_a_huge_header_in_a_small_file_is_refused(tmp_path):
    with open(path := tmp_path / "v.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**15, 9)}
        )
    with pytest.raises(InputError, match="cut short"):
        open_source(path)
    (path := tmp_path / "v.fvecs").write_bytes(b"\xff\xff\xff\x7f" * 9)
    with pytest.raises(InputError, match="width of 2,147,483,647"):
        open_source(path)


@pytest.mark.parametrize(
    "rows, message",
    [
        (np.empty((0, 4)), "empty"),
        (np.empty((4, 0)), "no components"),
        (np.zeros((2, 2, 2)), "2-D"),
        (np.zeros((1, MAX_WIDTH + 1), bool), "the limit is 65,536"),
        (ROWS.astype(complex), "real numbers"),
        (ROWS.astype(object), "real numbers"),
    ],
)
def test_arrays_that_are_not_vectors(tmp_path, rows, message):
    for data in (rows, saved(tmp_path / "v.npy", rows)):
        with pytest.raises(InputError, match=message):
            open_source(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "dtype, value, message",
    [("f2", np.inf, "infinity"), (">f4", np.nan, "NaN"), ("f8", -1e164, r"-1e\+164.* to 1e\+150")],
)
def test_bad_values_are_named(dtype, value, message):
    source = open_source(rows := ROWS.astype(dtype))
    rows[22, 3] = value
    check_values(rows[:22], source, 0)
    with pytest.raises(InputError, match=f"row 22 holds {message}") as caught:
        check_values(rows[20:], source, 20)
    assert "column 3" in str(caught.value)


def test_things_that_are_not_data(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "a.bin").write_bytes(b"\1\2\3" * 9)
    for name, message in [("gone", "does not exist"), ("empty", "holds no"), ("a.bin", "is not a picture")]:
        with pytest.raises(InputError, match=f"{name} {message}"):
            open_source(tmp_path / name)
    with pytest.raises(InputError, match="grey applies to pictures"):
        open_source(ROWS, grey=True)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    (tmp_path / "v.parquet").touch()
    with pytest.raises(InputError, match=r"pip install 'dvq\[parquet\]'"):
        open_source(tmp_path / "v.parquet")
