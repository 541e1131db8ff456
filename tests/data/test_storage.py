"""An output appears whole or not at all, and replaces nothing without `overwrite`."""

import errno
import os
import pickle
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
import zarr

from dvq import ingest
from dvq.errors import InputError
from dvq.readers.sources import open_source
from dvq.storage import publish
from dvq.storage.locations import redact
from dvq.storage.outputs import check_output, new_file, new_group, write_bytes
from dvq.storage.resolve import resolve

# Replaces a store of ones with twos, and kills itself just after a given step.
KILLED = """
import os, signal, sys, dvq, numpy
from dvq.writers import ingestion
from dvq.storage import publish
path, step = sys.argv[1:]
module = {"_put": ingestion, "_exchange": publish, "rename": os}[step]
real = getattr(module, step)
setattr(module, step, lambda *arguments: (real(*arguments), os.kill(os.getpid(), signal.SIGKILL)))
if step == "rename":  # as on NFS
    publish._exchange = lambda *_: False
dvq.ingest(numpy.full((3, 2), 2), path, workers=1, overwrite=True)
"""


def fill(path, value, rows=3, **options):
    ingest(np.full((rows, 2), value), path, **options)


def value(path):
    return np.unique(open_source(path).read(0, 3)).item()


@pytest.mark.parametrize("step, expected", [("_put", 1), ("rename", 1), ("_exchange", 2)])
def test_a_kill_leaves_the_old_store_or_the_new(tmp_path, step, expected):
    fill(path := tmp_path / "v.zarr", 1)
    assert subprocess.run([sys.executable, "-c", KILLED, path, step]).returncode == -signal.SIGKILL
    assert value(path) == expected
    fill(path, 3, overwrite=True)
    assert value(path) == 3 and os.listdir(tmp_path) == ["v.zarr"]


def test_a_disk_that_takes_no_more_loses_nothing(tmp_path):
    fill(tmp_path / "v.zarr", 1)
    write_bytes(tmp_path / "f", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"cannot write .*v\.zarr: File too large"):
            fill(tmp_path / "v.zarr", 2, rows=9999, overwrite=True)
        with pytest.raises(InputError, match=r"cannot write .*f: File too large"):
            write_bytes(tmp_path / "f", bytes(99_999), overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert value(tmp_path / "v.zarr") == 1 and (tmp_path / "f").read_bytes() == b"old"
    assert sorted(os.listdir(tmp_path)) == ["f", "v.zarr"]


def test_a_full_disk_that_shows_only_at_the_sync_leaves_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        fill(tmp_path / "v.zarr", 1)
    with pytest.raises(InputError, match="No space left"):
        write_bytes(tmp_path / "f", b"new")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("can_swap", [True, False])
def test_overwrite(tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(publish, "_exchange", lambda *_: False)
    fill(path := tmp_path / "new" / "v.zarr", 1)
    with pytest.raises(InputError, match="--overwrite"):
        fill(path, 2)
    assert value(path) == 1
    ingest([path, path], path, overwrite=True)
    assert open_source(path).shape == (6, 2) and os.listdir(path.parent) == ["v.zarr"]


def test_of_two_writers_the_first_to_finish_wins(tmp_path):
    with pytest.raises(InputError, match="already exists"), new_group(tmp_path / "v.zarr") as draft:
        zarr.create_group(draft.address)
        fill(tmp_path / "v.zarr", 2)
    assert value(tmp_path / "v.zarr") == 2 and os.listdir(tmp_path) == ["v.zarr"]


def test_what_is_never_replaced(tmp_path):
    write_bytes(photo := tmp_path / "photos/a.png", b"mine")
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("photos", "never replaced"), ("photos/a.png/x", "not a folder"), ("pipe", "pipe")]:
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name, overwrite=True)
    with pytest.raises(InputError, match="it is a file"), new_group(photo, overwrite=True):
        pass
    assert photo.read_bytes() == b"mine"


def test_a_link_is_written_through(tmp_path):
    write_bytes(tmp_path / "real", b"old")
    (tmp_path / "link").symlink_to("real")
    write_bytes(tmp_path / "link", b"new", overwrite=True)
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_bytes() == b"new"


def test_messages_hold_no_credentials():
    assert redact("at https://me:p@ss/w@host:80/a.npy?token=1 now") == "at https://host:80/a.npy now"
    assert redact("s3://bucket/me@home/a.npy") == "s3://bucket/me@home/a.npy"


@pytest.mark.parametrize("url", ["https://me:hunter2@host/a.npy?token=hunter2", "sftp://me:hunter2@host/a"])
def test_a_place_travels_and_prints_no_credentials(url):
    place = pickle.loads(pickle.dumps(resolve(url)))
    assert place == resolve(url) and place.address == url and resolve(place) is place
    assert "hunter2" not in f"{place} {place!r} {place / 'x'} {place.parent} {place.hidden('lock')}"


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_file_appears_whole_or_leaves_the_old_one(tmp_path, in_memory):
    target = resolve(f"{'memory:/' * in_memory}{tmp_path}/a.csv")
    with new_file(target) as file:
        file.write(b"old")
        assert not target.exists()
    with pytest.raises(KeyboardInterrupt), new_file(target, overwrite=True) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert target.read_bytes() == b"old" and target.parent.files() == ["a.csv"]


def test_two_reads_of_a_file_in_memory_keep_their_own_positions(tmp_path):
    write_bytes(file := resolve(f"memory:/{tmp_path}/a"), b"abcd")
    with file.open() as first, file.open() as second:
        assert [first.read(2), second.read(1), first.read(2)] == [b"ab", b"a", b"cd"]
