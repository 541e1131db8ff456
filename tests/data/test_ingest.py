import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dvq
from dvq.blocks import to_grey
from dvq.cli import main
from dvq.engine.run import observing
from dvq.readers.pictures.files import write_picture
from dvq.readers.sources import open_source
from dvq.writers import ingestion

COLOUR = np.random.default_rng(0).integers(0, 256, (9, 7, 3), np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_picture("photos/café 1.png", COLOUR)
    write_picture("photos/more/IMG.JPG", COLOUR[:1, :1, 0])
    for name in (".DS_Store", "Thumbs.db", "notes.txt"):
        (tmp_path / "photos" / name).write_text("1 2 3")


def ingest(*arguments):
    return CliRunner().invoke(main, ["ingest", *arguments])


def test_a_folder_as_people_keep_it():
    result = ingest("photos", "-o", "s")
    assert result.stdout == "s: 2 pictures, grey and colour, 8 bits, 64 pixels; skipped 3 other files\n"
    assert np.array_equal(open_source("s").read(0), COLOUR)
    assert ingest("photos", "-o", "s", "--grey").exit_code == 2
    assert ingest("photos", "-o", "s", "--grey", "--overwrite", "--workers", "1").exit_code == 0
    assert np.array_equal(open_source("s").read(0), to_grey(COLOUR))


@pytest.mark.parametrize(
    "source, message",
    [
        ("gone.png", "gone.png does not exist"),
        ("photos/Thumbs.db", "Thumbs.db is not a picture"),
        ("cut.png", "cut.png is damaged or cut short"),
        ("nan.npy", "row 1 of nan.npy holds NaN"),
        ("none.npy", "none.npy is empty"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(tmp_path, source, message):
    (tmp_path / "cut.png").write_bytes((tmp_path / "photos/café 1.png").read_bytes()[:-60])
    np.save("nan.npy", [[1], [np.nan]])
    np.save("none.npy", np.empty((0, 2)))
    before = set(tmp_path.iterdir())
    result = ingest(source, "-o", "s")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr.splitlines()[-1]
    assert set(tmp_path.iterdir()) == before


def test_progress_counts_up_and_workers_change_nothing(monkeypatch):
    monkeypatch.setattr(ingestion, "VECTOR_CHUNK_BYTES", 16)
    rows, steps = COLOUR.reshape(-1, 3), []
    with observing(lambda _, progress: steps.append((progress.done, progress.total))):
        assert str(dvq.ingest(rows, "a", workers=3)) == "a: 63 vectors of 3 components, uint8"
    assert steps == [(0, 2), (1, 2), (2, 2)]
    dvq.ingest(xr.DataArray(rows).chunk(10), "b", workers=1)
    assert open_source("a").fingerprint == open_source("b").fingerprint
    assert np.array_equal(open_source("a").read(0, 63), rows)
