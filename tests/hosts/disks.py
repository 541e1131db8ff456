"""A real disk that fills while dvq writes to it."""

import os
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
import pytest

import dvq
from dvq.engine.run import observing
from tests.hosts.network import small_disk

ROWS = np.random.default_rng(0).standard_normal((200_000, 4), np.float32)
SETTINGS = {"k": 16, "max_iter": 6, "tol": 0, "workers": 1}
KERNEL = """
import numpy as np
from dvq.kernels.sums.batches import add_rows
out, ones = np.zeros((1, 9), "f4"), np.ones((1, 9), "f4")
add_rows(out, np.zeros(1, "i4"), ones, ones[0], 0, 1)
assert (out == 1).all()
print(len(add_rows.stats.cache_hits))
"""


def fill(disk, spare=0):
    with open(disk / "filler", "wb", buffering=0) as file:
        with suppress(OSError):
            while file.write(bytes(4096)):
                pass
        file.truncate(file.tell() - spare)


def contents(disk):
    return {path: path.read_bytes() for path in disk.rglob("*") if path.is_file() and path.name != "filler"}


def design(disk, room_at):
    """Train over an older model. The disk is full from the third step on the whole set until `room_at`."""

    def meddle(_, progress):
        if (progress.stage, progress.done) == ("lloyd", 2):
            fill(disk)
        if (progress.stage, progress.done) == ("lloyd", room_at):
            (disk / "filler").unlink()

    with observing(meddle), pytest.warns(dvq.DvqWarning, match="no new checkpoint.*No space left"):
        return dvq.train(ROWS, disk / "model.zarr", overwrite=True, **SETTINGS)


def checkpoint(disk):
    assert design(disk, 4).fingerprint == dvq.train(ROWS, **SETTINGS).fingerprint
    assert os.listdir(disk) == ["model.zarr"]
    return "a warning; same bits"


def model(disk):
    old = dvq.train(ROWS[:99], disk / "model.zarr", k=2, workers=1)
    with pytest.raises(dvq.InputError, match=r"cannot write .*model\.zarr: No space left") as caught:
        design(disk, None)
    assert "resume" in caught.value.__notes__[0]
    assert dvq.load(disk / "model.zarr").fingerprint == old.fingerprint
    (disk / "filler").unlink()
    stages = []
    with observing(lambda _, progress: stages.append(progress.stage)):
        resumed = dvq.train(ROWS, disk / "model.zarr", overwrite=True, **SETTINGS)
    assert "resuming" in stages[0] and resumed.fingerprint == dvq.train(ROWS, **SETTINGS).fingerprint
    assert os.listdir(disk) == ["model.zarr"]
    return "a message; the old model stays; resumed to the same bits"


def labels(disk):
    quantizer = dvq.train(ROWS, **SETTINGS)
    for name in ("labels.npy", "labels.zarr", "labels.csv", "labels.parquet"):
        dvq.assign(ROWS[:9], quantizer, disk / name, workers=1)
        before = contents(disk)
        for spare in (0, 16384):
            fill(disk, spare)
            with pytest.raises(dvq.InputError, match=f"cannot write .*{name}: .*No space left"):
                dvq.assign(ROWS, quantizer, disk / name, overwrite=True, workers=1)
            assert contents(disk) == before
        (disk / "filler").unlink()
    return "a message; the old labels stay, and nothing else"


def kernels(disk):
    def cached():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(disk)}
        return int(subprocess.check_output([sys.executable, "-c", KERNEL], env=environment))

    fill(disk, 4096)  # Room for the index, and not for the code.
    assert not cached()
    (disk / "filler").unlink()
    assert not cached()
    for path in disk.rglob("*.nbc"):
        os.truncate(path, 4096)
    assert not cached() and cached()
    return "compiled again, also from a file that was cut short"


CASES = {"a checkpoint": checkpoint, "a model": model, "labels": labels, "the kernel cache": kernels}


def suffer(name, folder):
    """What became of the write, for the table."""
    with small_disk(folder / name, "4m") as disk, pytest.MonkeyPatch.context() as patch:
        patch.setenv("DVQ_CHECKPOINT_SECONDS", "0")
        with warnings.catch_warnings(action="always"):
            return CASES[name](disk)
