"""Compressed text reads as the plain text does."""

import bz2
import gzip
import json
import lzma
import sys
from importlib import import_module
from pathlib import Path

import lz4.frame
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dvq
from dvq.readers.sources import open_source
from dvq.readers.vectors import compressed, lines

zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
CODECS = {"gz": gzip, "bz2": bz2, "xz": lzma, "zst": zstd, "lz4": lz4.frame}
ROWS = np.random.default_rng(0).normal(size=(200, 3))
TEXTS = {
    "csv": "".join(["a,b,c\n", *(",".join(map(str, row)) + "\n" for row in ROWS)]).encode("utf-16"),
    "jsonl": "\n".join(json.dumps({"emb": row}) for row in ROWS.tolist()).encode(),
}


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(compressed, "_PIECE_BYTES", 700)


def read(data):
    source = open_source(data)
    return source.read(0, source.shape[0])


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize("codec", CODECS)
def test_any_range_of_joined_streams_and_a_cut(codec, form):
    text, pack = TEXTS[form], CODECS[codec].compress
    (path := Path(f"t.{form}.{codec}")).write_bytes(pack(text[:5001]) + pack(text[5001:]))
    source = open_source(path)
    for start, stop in [(0, 200), *np.sort(np.random.default_rng(1).integers(200, size=(8, 2)))]:
        assert_array_equal(source.part(start, stop).read(start, stop), ROWS[start:stop])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(dvq.InputError, match="is cut short"):
        open_source(path)


def test_a_pass_unpacks_the_file_once(monkeypatch):
    Path("t.jsonl.gz").write_bytes(gzip.compress(TEXTS["jsonl"]))
    source, opened, unpack = open_source("t.jsonl.gz"), [], gzip.open
    monkeypatch.setattr(gzip, "open", lambda *given: opened.append(1) or unpack(*given))
    for start in range(0, 200, 7):
        source.part(start, start + 7).read(start, start + 7)
    assert len(opened) == 1


def test_names_and_folders():
    frame = pd.DataFrame(ROWS, columns=[*"abc"])
    Path("t").mkdir()
    for name in ("t/0.csv", "t/0.csv.gz", "t/1.CSV.zip", "t/2.csv.bz2"):
        frame.to_csv(name, index=False)
    assert_array_equal(read("t"), np.tile(ROWS, (3, 1)))
    Path("u").mkdir()
    Path("u/README.txt").write_text("What this is.")
    frame[:2].to_csv("u/meta.csv.gz", index=False)
    assert_array_equal(read("u"), ROWS[:2])
    Path("u/v.jsonl").write_bytes(TEXTS["jsonl"])
    with pytest.warns(dvq.DvqWarning, match="and not meta.csv.gz"):
        assert_array_equal(read("u"), ROWS)
    for name in ("misnamed.jsonl", "spark.json.gz"):
        Path(name).write_bytes(gzip.compress(TEXTS["jsonl"]))
        assert_array_equal(read(name), ROWS)
    Path("x.npy.gz").write_bytes(gzip.compress(b"\x93NUMPY"))
    with pytest.raises(dvq.InputError, match="must be unpacked"):
        read("x.npy.gz")


def test_a_missing_library_names_the_extra(monkeypatch):
    Path("t.csv.lz4").write_bytes(lz4.frame.compress(TEXTS["csv"]))
    monkeypatch.setitem(sys.modules, "lz4.frame", None)
    with pytest.raises(dvq.InputError, match=r"pip install 'dvq\[compressed\]'"):
        read("t.csv.lz4")


@pytest.mark.parametrize("name, ending", [("t.csv", "\n"), ("t.csv", "\r"), ("t.jsonl", "\r\n")])
def test_a_nul_is_named_with_its_line(name, ending):
    rows = ["a,1.5,2.5" if name == "t.csv" else '{"name": "a", "emb": [1.5]}'] * 300
    rows[249] = rows[249].replace("a", "a\0b", 1)
    Path(name).write_bytes(ending.join(rows).encode())
    with pytest.raises(dvq.InputError, match="line 250 holds a NUL"):
        read(name)


def test_one_json_document_is_not_taken_for_one_vector():
    Path("t.json").write_text(json.dumps(ROWS.tolist()))
    with pytest.raises(dvq.InputError, match="one JSON document"):
        read("t.json")
