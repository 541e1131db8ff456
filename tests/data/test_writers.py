"""Two runs that write one output, and what a killed one leaves."""

import os
from contextvars import Context

import numpy as np
import pytest

import dvq
from dvq.engine.lock import locked
from dvq.storage.outputs import new_group

ROWS = np.arange(60.0).reshape(20, 3)
VERBS = {
    "store.zarr": lambda data, output: dvq.ingest(data, output),
    "labels.csv": lambda data, output: dvq.assign(data, ROWS[:2], output, overwrite=True),
    "flat.faiss": lambda data, output: dvq.index(data, output, factory="Flat"),
    "rows.npy": lambda data, output: dvq.reconstruct(data, ROWS[:2], output),
}


@pytest.mark.parametrize("name", VERBS)
def test_a_second_run_is_refused_before_it_reads(name, tmp_path):
    with locked(tmp_path / name), pytest.raises(dvq.InputError, match=f"another job is writing .*{name}"):
        Context().run(VERBS[name], tmp_path / "absent.npy", tmp_path / name)
    assert not os.listdir(tmp_path)


def test_the_next_run_sweeps_drafts_of_any_machine(tmp_path):
    tag = "partial-0123abcd-0123456789ab"
    for name in ("v.zarr", "v.zarr.checkpoint", "other.zarr"):
        (tmp_path / f".{name}.{tag}").write_bytes(b"half")
    (tmp_path / f".v.zarr.{tag[:-1]}c" / "vectors").mkdir(parents=True)
    dvq.ingest(ROWS, tmp_path / "v.zarr")
    assert sorted(os.listdir(tmp_path)) == [f".other.zarr.{tag}", "v.zarr"]


def test_a_draft_that_is_in_use_is_kept(tmp_path):
    with pytest.raises(KeyboardInterrupt), new_group(tmp_path / "v.zarr") as draft:
        with locked(tmp_path / "v.zarr"):
            assert os.path.isdir(draft)
        raise KeyboardInterrupt
