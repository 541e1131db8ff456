import json

import numpy as np
import pytest

from dvq.errors import InputError
from dvq.jpeg.bitstream.reader import read_jpeg
from dvq.jpeg.bitstream.tables import choose_encoder, quality_tables
from tests.jpeg.samples import compress

LUMA, CHROMA = quality_tables(50).reshape(2, 8, 8)


def rows(steps, between=",", line="{1}\n", cell="{}"):
    return "".join(line.format(at, between.join(map(cell.format, row))) for at, row in enumerate(steps))


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "table.txt").write_bytes(text.encode(encoding))
    return choose_encoder(None, None, path, 1, "picture").tables.reshape(2, 8, 8)


@pytest.mark.parametrize("quality", [1, 10, 49, 75, 100])
def test_quality_tables_are_libjpegs(quality):
    luma, chroma, _ = read_jpeg(compress(quality=quality)).components
    assert np.array_equal(quality_tables(quality), [luma.table, chroma.table])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        rows(LUMA),
        rows(LUMA, "\t", "{1}\r\n\r\n"),
        rows(LUMA, ";", cell="{},0"),
        rows(LUMA, " ", cell="{:.18e}"),
        rows(LUMA.reshape(64, 1)),
        rows(LUMA.reshape(1, 64), " "),
        rows(np.array_split(LUMA.ravel(), 7), ", ", "{1},\n"),
        "Table 1: luminance\n" + rows(LUMA, ";"),
        ",0,1,2,3,4,5,6,7\n" + rows(LUMA, line="{0},{1}\n"),
        "1,2,3,4,5,6,7,8\n" + rows(LUMA),
        rows(LUMA, line="row {0},{1}\n"),
        "static const uint8_t luma[64] = { /* K.1 */\n" + rows(LUMA, ", ", "  {1}, // row {0}\n") + "};\n",
        json.dumps(LUMA.tolist()),
    ],
    ids=range(13),
)
def test_one_table_as_people_save_it(tmp_path, text, encoding):
    assert np.array_equal(read(tmp_path, text, encoding), [LUMA, LUMA])


@pytest.mark.parametrize(
    "text",
    [
        f"# Table 0\n{rows(LUMA, ' ')}\n# Table 1\n{rows(CHROMA, ' ')}",
        f"Define Quantization Table 0  precision 0\n{rows(LUMA, ' ')}Table 1\n{rows(CHROMA, ' ')}",
        f"Luma\n{rows(LUMA, ';')}\nChroma\n{rows(CHROMA, ';')}",
        json.dumps({"luma": LUMA.ravel().tolist(), "chroma": CHROMA.ravel().tolist()}),
        rows(np.stack([LUMA.ravel(), CHROMA.ravel()])),
        "luma,chroma\n" + rows(np.stack([LUMA.ravel(), CHROMA.ravel()], axis=1)),
        rows(np.vstack([LUMA, CHROMA]), "\t"),
    ],
    ids=range(7),
)
def test_two_tables_as_people_save_them(tmp_path, text):
    assert np.array_equal(read(tmp_path, text), [LUMA, CHROMA])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (rows(LUMA[:7]), "56 numbers"),
        (rows(LUMA).replace("87", "8l", 1), "line 4"),
        (rows(LUMA).replace("16", "-16", 1), "holds -16"),
        (rows(LUMA, ";", cell="{},5"), "holds 16.5"),
        (rows(LUMA, "\t", cell="{},5"), "holds 16.5"),
        (rows(np.hstack([LUMA, CHROMA])), "side by side"),
    ],
    ids=range(7),
)
def test_bad_tables_are_refused_with_their_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_like_must_be_a_file():
    with pytest.raises(InputError, match="like is a JPEG file's path or its bytes, not int"):
        choose_encoder(None, 75, None, 1, "picture")
