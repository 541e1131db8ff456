import json

import numpy as np
import pytest
import zarr
from PIL import Image

import dvq
from dvq.engine import checkpoint


@pytest.fixture
def facts(cli):
    """What `dvq info --json` gives, having checked that Python and the text agree with it."""

    def facts(path, *keys):
        found = json.loads(cli("info", path, "--json").stdout)
        assert found == dvq.info(path)
        assert ["kind", found["kind"]] in [
            line.split(None, 1) for line in cli("info", path).stdout.splitlines()
        ]
        return tuple(found[key] for key in ("kind", *keys))

    return facts


def test_pictures_and_their_store(facts, photos, tmp_path):
    assert facts(photos / "a.png", "width", "height", "channels", "depth") == ("picture", 150, 131, 3, 8)
    assert facts(photos, "pictures", "smallest", "largest") == ("pictures", 2, "91x70", "150x131")
    dvq.ingest(photos, store := tmp_path / "store", workers=1)
    assert facts(store, "content", "pictures", "pixels") == ("store", "pictures", 2, 150 * 131 + 91 * 70)


def test_vectors_and_their_store(facts, tmp_path):
    np.save(path := tmp_path / "rows.npy", np.ones((7, 3), np.int16))
    assert facts(path, "vectors", "components", "dtype") == ("vectors", 7, 3, "int16")
    dvq.ingest(path, store := tmp_path / "store", workers=1)
    assert facts(store, "content", "vectors", "components") == ("store", "vectors", 7, 3)
    (table := tmp_path / "rows.csv").write_text("x,y\n1,2\n3,4\n")
    assert facts(table, "vectors", "columns") == ("vectors", 2, ["x", "y"])


@pytest.mark.parametrize("version", [2, 3])
def test_any_zarr(facts, tmp_path, version):
    group = zarr.create_group(tmp_path / "g", zarr_format=version)
    group.create_array("deep/cube", shape=(4, 5, 6), chunks=(2, 5, 6), dtype="f4")
    found = facts(tmp_path / "g/deep/cube", "shape", "chunks", "dtype", "zarr_format")
    assert found == ("zarr array", [4, 5, 6], [2, 5, 6], "float32", version)
    kind, arrays = facts(tmp_path / "g", "arrays")
    assert (kind, list(arrays)) == ("zarr group", ["deep/cube"])


def test_a_model_and_what_it_makes(facts, photos, model, decoder, tmp_path):
    fingerprint = dvq.load(model).fingerprint
    found = facts(model, "fingerprint", "scheme", "k", "block", "channels", "measure")
    assert found == ("quantizer", fingerprint, "memoryless", 32, "4x4", 3, "mse")
    assert dvq.info(dvq.load(model))["arrays"]["codebook"]["shape"] == [32, 48]
    assert facts(decoder, "method", "support") == ("decoder", "additive", 8)
    size = len(dvq.encode(photos / "b.png", model, file := tmp_path / "no suffix"))
    assert facts(file, "model", "width", "height", "bytes") == ("dvq file", fingerprint, 91, 70, size)
    dvq.assign(photos / "b.png", model, tmp_path / "labels")
    assert facts(tmp_path / "labels", "shape") == ("labels", [23 * 18])


def test_a_checkpoint(facts, tmp_path):
    history = [{"stage": "lloyd", "distortion": 2.5, "codewords": 8, "seconds": 1.0}]
    checkpoint.save(path := str(tmp_path / "m.checkpoint"), checkpoint.Checkpoint({"k": 8}, {}, history))
    assert facts(path, "stage", "distortion", "settings") == ("checkpoint", "lloyd", 2.5, {"k": 8})
    with pytest.raises(dvq.InputError, match=r"unfinished design is in .*m\.checkpoint"):
        dvq.info(tmp_path / "m")


def test_a_jpeg_file(facts, photos, tmp_path):
    picture, path = Image.open(photos / "a.png"), tmp_path / "a.jpg"
    picture.save(path, quality=37, progressive=True)
    found = facts(path, "width", "quality", "standard_tables", "progressive", "sampling", "complete")
    assert found == ("jpeg", 150, 37, True, True, ["2x2", "1x1", "1x1"], True)
    picture.convert("L").save(path, qtables=[list(range(1, 65))])
    assert facts(path, "tables", "standard_tables") == ("jpeg", {"0": list(range(1, 65))}, False)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing", None, "does not exist"),
        ("empty.dvq", b"", "is empty"),
        ("cut.dvq", b"DVQ" + bytes(40), "damaged"),
        ("cut.checkpoint", b"PK", "damaged"),
        ("cut.jpg", b"\xff\xd8\xff\xe0\0", "cut short"),
        ("other.bin", b"\1\2\3", "is not a picture"),
    ],
)
def test_refusals(cli, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    result = cli("info", tmp_path / name)
    assert result.exit_code == 2 and name in result.stderr and message in result.stderr
