"""Runs each verb on vectors, in the working folder. After each, prints the picture modules that it loaded."""

import json
import re
import sys
from pathlib import Path

import numpy as np

import dvq
from dvq.cli import main

PICTURES = re.compile(r"dvq\.(kernels\.|readers\.|api\.|report\.)?(pictures|jpeg|transforms|pillow)\b")
JOB = '[[steps]]\ncommand = "train"\ndata = "x.npy"\nk = 2\nmeasure = "cosine"\noutput = "step.zarr"\n'
COMMANDS = [
    "train x.npy -o m.zarr -k 4",
    "train x.npy -o p.zarr -k 4 --scheme product:parts=2 --measure standardize",
    "train x.npy -o u.zarr --update m.zarr",
    "assign x.npy -m m.zarr -o labels.parquet",
    "reconstruct labels.parquet -m m.zarr -o y.npy",
    "dedup x.npy -o duplicates.parquet",
    "describe x.npy -m m.zarr",
    "sample x.npy -m m.zarr -n 4 -o sample.csv",
    "split x.npy -m m.zarr -o cells --keep duplicates.parquet",
    "sweep x.npy -k 2,4",
    "index x.npy -o x.faiss --factory IVF2,Flat",
    "evaluate x.npy -m m.zarr --report report",
    "info x.npy",
    "info m.zarr",
    "export m.zarr -o centres.npy",
    "ingest x.npy -o store.zarr",
    "run job.toml",
]


def in_python():
    dvq.LBG(2, measure=np.eye(4) + 1).fit(rows).transform(rows)
    model = dvq.load("p.zarr")
    model.decode(model.encode(rows))


def note(name):
    if new := sorted(set(filter(PICTURES.match, sys.modules)) - seen):
        seen.update(new)
        loaded[name] = new


if __name__ == "__main__":
    np.save("x.npy", rows := np.random.default_rng(0).normal(size=(200, 4)))
    Path("job.toml").write_text(JOB)
    seen, loaded = set(), {}
    for command in COMMANDS:
        assert not main(command.split(), standalone_mode=False), command
        note(command)
    in_python()
    note("LBG and Model")
    import dvq.pictures

    note("the control")
    print(json.dumps(loaded))
