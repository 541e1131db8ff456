import io
import subprocess
import sys

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

from dvq import ingest
from dvq.errors import InputError
from dvq.readers.pictures.files import read_picture, write_picture
from dvq.readers.sources import open_source
from dvq.storage.locations import list_files, read_bytes
from dvq.storage.outputs import check_output, write_bytes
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
    assert read_bytes(path) == b"other"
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
    assert all(name.startswith("v.zarr/") for name in list_files(folder))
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
    assert all(name.startswith("v.zarr/") for name in list_files(folder))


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
