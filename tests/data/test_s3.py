import gzip
import io
import subprocess
import sys

import fsspec
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from deltalake import DeltaTable, write_deltalake

import dvq
from dvq import ingest
from dvq.engine.lock import locked
from dvq.errors import DvqWarning, InputError
from dvq.readers.folders import located
from dvq.readers.pictures.files import read_picture, write_picture
from dvq.readers.sources import open_source
from dvq.storage.outputs import check_output, new_file, write_bytes
from dvq.storage.resolve import resolve
from tests.s3 import s3  # noqa: F401

ROWS = np.arange(60, dtype=np.float32).reshape(20, 3)


@pytest.fixture
def folder(s3, request):  # noqa: F811
    return f"{s3}/{request.node.originalname}"


def rows(location):
    source = open_source(location)
    return source.read(0, source.shape[0])


def test_files(folder):
    np.save(buffer := io.BytesIO(), ROWS)
    write_bytes(path := f"{folder}/a.npy", buffer.getvalue())
    assert np.array_equal(open_source(f"{folder}/*.npy").read(5, 9), ROWS[5:9])
    with pytest.raises(InputError, match="already exists"):
        write_bytes(path, b"other")
    write_bytes(path, b"other", overwrite=True)
    assert resolve(path).read_bytes() == b"other"
    with pytest.raises(InputError, match=r"b\.npy does not exist"):
        open_source(f"{folder}/b.npy")
    with pytest.raises(InputError, match="never replaced"):
        check_output(folder, overwrite=True)


def test_a_folder_of_pictures_becomes_a_store(folder):
    for level in (1, 2):
        write_picture(f"{folder}/in/é {level}.png", np.full((3, level), level, np.uint8))
    write_bytes(f"{folder}/in/notes.txt", b"")
    source = open_source(f"{folder}/in")
    assert source.skipped == 1
    ingest(source, f"{folder}/p.zarr")
    assert np.array_equal(open_source(f"{folder}/p.zarr").read(1), read_picture(f"{folder}/in/é 2.png"))


def test_a_store_opens_anywhere_and_names_a_lost_chunk(folder):
    ingest(ROWS, path := f"{folder}/v.zarr")
    assert np.array_equal(rows(path), ROWS)
    assert np.array_equal(xr.open_zarr(path, chunks=None).vectors, ROWS)
    assert all(name.startswith("v.zarr/") for name in resolve(folder).files())
    fsspec.filesystem("s3").rm_file(f"{path}/vectors/c/0/0")
    with pytest.raises(InputError, match="vectors/c/0/0 is missing"):
        rows(path)


def test_any_zarr_array(folder):
    zarr.create_array(path := f"{folder}/a.zarr", data=ROWS, chunks=(12, 3), zarr_format=2)
    assert np.array_equal(rows(path), ROWS)


def test_a_replacement_that_is_cut_short_leaves_a_whole_store(folder, monkeypatch):
    def fail(*_, **__):
        raise OSError("connection lost")

    ingest(ROWS, path := f"{folder}/v.zarr")
    with pytest.raises(InputError, match="NaN"):
        ingest(ROWS * np.nan, path, overwrite=True)
    assert np.array_equal(rows(path), ROWS)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="connection lost"):
        patch.setattr(fsspec.filesystem("s3", use_listings_cache=False), "cp_file", fail)
        ingest(ROWS + 1, path, overwrite=True)
    assert np.array_equal(rows(path), ROWS + 1)
    ingest(ROWS + 2, path, overwrite=True)
    assert np.array_equal(zarr.open_group(path, mode="r")["vectors"][:], ROWS + 2)
    assert all(name.startswith("v.zarr/") for name in resolve(folder).files())


def test_bad_urls(s3):  # noqa: F811
    with pytest.raises(InputError, match="cannot write s3://absent/"):
        check_output("s3://absent/v.zarr")
    with pytest.raises(InputError, match=r"inside the bucket|never replaced"):
        check_output(s3)
    with pytest.raises(InputError, match="AWS_ACCESS_KEY_ID") as caught:
        open_source(s3.replace("//", "//key:hunter2@") + "/v.zarr")
    assert "hunter2" not in str(caught.value)


def test_a_missing_extra_says_what_to_install(folder):
    code = (
        f"import sys; sys.modules['s3fs'] = None; from dvq.storage.outputs import exists; exists('{folder}')"
    )
    assert (
        "pip install 'dvq[s3]'"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def put(folder, *names):
    for name in names:
        np.save(buffer := io.BytesIO(), ROWS)
        write_bytes(f"{folder}/{name}", buffer.getvalue())


@pytest.mark.parametrize("pattern", ["*/*.npy", "**/*.npy", "**", "*", "a/*", "**/x.npy", "*/.*.npy"])
def test_a_pattern_means_what_it_does_on_a_disk(folder, tmp_path, pattern):
    names = ["x.npy", "a/x.npy", "a/.x.npy", "a/b/x.npy", "[c]/y.npy", ".v.partial-1/x.npy"]
    for place in (tmp_path, folder)[: 1 + (not resolve(folder).files())]:
        put(place, *names)
    near, far = (
        [each.name.removeprefix(str(place)) for each in located(f"{place}/{pattern}", "number").files]
        for place in (tmp_path, folder)
    )
    assert near == far and len(set(near)) == len(near) and not any("partial" in name for name in near)


@pytest.mark.parametrize("pattern", ["*/*.npy", "**/*.npy"])
def test_a_listing_that_fails_drops_no_files(folder, monkeypatch, pattern):
    fs = fsspec.filesystem("s3", use_listings_cache=False)
    put(folder := f"{folder}/{len(pattern)}", "a/x.npy", "b/x.npy")
    listing = fs._lsdir

    async def refusing(path, *args, **options):
        if path.endswith("/b") or options.get("delimiter") == "":
            raise PermissionError("Access Denied")
        return await listing(path, *args, **options)

    monkeypatch.setattr(fs, "_lsdir", refusing)
    with pytest.raises(InputError, match=r"Access Denied.*s3:ListBucket"):
        open_source(f"{folder}/{pattern}")


def test_a_listing_of_several_pages(folder, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    put(folder, *(f"{at}.npy" for at in range(5)))
    assert len(rows(folder)) == len(rows(f"{folder}/*.npy")) == 5 * len(ROWS)


def test_an_upload_in_parts_is_whole_or_leaves_nothing(s3, folder, monkeypatch):  # noqa: F811
    fs, part = fsspec.filesystem("s3", use_listings_cache=False), bytes(5 << 20)
    monkeypatch.setattr(fs, "default_block_size", len(part))
    with new_file(f"{folder}/whole") as file:
        file.writelines([part, b"end"])
    assert resolve(f"{folder}/whole").read_bytes() == part + b"end"
    with pytest.raises(InputError, match=r"cannot write .*/cut"), new_file(f"{folder}/cut") as file:
        file.write(part * 2)
        (upload,) = fs.list_multipart_uploads(bucket := s3.removeprefix("s3://"))
        fs.abort_mpu(bucket, upload["Key"], upload["UploadId"])
        file.write(part * 2)
    with pytest.raises(KeyboardInterrupt), new_file(f"{folder}/cut") as file:
        file.write(part * 2)
        raise KeyboardInterrupt
    assert resolve(folder).files() == ["whole"] and not fs.list_multipart_uploads(bucket)


def test_the_next_run_sweeps_a_killed_one_s_draft(folder):
    put(folder, ".v.zarr.partial-0123abcd-0123456789ab/x.npy", ".w.zarr.partial-0123abcd-0123456789ab/x.npy")
    ingest(ROWS, f"{folder}/v.zarr")
    assert {name.split(".partial")[0] for name in resolve(folder).files() if name[0] == "."} == {".w.zarr"}


def test_a_run_that_has_lost_its_lease_publishes_nothing(folder):
    with (
        pytest.raises(InputError, match="taken over"),
        locked(f"{folder}/x"),
        new_file(f"{folder}/x") as file,
    ):
        file.write(b"late")
        write_bytes(f"{folder}/.x.lock", b"another's", overwrite=True)
    assert resolve(folder).files() == [".x.lock"]


def test_a_delta_table_and_compressed_parts_with_keys(folder, tmp_path):
    write_deltalake(
        tmp_path, pa.table({"id": range(4), "site": [*"aabb"], "x": [0.5, 1, 2, 3]}), partition_by="site"
    )
    DeltaTable(tmp_path).delete("id = 1")
    for name in resolve(tmp_path).files():
        write_bytes(f"{folder}/t/{name}", resolve(tmp_path / name).read_bytes())
    for site in "ab":
        write_bytes(f"{folder}/u/site={site}/0.jsonl.gz", gzip.compress(b'{"id": 1, "v": [0.5]}'))
    with pytest.warns(DvqWarning, match="left out as ids"):
        assert rows(f"{folder}/t").tolist() == [[0.5], [2], [3]]
        assert rows(f"{folder}/t/site=a").tolist() == rows(f"{folder}/t/site=a/*").tolist() == [[0.5]]
    assert open_source(f"{folder}/u").ids(0, 2).to_dict("list") == {"id": [1, 1], "site": ["a", "b"]}


def test_an_index_is_streamed_there_and_added_to(folder):
    faiss, x = pytest.importorskip("faiss"), np.random.default_rng(0).normal(size=(300, 8))
    shards = dvq.index(x, f"{folder}/shards", factory="IVF2,SQ8", shards=2, workers=1).files
    dvq.index(x, f"{folder}/more.faiss", add_to=shards[1], workers=1)
    assert (
        faiss.deserialize_index(np.frombuffer(resolve(f"{folder}/more.faiss").read_bytes(), np.uint8)).ntotal
        == 450
    )
