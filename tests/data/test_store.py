import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from dvq import ingest
from dvq.blocks import to_grey
from dvq.errors import InputError
from dvq.readers.base import VectorSource
from dvq.readers.pictures.files import write_picture
from dvq.readers.sources import open_source
from dvq.storage import chunks
from dvq.storage.outputs import new_group
from dvq.writers import ingestion

FIXTURES = Path(__file__).parent.parent / "fixtures"
RNG = np.random.default_rng(0)
ROWS = RNG.integers(0, 256, (150, 4)).astype(np.float32)
ROWS[16:48] = 0
PICTURES = [RNG.integers(0, 256, shape, np.uint8) for shape in [(1, 1, 1), (30, 47, 3), (9, 5, 1), (8, 8, 3)]]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(ingestion, "VECTOR_CHUNK_BYTES", 256)
    monkeypatch.setattr(chunks, "_PIECE_BYTES", 100)
    monkeypatch.setattr(ingestion, "PIXEL_CHUNK_SAMPLES", 256)


@pytest.fixture
def vectors(tmp_path):
    ingest(ROWS, tmp_path / "v.zarr")
    return tmp_path / "v.zarr"


@pytest.fixture
def pictures(tmp_path):
    for index, pixels in enumerate(PICTURES):
        write_picture(tmp_path / f"in/é {index}.png", pixels)
    ingest(tmp_path / "in", tmp_path / "p.zarr")
    return tmp_path / "p.zarr"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["u1", "?", "f2", ">f4", "i8", "g"])
def test_vectors_come_back_through_dvq_and_xarray(tmp_path, dtype):
    ingest(rows := ROWS.astype(dtype, order="F"), path := tmp_path / "v.zarr")
    source = pickle.loads(pickle.dumps(open_source(path)))
    for start, stop in [(0, 150), (16, 32), (15, 33), (149, 999), (7, 7), (150, 160)]:
        assert np.array_equal(source.read(start, stop), rows[start:stop])
    opened = xr.open_zarr(path, chunks=None).vectors
    assert opened.dims == ("vector", "component") and opened.dtype == source.dtype
    assert np.array_equal(opened, rows)


@pytest.mark.filterwarnings("error")
def test_pictures_come_back_through_dvq_and_xarray(pictures):
    source, data = open_source(pictures), xr.open_zarr(pictures, chunks=None)
    for index, pixels in enumerate(PICTURES):
        part = pickle.loads(pickle.dumps(source.part(index, index + 1)))
        assert np.array_equal(part.read(index), pixels)
        entry = data.isel(picture=index)
        assert str(entry["name"].values).endswith(f"é {index}.png")
        assert (entry.height, entry.width, entry.channels) == pixels.shape
        assert np.array_equal(data.pixels[int(entry.offset) :][: pixels.size], pixels.ravel())
    assert np.array_equal(open_source(pictures, grey=True, crop=(7, 4)).read(1), to_grey(PICTURES[1][:4, :7]))


def test_sixteen_bits_are_kept_and_eight_are_raised_to_them(pictures, tmp_path):
    write_picture(tmp_path / "deep.png", deep := RNG.integers(0, 65536, (9, 20, 1), np.uint16))
    ingest([tmp_path / "deep.png", pictures], tmp_path / "both.zarr")
    source = open_source(tmp_path / "both.zarr")
    assert np.array_equal(source.read(0), deep)
    assert np.array_equal(source.read(2), PICTURES[1].astype(int) * 257)


def test_tasks_may_run_twice_and_in_any_order(vectors, tmp_path):
    def run(function, tasks):
        assert len(tasks) > 1
        return [function(*task) and function(*task) for task in pickle.loads(pickle.dumps(tasks))[::-1]][::-1]

    with new_group(tmp_path / "again.zarr") as draft:
        ingestion.write_store(open_source(ROWS), draft, run)
    again = open_source(tmp_path / "again.zarr")
    assert np.array_equal(again.read(0, 150), ROWS) and again.fingerprint == open_source(vectors).fingerprint
    ingest(ROWS[::-1], vectors, overwrite=True)
    assert again.fingerprint != open_source(vectors).fingerprint


def test_a_nan_in_the_last_chunk_is_named_and_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="row 150 holds NaN, in column 2"):
        ingest(np.vstack([ROWS, [0, 0, np.nan, 0]]), tmp_path / "v.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("change", [None, lambda b: b[:-9], lambda b: b + b"\0", lambda b: b"\7" + b[1:]])
def test_a_lost_or_damaged_chunk_is_named(vectors, change):
    chunk = vectors / "vectors/c/1/0"  # all zeros, as the fill value is
    chunk.write_bytes(change(chunk.read_bytes())) if change else chunk.unlink()
    source = open_source(vectors)
    assert np.array_equal(source.read(0, 16), ROWS[:16])
    for stop in (17, 150):
        with pytest.raises(InputError, match=r"v\.zarr is damaged: its chunk vectors/c/1/0"):
            source.read(0, stop)


@pytest.mark.parametrize("key", ["pixels/c/3", "offset/c/0", "name/c/0"])
def test_a_lost_chunk_of_pictures_is_named(pictures, key):
    (pictures / key).unlink()
    with pytest.raises(InputError, match=f"{key} is missing"):
        open_source(pictures).read(1)


@pytest.mark.parametrize(
    "attributes, message",
    [
        ({"dvq_format_version": 2}, "upgrade dvq"),
        ({"complete": False}, "incomplete"),
        ({"dvq_format": "model"}, "it is a dvq model"),
    ],
)
def test_other_groups_are_refused(vectors, attributes, message):
    zarr.open_group(vectors, mode="r+", use_consolidated=False).attrs.update(attributes)
    with pytest.raises(InputError, match=message):
        open_source(vectors)


def test_memory_does_not_grow_with_the_data(tmp_path, monkeypatch):
    class Ones(VectorSource):
        shape, dtype, fingerprint = (1 << 21, 16), np.dtype(np.uint8), ""

        def read(self, start, stop):
            return np.ones((stop - start, 16), np.uint8)

    monkeypatch.setattr(ingestion, "VECTOR_CHUNK_BYTES", 1 << 18)
    tracemalloc.start()
    try:
        ingest(Ones(), tmp_path / "v.zarr", workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (1 << 25) / 3
    assert open_source(tmp_path / "v.zarr").read(2_000_000, 2_000_001).all()


def test_version_1_fixtures():
    assert open_source(FIXTURES / "vectors-v1.zarr").read(0, 3).tolist() == [[0, 0.5], [-1, 2], [3, 1e6]]
    source = open_source(FIXTURES / "pictures-v1.zarr")
    assert source.names == ["colour.png", "grey.png"]
    assert source.read(0).tolist() == [[[255, 0, 0], [0, 128, 255]]]
    assert source.read(1).tolist() == [[[0], [1], [2]], [[3], [4], [5]]]


@pytest.mark.parametrize("attributes", [{"ids": {"names": ["id"]}}, {"components": ["a"]}])
def test_damaged_attributes_are_named(tmp_path, attributes):
    ingest(ROWS, path := tmp_path / "v.zarr")
    zarr.open_group(path, mode="r+").update_attributes(attributes)
    with pytest.raises(InputError, match=r"v\.zarr is damaged: its attributes"):
        open_source(path)
