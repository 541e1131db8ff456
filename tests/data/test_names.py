"""On remote storage, the name of an output is never a pattern, and never reaches another's keys."""

import errno
import re

import pytest
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dvq.engine import Threads, open_run
from dvq.errors import InputError
from dvq.storage.outputs import new_group, write_bytes
from dvq.storage.patterns import expand
from dvq.storage.resolve import resolve
from tests.conftest import ROOT
from tests.s3 import s3  # noqa: F401

PIECES = [
    "1",
    "r",
    "*",
    "**",
    "?",
    "[1]",
    "[!x]",
    "[z-a]",
    "[",
    "]",
    "{1,r}",
    "%31",
    "#",
    " ",
    "+",
    "é",
    "\\",
]
names = st.lists(st.sampled_from(PIECES), min_size=1, max_size=2).map("".join)
OTHERS = [f"{folder}/{name}" for folder in ("1", "r") for name in ("1", "r1", "11")]


def write(location, values):
    with new_group(location, overwrite=True) as draft:
        array = zarr.create_array(draft.zarr_store(False), shape=len(values), chunks=(1,), dtype="i4")
        array[:] = 9
        array[:] = values  # zarr deletes a chunk of zeros.
    assert resolve(location).open_zarr()[:].tolist() == values


def keys(root):
    fs, path = resolve(root).filesystem()
    found = fs.find(path, detail=True)
    return {name[len(path) + 1 :]: info.get("ETag") or fs.cat_file(name) for name, info in found.items()}


@pytest.fixture(scope="module", params=["s3", "memory"])
def bucket(request):
    """A folder that holds others' outputs, which awkward names would match as patterns."""
    root = request.getfixturevalue("s3") if request.param == "s3" else "memory://names"
    fs, path = resolve(root).filesystem()
    for other in OTHERS:
        for key in (".zarr/zarr.json", ".zarr/c/0", ".zarr/c/2", ".zarr.checkpoint", ".npy"):
            fs.pipe_file(f"{path}/{other}{key}", f"{other}{key}".encode())
    return root


@settings(max_examples=4)
@given(names, names)
@example("r", "r[1]")
@example("[1]", "*")
@example("?", "[z-a]")
def test_no_other_key_changes(bucket, folder, name):
    if f"{folder}/{name}" in OTHERS:
        return
    before, output = keys(bucket), f"{bucket}/{folder}/{name}"
    write(f"{output}.zarr", [1, 2, 3])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DVQ_CHECKPOINT_SECONDS", "0")
        with open_run("count", Threads(1), f"{output}.zarr", dict) as run:
            run.stage("first", lambda: 1)
            write(f"{output}.zarr", [0, 5])
    write_bytes(f"{output}.npy", b"new", overwrite=True)
    assert resolve(f"{output}.npy").read_bytes() == b"new"
    own = {f"{folder}/{name}{key}" for key in (".zarr/zarr.json", ".zarr/c/1", ".npy")}
    after = keys(bucket)
    assert after.keys() == before.keys() | own and before.items() <= after.items()
    resolve(f"{output}.zarr").remove_folder()
    resolve(f"{output}.npy").remove_file()
    assert keys(bucket) == before


@pytest.mark.parametrize("name", ["1/1.zarr::x", "1/1.npy?versionId=x", "r/../1/1.zarr", "1//1.zarr"])
def test_a_name_that_would_be_read_as_another_is_refused(bucket, name):
    before = keys(bucket)
    with pytest.raises(InputError, match=r"'::'|versionId|a part of its path"):
        write(f"{bucket}/{name}", [1])
    with pytest.raises(InputError, match=r"'::'|versionId|a part of its path"):
        write_bytes(f"{bucket}/{name}", b"new", overwrite=True)
    assert keys(bucket) == before


@pytest.mark.parametrize(
    "refusal", [FileExistsError(), OSError(errno.EINVAL, "a pre-condition did not hold")]
)
def test_a_repeated_request_is_told_from_a_rival_writer(monkeypatch, refusal):
    def refused(path, data, mode):
        real(path, rival or data)
        raise refusal

    fs, _ = resolve(output := "memory://race/out.npy").filesystem()
    real, rival = fs.pipe_file, None
    monkeypatch.setattr(fs, "pipe_file", refused)
    write_bytes(output, b"ours")
    resolve(output).remove_file()
    rival = b"theirs"
    with pytest.raises(InputError, match="already exists"):
        write_bytes(output, b"ours")
    assert resolve(output).read_bytes() == rival
    resolve(output).remove_file()


def test_only_the_star_of_an_input_is_a_pattern(bucket):
    write_bytes(own := f"{bucket}/[1]/own.npy", b"")
    assert [resolve(found).read_bytes() for found in expand([f"{bucket}/[1]/*.npy"])] == [b""]
    resolve(own).remove_file()
    assert len(list(expand([f"{bucket}/[1r]/*.npy"]))) == len(OTHERS)


def test_a_checkpoint_never_removes_a_folder_of_its_name(tmp_path):
    write(tmp_path / "model.zarr.checkpoint", [1])
    with open_run("count", Threads(1), tmp_path / "model.zarr", dict, overwrite=True):
        pass
    assert resolve(tmp_path / "model.zarr.checkpoint").files() == ["c/0", "zarr.json"]


def test_no_code_calls_the_forms_of_fsspec_that_take_patterns():
    call = re.compile(r"\bfs\._?(rm|delete|copy|cp|mv|move|rename|cat|get|put|expand_path)\(|fsspec\.open")
    assert [path.name for path in (ROOT / "dvq").rglob("*.py") if call.search(path.read_text())] == []
